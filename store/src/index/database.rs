//! The rows of one folder: sled, and the row log that it follows.
//!
//! sled's `flush` is not durable, and it answers damage to what it replays by silently going back
//! in time. So syncs are our own, and each one marks in sled how much of the log that has. What
//! sled lacks is taken from the log.

use super::guarded::{Sled, files, noted};
use super::log::{Place, Record, RowLog, Value};
use crate::disk::{Disk, IndexChange, MANY_FILES};
use crate::error::lacks_descriptors;
use crate::filesystem::Filesystem;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::ops::Bound;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

pub const LOG: &str = "rows";
/// Names the log's length at the last sync: as a mark, and as a file beside sled's own.
const SYNCED: &str = "synced";
/// Marks the end of the last record that sled has. sled recovers a prefix of what it has written.
const APPLIED: &str = "applied";

/// sled replays at each open all that it has written since the last, and keeps up to 16,384 pages
/// in memory whatever its cache size. So it is opened again after about this many bytes of either.
const MOST_WRITTEN: u64 = 2 << 20;
const MOST_READ: u64 = 32 << 20;
/// What sled adds to an entry that it writes, and the entries in one of its pages.
const ENTRY_OVERHEAD: u64 = 64;
const PAGE_ENTRIES: u64 = 16;

/// What sled holds under a key.
#[derive(Serialize, Deserialize)]
enum Entry<'a> {
    Record(&'a [u8]),
    InLog(Place),
}

impl Entry<'_> {
    fn log_bytes(&self) -> u64 {
        match self {
            Self::Record(bytes) => bytes.len() as u64,
            Self::InLog(place) => place.len.into(),
        }
    }
}

/// A key, and its record unless that is damaged.
pub type Found = (sled::IVec, Option<Record>);

pub struct Database {
    sled: Sled,
    log: RowLog,
    folder: PathBuf,
    /// The part of the log that holds present rows.
    live_bytes: AtomicU64,
    written: AtomicU64,
    read: AtomicU64,
    changed: AtomicBool,
    /// sled writes every file but `db` once, so these need no second sync.
    synced_files: Mutex<HashSet<PathBuf>>,
}

impl Database {
    /// Opens or creates the database.
    pub fn open(folder: &Path) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        let log = RowLog::open(&folder.join(LOG))?;
        let sled = Sled::open(folder)?;
        let applied = sled.mark(APPLIED)?.first().copied().unwrap_or(0);
        let [synced, live_bytes] = sled.mark(SYNCED)?.try_into().unwrap_or_default();
        let database = Self {
            sled,
            log,
            folder: folder.to_owned(),
            live_bytes: live_bytes.into(),
            written: 0.into(),
            read: 0.into(),
            changed: true.into(),
            synced_files: Mutex::default(),
        };
        let end = database.log.replay(synced, |record, place| database.apply(record, place))?;
        // Going on past damage could bring back a row that the damaged record replaced.
        if end < noted(&folder.join(SYNCED)) {
            return Err(io::Error::other("rows that had been synced are gone"));
        }
        database.log.set_end(end)?;
        if applied <= end {
            return Ok(database);
        }
        // A power cut has kept more of sled than of the log.
        drop(database);
        Self::rebuild(folder)
    }

    /// Makes sled anew from the log.
    pub fn rebuild(folder: &Path) -> io::Result<Self> {
        for path in files(folder)? {
            if !path.ends_with(LOG) && !path.ends_with(SYNCED) {
                fs::remove_file(path)?;
            }
        }
        Self::open(folder)
    }

    pub fn log_bytes(&self) -> u64 {
        self.log.end()
    }

    pub fn garbage_bytes(&self) -> u64 {
        self.log.end().saturating_sub(self.live_bytes.load(SeqCst))
    }

    /// Whether the next open would have anything to replay.
    pub fn is_written(&self) -> bool {
        self.written.load(SeqCst) > 0
    }

    pub fn is_due_for_reopening(&self) -> bool {
        let is_large = || fs::metadata(self.folder.join("db")).is_ok_and(|db| db.len() > MOST_READ);
        self.written.load(SeqCst) > MOST_WRITTEN
            || (self.read.load(SeqCst) > MOST_READ && is_large())
    }

    pub fn get(&self, key: &[u8]) -> io::Result<Option<Record>> {
        let Some(entry) = self.sled.call(|trees| trees.rows.get(key))? else { return Ok(None) };
        self.read.fetch_add((entry.len() as u64 + ENTRY_OVERHEAD) * PAGE_ENTRIES / 4, SeqCst);
        self.record(key, &entry)
    }

    /// Up to `most` rows from `start` on whose keys begin with `prefix`.
    pub fn rows(&self, prefix: &[u8], start: Bound<&[u8]>, most: usize) -> io::Result<Vec<Found>> {
        let find = |(key, entry): (sled::IVec, sled::IVec)| {
            self.read.fetch_add(entry.len() as u64 + ENTRY_OVERHEAD, SeqCst);
            self.record(&key, &entry).map(|record| (key, record))
        };
        self.sled.pairs(prefix, start, most)?.into_iter().map(find).collect()
    }

    /// Damage in sled is an error, since the log can mend it. Damage in the log costs one row.
    fn record(&self, key: &[u8], entry: &[u8]) -> io::Result<Option<Record>> {
        let is_own = |record: &Record| record.contents().is_some_and(|(own, _)| own == key);
        match postcard::from_bytes(entry).map_err(io::Error::other)? {
            Entry::InLog(place) => Ok(self.log.read(place).filter(is_own)),
            Entry::Record(bytes) => match Record::checked(bytes.into()).filter(is_own) {
                None => Err(io::Error::other("a row fails its checksum")),
                record => Ok(record),
            },
        }
    }

    /// Stores a row, or deletes it. One call at a time.
    pub fn set(&self, record: &Record) -> io::Result<()> {
        let (key, value) = record.contents().ok_or(io::ErrorKind::InvalidInput)?;
        let is_same = match self.sled.call(|trees| trees.rows.get(key))? {
            None => value == Value::Deleted,
            Some(old) => match postcard::from_bytes(&old).map_err(io::Error::other)? {
                Entry::Record(bytes) => bytes == record.bytes(),
                Entry::InLog(place) => {
                    place.sum == record.sum()
                        && self.log.read(place).is_some_and(|old| old.bytes() == record.bytes())
                }
            },
        };
        if is_same { Ok(()) } else { self.apply(record, self.log.append(record)?) }
    }

    fn apply(&self, record: &Record, place: Place) -> io::Result<()> {
        let (key, value) = record.contents().ok_or(io::ErrorKind::InvalidData)?;
        let entry = match value {
            Value::Deleted => None,
            Value::Small(_) => Some(Entry::Record(record.bytes())),
            Value::Bulky(_) => Some(Entry::InLog(place)),
        };
        let added = entry.as_ref().map_or(0, Entry::log_bytes);
        let entry = entry.map(|entry| postcard::to_stdvec(&entry));
        let entry = entry.transpose().map_err(io::Error::other)?;
        self.written.fetch_add(entry.as_ref().map_or(0, Vec::len) as u64 + ENTRY_OVERHEAD, SeqCst);
        self.changed.store(true, SeqCst);
        let old = self.sled.call(|trees| {
            trees.marks.insert(APPLIED, &(place.offset + u64::from(place.len)).to_le_bytes())?;
            match entry {
                Some(entry) => trees.rows.insert(key, entry),
                None => trees.rows.remove(key),
            }
        })?;
        let old = old.as_deref().and_then(|old| postcard::from_bytes::<Entry>(old).ok());
        let live = self.live_bytes.load(SeqCst) + added;
        self.live_bytes.store(live.saturating_sub(old.map_or(0, |old| old.log_bytes())), SeqCst);
        Ok(())
    }

    /// Excludes [`Self::set`].
    pub fn sync(&self, disk: &dyn Disk, filesystem: &Filesystem) -> io::Result<()> {
        let mut synced = self.synced_files.lock();
        if !self.changed.swap(false, SeqCst) {
            return Ok(());
        }
        self.flush(disk, filesystem, &mut synced).inspect_err(|_| self.changed.store(true, SeqCst))
    }

    fn flush(
        &self,
        disk: &dyn Disk,
        filesystem: &Filesystem,
        synced: &mut HashSet<PathBuf>,
    ) -> io::Result<()> {
        let mark = [self.log.end(), self.live_bytes.load(SeqCst)].map(u64::to_le_bytes);
        disk.allow_index(IndexChange::Write)?;
        self.log.sync()?;
        self.sled.call(|trees| {
            if trees.marks.get(SYNCED)?.as_deref() != Some(mark.as_flattened()) {
                trees.marks.insert(SYNCED, mark.as_flattened())?;
            }
            trees.rows.flush()
        })?;
        match self.sync_files(disk, filesystem, synced) {
            Err(error) if lacks_descriptors(&error) => filesystem.sync()?,
            other => other?,
        }
        // Only a lower bound, so it needs no sync of its own, and may lag.
        let mut note = File::options();
        match note.write(true).create(true).truncate(false).open(self.folder.join(SYNCED)) {
            Err(error) if lacks_descriptors(&error) => Ok(()),
            other => other?.write_all_at(&mark[0], 0),
        }
    }

    fn sync_files(
        &self,
        disk: &dyn Disk,
        filesystem: &Filesystem,
        synced: &mut HashSet<PathBuf>,
    ) -> io::Result<()> {
        let present: HashSet<_> = files(&self.folder)?.into_iter().collect();
        let mut changed: Vec<_> = present.difference(synced).cloned().collect();
        if !changed.is_empty() {
            changed.extend([self.folder.join("blobs"), self.folder.clone()]);
        }
        if synced.is_empty() {
            changed.extend(self.folder.parent().map(Path::to_owned));
        } else {
            changed.push(self.folder.join("db"));
        }
        if changed.len() > MANY_FILES {
            filesystem.sync()?;
            changed.clear();
        }
        disk.sync_index(&self.folder, &changed)?;
        *synced = present;
        Ok(())
    }
}
