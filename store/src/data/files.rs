//! Reading, writing, syncing and removing the pages of data files.

use super::changes::Changes;
use super::groups::Groups;
use super::part::Part;
use super::segments::Segments;
use super::syncs::Syncs;
use super::tally::Tally;
use super::unwatched::Unwatched;
use crate::disk::{Disk, MANY_FILES};
use crate::error::{IoResult, Result, StoreError};
use crate::filesystem::Filesystem;
use crate::superblock::Superblock;
use crate::units::{FileId, GROUP_FILES, PAGE};
use parking_lot::Mutex;
use rustix::fs::{Advice, fadvise};
use rustix::io::Errno;
use std::collections::BTreeSet;
use std::fs::File;
use std::num::NonZeroU64;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

/// Ids that one update of the superblock reserves. A crash skips the unused ones.
pub(crate) const ID_BATCH: u64 = 1 << 16;

const SUM_BYTES: u64 = 4;
const TABLE_PAGES: u64 = 32;
const FOLDER_BYTES: u64 = 4 * PAGE;

/// The CRC32 of a page, padded with zeros. The salt makes a page in the wrong place fail.
pub fn page_sum(file: FileId, page: u64, bytes: &[u8]) -> u32 {
    static ZEROS: [u8; PAGE as usize] = [0; PAGE as usize];
    let mut sum = crc32fast::Hasher::new();
    sum.update(&(u128::from(page) << 64 | u128::from(file.0)).to_le_bytes());
    sum.update(bytes);
    sum.update(ZEROS.get(bytes.len()..).unwrap_or_default());
    sum.finalize()
}

/// Where the sums of some pages are: a file, an offset in it, and which of the pages.
fn sum_places(
    id: FileId,
    first_page: u64,
    count: usize,
) -> impl Iterator<Item = (Part, u64, Range<usize>)> {
    let in_table = count.min(TABLE_PAGES.saturating_sub(first_page) as usize);
    let row = id.0 % GROUP_FILES * TABLE_PAGES;
    let table_slot = row.saturating_add(first_page);
    [
        (Part::Table(id.group()), table_slot, 0..in_table),
        (Part::Side(id), first_page.max(TABLE_PAGES), in_table..count),
    ]
    .into_iter()
    .filter(|(_, _, pages)| !pages.is_empty())
    .map(|(part, slot, pages)| (part, slot.saturating_mul(SUM_BYTES), pages))
}

pub struct DataFiles {
    filesystem: Filesystem,
    unwatched: Arc<Unwatched>,
    groups: Groups,
    segments: Tally,
    syncs: Syncs,
    superblock: Arc<Superblock>,
    /// `None` once closing has handed the unused ids back.
    next_id: Mutex<Option<u64>>,
    changes: Changes,
}

impl DataFiles {
    pub(crate) fn new(
        disk: Arc<dyn Disk>,
        root: PathBuf,
        superblock: Arc<Superblock>,
    ) -> Result<Self> {
        let unwatched = Arc::<Unwatched>::default();
        Ok(Self {
            filesystem: Filesystem::of(disk.clone(), root.clone())?,
            groups: Groups::new(disk, root, unwatched.clone()),
            segments: Tally::default(),
            syncs: Syncs::default(),
            next_id: Mutex::new(Some(superblock.get(|now| now.unused_ids))),
            changes: Changes::new(superblock.clone()),
            unwatched,
            superblock,
        })
    }

    /// An id that was never used, from 256 up. No file exists until it is written.
    pub fn allocate(&self) -> Result<FileId> {
        let mut next = self.next_id.lock();
        let next = next.as_mut().ok_or(StoreError::Closed)?;
        if *next >= self.superblock.get(|now| now.unused_ids) {
            let limit = next.saturating_add(ID_BATCH);
            self.superblock.update(|now| now.unused_ids = limit)?;
        }
        let id = FileId(*next);
        *next = next.saturating_add(1);
        Ok(id)
    }

    /// Writes whole pages, then their sums.
    pub fn write(&self, id: FileId, first_page: u64, pages: &[u8], sums: &[u32]) -> Result<()> {
        debug_assert_eq!(pages.len() as u64, sums.len() as u64 * PAGE);
        self.change(|| {
            self.write_part(Part::Data(id), first_page.saturating_mul(PAGE), pages)?;
            self.store_sums(id, first_page, sums)
        })
    }

    /// Replaces the sums of pages that stay as they are.
    pub fn write_sums(&self, id: FileId, first_page: u64, sums: &[u32]) -> Result<()> {
        self.change(|| {
            // The data file is what keeps the group's table from being removed.
            self.groups.created(Part::Data(id))?;
            self.store_sums(id, first_page, sums)
        })
    }

    fn store_sums(&self, id: FileId, first_page: u64, sums: &[u32]) -> Result<()> {
        for (part, offset, pages) in sum_places(id, first_page, sums.len()) {
            let bytes: Vec<_> = sums[pages].iter().map(|sum| sum.to_le_bytes()).collect();
            self.write_part(part, offset, bytes.as_flattened())?;
        }
        Ok(())
    }

    fn write_part(&self, part: Part, offset: u64, bytes: &[u8]) -> Result<()> {
        let written = self.groups.created(part)?.write(offset, bytes);
        self.groups.named(written, "write", part)
    }

    /// Reads without checking. False if the file is missing or too short; the rest is zeroed.
    pub fn read(&self, id: FileId, offset: u64, buf: &mut [u8]) -> Result<bool> {
        Ok(self.read_part(Part::Data(id), offset, buf)? == Some(buf.len()))
    }

    /// Reads whole pages, zero-padded past the end, and returns those that fail their sums.
    pub fn read_checked(&self, id: FileId, first_page: u64, buf: &mut [u8]) -> Result<Vec<u64>> {
        let count = buf.len().div_ceil(PAGE as usize);
        let offset = first_page.saturating_mul(PAGE);
        if self.read_part(Part::Data(id), offset, buf)?.is_none() {
            return Ok((first_page..).take(count).collect());
        }
        let mut sums = vec![[0; SUM_BYTES as usize]; count];
        for (part, offset, pages) in sum_places(id, first_page, count) {
            self.read_part(part, offset, sums[pages].as_flattened_mut())?;
        }
        let pages = (first_page..).zip(buf.chunks(PAGE as usize)).zip(sums);
        Ok(pages
            .filter(|((page, bytes), sum)| page_sum(id, *page, bytes).to_le_bytes() != *sum)
            .map(|((page, _), _)| page)
            .collect())
    }

    fn read_part(&self, part: Part, offset: u64, buf: &mut [u8]) -> Result<Option<usize>> {
        let Some(open) = self.groups.existing(part)? else {
            buf.fill(0);
            return Ok(None);
        };
        let read = open.file.read(offset, buf);
        self.groups.named(read, "read", part).map(Some)
    }

    /// Frees pages, and the pages of the side file that hold only their sums.
    pub fn punch(&self, id: FileId, pages: Range<u64>) -> Result<()> {
        let sums_per_page = PAGE / SUM_BYTES;
        let from_start = pages.start <= TABLE_PAGES;
        let first_sum = if from_start { 0 } else { pages.start };
        let side = first_sum.div_ceil(sums_per_page)..pages.end / sums_per_page;
        self.change(|| {
            self.punch_part(Part::Data(id), pages)?;
            self.punch_part(Part::Side(id), side)
        })
    }

    fn punch_part(&self, part: Part, pages: Range<u64>) -> Result<()> {
        if pages.is_empty() {
            return Ok(());
        }
        let Some(open) = self.groups.existing(part)? else {
            return Ok(());
        };
        let punched = open.file.descriptor().metadata().and_then(|stat| {
            // A range beyond the largest possible file would be refused.
            let end = pages.end.min(stat.len().div_ceil(PAGE));
            if pages.start < end {
                open.file.punch(pages.start * PAGE..end * PAGE)?;
            }
            Ok(())
        });
        self.groups.named(punched, "punch a hole in", part)
    }

    /// Removes a file and its sums, and its group's folder once that is empty.
    pub fn remove(&self, id: FileId) -> Result<()> {
        self.change(|| {
            self.groups.remove(Part::Side(id))?;
            self.groups.remove(Part::Data(id))?;
            match self.groups.remove_if_empty(id.group()) {
                // The file is gone, and an empty folder does no harm.
                Err(error) if error.lacks_descriptors() => Ok(()),
                other => other,
            }
        })
    }

    /// Makes these files durable: bytes, sums, and the names that lead to them.
    pub fn sync(&self, files: &[FileId]) -> Result<()> {
        let parts = |&id: &FileId| [Part::Data(id), Part::Side(id), Part::Table(id.group())];
        self.sync_parts(files.len(), files.iter().flat_map(parts))
    }

    fn sync_parts(&self, files: usize, parts: impl Iterator<Item = Part>) -> Result<()> {
        let synced = match if files > MANY_FILES { Ok(false) } else { self.sync_each(parts) } {
            Ok(true) => Ok(()),
            Err(error) if !error.lacks_descriptors() => Err(error),
            _ => self.sync_all(),
        };
        synced.inspect_err(|_| self.superblock.note_failure())
    }

    pub fn segments(&self) -> Segments<'_> {
        Segments { groups: &self.groups, tally: &self.segments, changes: &self.changes }
    }

    /// Makes all changes to segments durable.
    pub fn sync_segments(&self) -> Result<()> {
        let groups = self.segments.take_unsynced();
        self.sync_parts(groups.len(), groups.into_iter().map(Part::Segment))
    }

    pub(crate) fn filesystem(&self) -> &Filesystem {
        &self.filesystem
    }

    fn sync_all(&self) -> Result<()> {
        let synced = self.unwatched.cover(|| self.syncs.run(None, || self.filesystem.sync()));
        synced.during("sync", self.groups.root())
    }

    /// False if it takes a sync of the whole filesystem.
    fn sync_each(&self, parts: impl Iterator<Item = Part>) -> Result<bool> {
        let mut unnamed = Vec::new();
        let mut folders = BTreeSet::new();
        for part in parts.collect::<BTreeSet<_>>() {
            if let Some(open) = self.groups.existing(part)? {
                // Asked while the file is open, as from now on the kernel cannot forget it.
                if self.unwatched.contains(part) {
                    return Ok(false);
                }
                self.groups.named(self.syncs.run(Some(part), || open.sync()), "sync", part)?;
                if !open.name_synced.load(SeqCst) {
                    folders.insert(self.groups.folder_of(part));
                    folders.insert(self.groups.root().to_owned());
                    unnamed.push(Arc::downgrade(&open));
                }
            }
        }
        folders.iter().try_for_each(|folder| self.groups.sync_folder(folder))?;
        for open in unnamed.iter().filter_map(Weak::upgrade) {
            open.name_synced.store(true, SeqCst);
        }
        Ok(true)
    }

    /// Gives up the memory that holds these bytes, as far as they are synced.
    pub fn wont_need(&self, id: FileId, bytes: Range<u64>) {
        let len = NonZeroU64::new(bytes.end.saturating_sub(bytes.start));
        if let (Ok(Some(open)), Some(_)) = (self.groups.existing(Part::Data(id)), len) {
            let _ = fadvise(open.file.descriptor(), bytes.start, len, Advice::DontNeed);
        }
    }

    /// Starts reading these bytes and their sums into the kernel's cache.
    pub fn will_need(&self, id: FileId, bytes: Range<u64>) {
        let advise = |part, offset, len| {
            if let (Ok(Some(open)), len @ Some(_)) =
                (self.groups.existing(part), NonZeroU64::new(len))
            {
                let _ = fadvise(open.file.descriptor(), offset, len, Advice::WillNeed);
            }
        };
        let len = bytes.end.saturating_sub(bytes.start);
        advise(Part::Data(id), bytes.start, len);
        let first_page = bytes.start / PAGE;
        let count = bytes.end.div_ceil(PAGE).saturating_sub(first_page);
        for (part, offset, pages) in sum_places(id, first_page, count as usize) {
            advise(part, offset, pages.len() as u64 * SUM_BYTES);
        }
    }

    /// Passes on each file, in order, with the disk space of its data and its side file.
    pub fn scan(&self, mut each: impl FnMut(FileId, u64)) -> Result<()> {
        for group in self.groups.all()? {
            self.scan_group(group)?.into_iter().for_each(|(id, bytes)| each(id, bytes));
        }
        Ok(())
    }

    /// The same for one group.
    pub fn scan_group(&self, group: u64) -> Result<Vec<(FileId, u64)>> {
        self.groups.allocated(group).map(Vec::from_iter)
    }

    /// The groups that have data files or a segment, in order.
    pub fn groups(&self) -> Result<Vec<u64>> {
        Ok(self.groups.all()?.union(&self.segments().all()?).copied().collect())
    }

    /// The first id that has not been handed out.
    pub fn next_id(&self) -> FileId {
        FileId(self.next_id.lock().unwrap_or_else(|| self.superblock.get(|now| now.unused_ids)))
    }

    /// A fresh read-only descriptor for kernel passthrough, with the length set to `size`.
    pub fn backing(&self, id: FileId, size: u64) -> Result<File> {
        let part = Part::Data(id);
        self.change(|| {
            // Only an empty file may be missing; any other would be served as zeros.
            let open = match self.groups.existing(part)? {
                None if size == 0 => Ok(self.groups.created(part)?),
                found => found.ok_or(Errno::NOENT.into()),
            };
            let backing = open.and_then(|open| {
                if open.file.descriptor().metadata()?.len() != size {
                    open.file.set_len(size)?;
                }
                self.groups.reopen(part)
            });
            self.groups.named(backing, "open", part)
        })
    }

    /// A read-only descriptor of a data file, which is the store's only one unless a call is using it.
    pub fn open_afresh(&self, id: FileId) -> Result<File> {
        let part = Part::Data(id);
        self.groups.close_descriptor(part);
        self.groups.named(self.groups.reopen(part), "open", part)
    }

    /// An upper estimate of the space in folders and tables. Side files are not in it.
    pub fn overhead_bytes(&self) -> u64 {
        let table = GROUP_FILES * TABLE_PAGES * SUM_BYTES;
        FOLDER_BYTES + self.groups.count() * (FOLDER_BYTES + table)
    }

    /// The path of a data file, whether or not it exists.
    pub fn path(&self, id: FileId) -> PathBuf {
        self.groups.path(Part::Data(id))
    }

    /// Removes every file, durably.
    pub(crate) fn clear(&self) -> Result<()> {
        for group in self.groups.all()? {
            for (_, part) in self.groups.parts(group)? {
                self.groups.remove(part)?;
            }
            self.groups.remove_if_empty(group)?;
        }
        for group in self.segments().all()? {
            self.groups.remove(Part::Segment(group))?;
        }
        self.sync_all()
    }

    /// Syncs all files, since a clean stop vouches for them, and returns the first unused id.
    pub(crate) fn close(&self) -> Result<u64> {
        self.groups.close_descriptors();
        if self.changes.were_made() {
            let synced = self.sync_all();
            synced.inspect_err(|_| self.superblock.note_failure())?;
        }
        self.next_id.lock().take().ok_or(StoreError::Closed)
    }

    fn change<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        self.changes.make(change)
    }
}
