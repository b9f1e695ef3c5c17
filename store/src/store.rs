//! Opening, formatting and closing a cache.
//!
//! Every reason to refuse a cache is found before the first write. A journal or data without a
//! superblock is never formatted over: it may be the only copy of someone's writes.

use crate::ab_record::AbRecord;
use crate::data::{DataFiles, ID_BATCH};
use crate::disk::{Disk, Space};
use crate::error::{IoResult, Result, StoreError};
use crate::folder::{FolderLock, Layout, make_folders, make_private, require_owned};
use crate::format::{Format, OriginId};
use crate::index::{Expect, Index};
use crate::journal::{self, Found, Journal, Position};
use crate::superblock::{self, Contents, Run, Stop, StoredPath, Superblock, Work, random_id};
use crate::units::{GROUP_FILES, Geometry};
use parking_lot::Mutex;
use std::path::Path;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

/// A locked cache. Dropping it without [`Store::close`] is a crash.
pub struct Store {
    pub journal: Journal,
    pub index: Index,
    pub data: DataFiles,
    disk: Arc<dyn Disk>,
    layout: Layout,
    superblock: Arc<Superblock>,
    last_stop: Stop,
    offline: bool,
    /// Last, so that it is dropped after sled.
    lock: Mutex<Option<FolderLock>>,
}

impl Store {
    /// What the cache remembers, or `None` if there is none. Changes nothing, takes no lock.
    pub fn peek(disk: &dyn Disk, layout: &Layout) -> Result<Option<Format>> {
        Ok(Self::identify(disk, layout)?.map(|(_, format)| format))
    }

    /// As [`Store::peek`], with the number that tells this cache from others.
    pub fn identify(disk: &dyn Disk, layout: &Layout) -> Result<Option<(u64, Format)>> {
        Ok(superblock::read(disk, layout)?
            .filter(|(_, contents)| contents.unfinished != Some(Work::Format))
            .map(|(_, contents)| (contents.cache_id, contents.format)))
    }

    /// Locks the cache, formats it with `fresh` if there is none, and marks it as running.
    pub fn open(disk: Arc<dyn Disk>, layout: &Layout, fresh: &Format) -> Result<Store> {
        let layout = layout.absolute()?;
        for folder in layout.folders() {
            require_owned(&folder)?;
        }
        if !layout.cache_folder().exists() {
            require_unclaimed(&*disk, &layout, None)?;
            make_folders(&*disk, &layout.cache_folder())?;
        }
        let lock = FolderLock::take(&layout)?;
        let superblock = match read_superblock(&*disk, &layout)? {
            Some((record, contents)) if contents.unfinished != Some(Work::Format) => {
                Superblock::new(disk.clone(), layout.clone(), record, contents)
            }
            interrupted => format(&disk, &layout, fresh, interrupted)?,
        };
        let mut store = Self::assemble(disk, layout, superblock, lock, false)?;
        store.start()?;
        Ok(store)
    }

    /// Locks the cache for `check` or `rescue`. Writes nothing unless asked to.
    pub fn open_offline(disk: Arc<dyn Disk>, cache: &Path) -> Result<Store> {
        let no_cache = || StoreError::NoCache { path: cache.into() };
        let mut layout =
            Layout { cache: std::path::absolute(cache).during("resolve", cache)?, meta: None };
        if !layout.cache_folder().try_exists().during("open", cache)? {
            return Err(no_cache());
        }
        let lock = FolderLock::take(&layout)?;
        let (record, contents) = read_superblock(&*disk, &layout)?
            .filter(|(_, contents)| contents.unfinished != Some(Work::Format))
            .ok_or_else(no_cache)?;
        layout.meta = contents.meta.clone().map(|meta| meta.0);
        let superblock = Superblock::new(disk.clone(), layout.clone(), record, contents);
        Self::assemble(disk, layout, superblock, lock, true)
    }

    fn assemble(
        disk: Arc<dyn Disk>,
        layout: Layout,
        superblock: Superblock,
        lock: FolderLock,
        offline: bool,
    ) -> Result<Store> {
        let superblock = Arc::new(superblock);
        let contents = superblock.get(Contents::clone);
        let Some(found) = Found::at(&*disk, &layout)? else {
            return Err(missing_journal(&layout, &contents));
        };
        let journal = Journal::open(disk.clone(), found, &layout, superblock.clone(), offline)?;
        let (stop, expect) = match &contents.run {
            Run::Stopped { index_version } => (Stop::Clean, Expect::Version(*index_version)),
            Run::Running { continuity: then } => {
                let unbroken = then.is_some() && *then == continuity(&*disk, &layout);
                let stop = if unbroken { Stop::Killed } else { Stop::PowerCut };
                (stop, Expect::LastSync)
            }
        };
        Ok(Store {
            journal,
            index: Index::new(disk.clone(), layout.index_folder(), superblock.clone(), expect)?,
            data: DataFiles::new(disk.clone(), layout.data_folder(), superblock.clone())?,
            last_stop: stop.max(contents.unrecovered),
            lock: Mutex::new(Some(lock)),
            disk,
            layout,
            superblock,
            offline,
        })
    }

    fn start(&mut self) -> Result<()> {
        for folder in self.layout.folders() {
            make_private(&folder)?;
        }
        for filesystem in [self.data.filesystem(), self.index.filesystem()] {
            // Recovery builds on what a killed run left in the page cache. This also reports
            // a write error that came after that run's last look.
            if self.last_stop != Stop::Clean && filesystem.sync().is_err() {
                self.last_stop = Stop::PowerCut;
            }
        }
        let continuity = continuity(&*self.disk, &self.layout);
        self.superblock.update(|now| {
            now.run = Run::Running { continuity };
            now.meta = self.layout.meta.clone().map(StoredPath);
            now.unrecovered = self.last_stop;
            now.unused_ids = now.unused_ids.saturating_add(ID_BATCH);
            if self.last_stop != Stop::Clean {
                distrust_the_past(now);
            }
        })?;
        self.journal.remove_leftover()?;
        self.index.start()?;
        self.finish_reformat()
    }

    pub fn format(&self) -> Format {
        self.superblock.get(|now| now.format.clone())
    }

    /// How the run before this one ended.
    pub fn last_stop(&self) -> Stop {
        self.last_stop
    }

    /// Records that the origin is somewhere else now.
    pub fn set_origin(&self, origin: OriginId) -> Result<()> {
        self.superblock.update(|now| {
            now.format.origin = origin;
            distrust_the_past(now);
        })
    }

    /// Empties the journal and resizes it. A new geometry also drops the index and the data.
    /// The caller knows that nothing is pending, and uses the store for nothing else meanwhile.
    pub fn reformat(&self, geometry: Geometry, journal_bytes: u64) -> Result<()> {
        self.superblock.require_open()?;
        // Taking the space first makes a full disk a refusal, not a half-made cache.
        self.journal.reserve(journal_bytes)?;
        self.superblock.update(|now| {
            now.unfinished = Some(Work::Reformat {
                journal_start: self.journal.unused_position(),
                drop_data: geometry != now.format.geometry,
            });
            now.format.geometry = geometry;
            now.format.journal_bytes = journal_bytes;
        })?;
        self.finish_reformat()
    }

    fn finish_reformat(&self) -> Result<()> {
        let Some(Work::Reformat { journal_start, drop_data }) =
            self.superblock.get(|now| now.unfinished)
        else {
            return Ok(());
        };
        if drop_data {
            self.index.clear()?;
            self.data.clear()?;
        }
        let journal_bytes = self.format().journal_bytes;
        self.journal.reset(journal_bytes, journal_start)?;
        self.superblock.update(|now| now.unfinished = None)
    }

    /// Makes `entries` the journal's only contents, durably, and returns their positions, which
    /// are above all earlier ones. A crash leaves either all of the old journal or just these.
    ///
    /// Call it after a replay, and use the store for nothing else meanwhile. The journal may be
    /// full, but the disk needs room for a second one. Nothing has changed after
    /// [`StoreError::JournalFull`], which says that the entries do not fit, or on a full disk.
    pub fn replace_journal(&self, entries: &[Vec<u8>]) -> Result<Vec<Position>> {
        self.superblock.require_open()?;
        // An offline store may have found one unfinished, which would later empty the journal.
        self.finish_reformat()?;
        self.journal.replace(entries)
    }

    /// Ends recovery. Until then, each open reports a stop no better than this one did.
    /// A cache of an older format is raised to the current one now, if no entry or row did that.
    pub fn recovered(&self) -> Result<()> {
        self.superblock.raise_version()?;
        if self.superblock.get(|now| now.unrecovered) == Stop::Clean {
            return Ok(());
        }
        self.superblock.update(|now| now.unrecovered = Stop::Clean)
    }

    /// Unix time of the latest open after an unclean stop, or move of the origin; 0 if none.
    pub fn trusted_since_ms(&self) -> u64 {
        self.superblock.get(|now| now.trusted_since_ms)
    }

    /// Room on the disk that holds the data files.
    pub fn space(&self) -> Result<Space> {
        crate::disk::disk_space(&self.layout.cache).during("measure", &self.layout.cache)
    }

    /// Syncs everything and marks a clean stop, unless the disk failed during this run.
    /// Releases the cache even if it returns an error.
    pub fn close(&self) -> Result<()> {
        let mut lock = self.lock.lock();
        if lock.is_none() {
            return Ok(());
        }
        let result = self.stop();
        if self.superblock.has_failed() {
            self.superblock.note_failure();
        }
        self.superblock.close();
        *lock = None;
        result
    }

    fn stop(&self) -> Result<()> {
        let index_written = self.index.is_in_place();
        let index_version = self.index.close();
        let journal = self.journal.close();
        let unused_ids = self.data.close()?;
        journal?;
        let running = matches!(self.superblock.get(|now| now.run.clone()), Run::Running { .. });
        if self.superblock.has_failed() || (self.offline && (running || !index_written)) {
            return Ok(());
        }
        self.superblock.update(|now| {
            now.run = Run::Stopped { index_version };
            now.unused_ids = unused_ids;
        })
    }

    /// What is wrong with the superblock, the journal's log header and the index.
    /// With `repair`, all that is returned has been mended.
    pub fn check(&self, repair: bool) -> Result<Vec<String>> {
        let mut problems = Vec::new();
        if let Some(copy) = self.superblock.damaged_copy() {
            problems.push(format!("the superblock copy {copy:?} is damaged or missing"));
            if repair {
                self.superblock.update(|_| ())?;
            }
        }
        problems.extend(self.journal.check(repair)?);
        problems.extend(self.index.check(repair)?);
        Ok(problems)
    }
}

fn distrust_the_past(contents: &mut Contents) {
    let now = SystemTime::now().duration_since(UNIX_EPOCH);
    let now_ms = now.map_or(0, |since| since.as_millis() as u64);
    contents.trusted_since_ms = now_ms.max(contents.trusted_since_ms);
}

fn continuity(disk: &dyn Disk, layout: &Layout) -> Option<String> {
    let folders = layout.folders();
    let tokens: Option<Vec<_>> = folders.iter().map(|at| disk.continuity(at)).collect();
    Some(tokens?.join(" "))
}

fn read_superblock(disk: &dyn Disk, layout: &Layout) -> Result<Option<(AbRecord, Contents)>> {
    let found = superblock::read(disk, layout)?;
    let folder = layout.cache_folder();
    if found.is_none() && (folder.join("journal").exists() || layout.data_folder().exists()) {
        let what = "both copies of the superblock are unreadable, and it may hold unwritten \
                    data; to give that up and start afresh, remove this folder";
        return Err(StoreError::damaged(&folder, what));
    }
    Ok(found)
}

fn missing_journal(layout: &Layout, contents: &Contents) -> StoreError {
    match (&layout.meta, &contents.meta) {
        (None, None) => StoreError::damaged(
            &layout.cache_folder(),
            "the journal is missing; to start afresh without unwritten data, remove this folder",
        ),
        (_, remembered) => StoreError::MetaAbsent {
            path: layout.meta_or_cache(),
            remembered: remembered.as_ref().map_or(&layout.cache, |m| &m.0).clone(),
        },
    }
}

/// Refuses to format over a journal, unless an interrupted format of this cache left it.
fn require_unclaimed(disk: &dyn Disk, layout: &Layout, ours: Option<u64>) -> Result<()> {
    match (Found::at(disk, layout)?.map(|found| found.owner()), ours) {
        (None, _) | (Some(None), Some(_)) => Ok(()),
        (Some(owner), Some(_)) if owner == ours => Ok(()),
        _ => Err(StoreError::OtherMeta { path: layout.meta_or_cache() }),
    }
}

fn format(
    disk: &Arc<dyn Disk>,
    layout: &Layout,
    fresh: &Format,
    interrupted: Option<(AbRecord, Contents)>,
) -> Result<Superblock> {
    let (record, ours) = interrupted.map(|(record, old)| (record, old.cache_id)).unzip();
    require_unclaimed(&**disk, layout, ours)?;
    let cache_id = ours.unwrap_or_else(random_id);
    let contents = Contents {
        cache_id,
        format: fresh.clone(),
        meta: layout.meta.clone().map(StoredPath),
        run: Run::Stopped { index_version: Some(0) },
        unfinished: Some(Work::Format),
        unrecovered: Stop::Clean,
        trusted_since_ms: 0,
        unused_ids: GROUP_FILES,
    };
    let record = record.unwrap_or_default();
    let superblock = Superblock::new(disk.clone(), layout.clone(), record, contents);
    superblock.update(|_| ())?;
    make_folders(&**disk, &layout.meta_folder())?;
    journal::create(&**disk, layout, cache_id, fresh.journal_bytes)?;
    make_folders(&**disk, &layout.data_folder())?;
    // An interrupted format may have made these folders without syncing their names.
    for folder in layout.folders() {
        disk.sync_folder(&folder).during("sync", &folder)?;
        // Those that cannot be opened or synced were not made by us.
        for ancestor in folder.ancestors().skip(1) {
            let _ = disk.sync_folder(ancestor);
        }
    }
    superblock.update(|now| now.unfinished = None)?;
    Ok(superblock)
}
