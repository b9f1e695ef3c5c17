//! Appending, trimming and replacing: the order of writes and syncs that keeps the ring whole.

use super::commit::Commit;
use super::position::Position;
use super::replay::Walk;
use super::ring::{self, EntryHeader, Found, HEADER, LARGEST_ENTRY, LogHeader, Ring};
use crate::ab_record::AbRecord;
use crate::disk::{Disk, DiskFile, write_zeros};
use crate::error::{IoResult, Result, StoreError};
use crate::folder::Layout;
use crate::superblock::{Superblock, Work, random_id};
use crate::units::PAGE;
use parking_lot::{Mutex, RwLock};
use std::io;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// The most memory that the append buffer keeps between entries.
const KEPT_BUFFER: usize = 2 << 20;

/// How a replay ended.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Replayed {
    /// Set if something that had been synced is gone. A torn end is no damage.
    pub damage: Option<String>,
}

pub struct Journal {
    disk: Arc<dyn Disk>,
    /// Changes only in a replacement. Never held across I/O.
    file: RwLock<Arc<dyn DiskFile>>,
    layout: Layout,
    path: PathBuf,
    superblock: Arc<Superblock>,
    cache_id: u64,
    offline: bool,
    capacity: AtomicU64,
    tail: AtomicU64,
    commit: Commit,
    /// Taken before `log_header`. Not held across a flush once the run has begun.
    writer: Mutex<Writer>,
    log_header: Mutex<(AbRecord, LogHeader)>,
}

struct Writer {
    phase: Phase,
    buffer: Vec<u8>,
}

#[derive(Clone, Copy)]
enum Phase {
    Unread,
    /// The head is known, and the file is still as it was found.
    Replayed,
    Appending {
        run: u64,
    },
    Closed,
}

impl Journal {
    pub(crate) fn open(
        disk: Arc<dyn Disk>,
        found: Found,
        layout: &Layout,
        superblock: Arc<Superblock>,
        offline: bool,
    ) -> Result<Self> {
        let path = layout.journal_file();
        let contents = superblock.get(Clone::clone);
        let Some((record, mut log_header)) = found.log_header else {
            let what = "both copies of its log header are unreadable; to start afresh without \
                        unwritten data, remove the cache's fcache-store and fcache-meta folders";
            return Err(StoreError::damaged(&path, what));
        };
        if log_header.cache_id != contents.cache_id {
            let path = layout.meta_or_cache();
            return Err(StoreError::OtherMeta { path });
        }
        if let Some(Work::Reformat { journal_start, .. }) = contents.unfinished {
            log_header = LogHeader::empty(log_header.cache_id, journal_start);
        }
        let empty = log_header.closed && log_header.tail == log_header.synced;
        let journal = Self {
            disk,
            file: RwLock::new(found.file.into()),
            layout: layout.clone(),
            path,
            superblock,
            cache_id: log_header.cache_id,
            offline,
            capacity: ring::capacity(contents.format.journal_bytes).into(),
            tail: log_header.tail.into(),
            commit: Commit::default(),
            writer: Mutex::new(Writer {
                phase: if empty { Phase::Replayed } else { Phase::Unread },
                buffer: Vec::new(),
            }),
            log_header: Mutex::new((record, log_header)),
        };
        journal.set_head(log_header.synced);
        Ok(journal)
    }

    /// Passes on each entry from the tail to the first bad one. Call it before any append.
    /// After damage nothing is written until the caller appends or trims.
    pub fn replay(&self, mut each: impl FnMut(Position, &[u8])) -> Result<Replayed> {
        self.walk(false, &mut each)
    }

    /// Like [`Journal::replay`], in its place or after it, but goes on past damage. Later
    /// replays meet the same damage until it is trimmed away.
    pub fn salvage(&self, mut each: impl FnMut(Position, &[u8])) -> Result<Replayed> {
        self.walk(true, &mut each)
    }

    fn walk(&self, salvage: bool, each: &mut dyn FnMut(Position, &[u8])) -> Result<Replayed> {
        self.superblock.require_open()?;
        let log_header = self.log_header.lock().1;
        let walked = Walk::new(self.ring(&*self.file()), log_header, salvage).run(each);
        let walked = walked.during("read", &self.path)?;
        let cut_short = self.file_len()? < ring::file_bytes(self.capacity());
        let damage = match walked.damage {
            Some(at) => Some(format!("the entry at {at} of {:?} is damaged", self.path)),
            None => cut_short.then(|| format!("{:?} has been cut short", self.path)),
        };
        let mut writer = self.writer.lock();
        self.set_head(walked.head);
        writer.phase = Phase::Replayed;
        if damage.is_none() && !self.offline {
            // Now, so that the first append does not wait for these flushes.
            self.begin(&mut writer)?;
        }
        Ok(Replayed { damage })
    }

    /// The number of this run, which the log headers record before it writes anything.
    fn begin(&self, writer: &mut Writer) -> Result<u64> {
        match writer.phase {
            Phase::Appending { run } => return Ok(run),
            Phase::Unread => return Err(StoreError::NotReplayed),
            Phase::Closed => return Err(StoreError::Closed),
            Phase::Replayed => {}
        }
        self.grow(self.capacity())?;
        self.flushed(self.commit.flush(&*self.file()))?;
        // This may be a replacement whose name a power cut could still take back.
        let folder = self.layout.meta_folder();
        self.superblock.watch_write(self.disk.sync_folder(&folder).during("sync", &folder))?;
        let (run, head) = (random_id(), self.head().0);
        self.update_log_header(|log_header| {
            (log_header.run, log_header.run_start) = (run, head);
            (log_header.synced, log_header.closed) = (head, false);
        })?;
        writer.phase = Phase::Appending { run };
        Ok(run)
    }

    /// Writes the concatenation of `parts` as one entry, which then survives a kill.
    /// An entry takes its length plus at most 39 bytes, and up to a page of the ring stays free.
    pub fn append(&self, parts: &[&[u8]]) -> Result<Position> {
        let length: u64 = parts.iter().map(|part| part.len() as u64).sum();
        if length > LARGEST_ENTRY {
            return Err(StoreError::JournalFull);
        }
        let mut sum = crc32fast::Hasher::new();
        parts.iter().for_each(|part| sum.update(part));

        let mut writer = self.writer.lock();
        self.commit.require_healthy().during("sync", &self.path)?;
        let header = EntryHeader {
            run: self.begin(&mut writer)?,
            position: self.head().0,
            synced: self.commit.synced.load(SeqCst),
            length: length as u32,
            sum: sum.finalize(),
        };
        let file = self.file();
        let (ring, start, end) = (self.ring(&*file), header.position, header.end());
        let page_end = end.next_multiple_of(PAGE);
        if page_end > self.tail().0 + ring.capacity {
            return Err(StoreError::JournalFull);
        }
        self.superblock.raise_version()?;
        // The kernel reads a page from the disk before it writes part of it, so an entry that
        // enters a new page writes all of that page.
        let new_page = page_end > start.next_multiple_of(PAGE);
        let write_end = if new_page { page_end } else { end };
        let buffer = &mut writer.buffer;
        buffer.clear();
        buffer.extend_from_slice(&ring.encode(&header));
        parts.iter().for_each(|part| buffer.extend_from_slice(part));
        buffer.resize((write_end - start) as usize, 0);
        let written = ring.write(start, buffer).during("write", &self.path);
        if buffer.capacity() > KEPT_BUFFER {
            *buffer = Vec::new();
        }
        self.superblock.watch_write(written)?;
        self.commit.written.store(end, SeqCst);
        Ok(Position(start))
    }

    /// Makes all entries appended so far durable. After one failure it always fails.
    pub fn sync(&self) -> Result<()> {
        self.flushed(self.commit.sync(&*self.file()))
    }

    /// The entry at a position that has not been trimmed, checked against its sum.
    pub fn read(&self, at: Position) -> Result<Vec<u8>> {
        let file = self.file();
        let ring = self.ring(&*file);
        let bad = || StoreError::damaged(&self.path, format!("no whole entry is at {}", at.0));
        if at < self.tail() || at.0 >= self.tail().0 + ring.capacity {
            return Err(bad());
        }
        let mut header = [0; HEADER as usize];
        ring.read(at.0, &mut header).during("read", &self.path)?;
        let header = ring.decode(at.0, &header).ok_or_else(bad)?;
        let mut bytes = vec![0; header.length as usize];
        let read = ring.read(at.0 + HEADER, &mut bytes);
        read.during("read", &self.path)?;
        if crc32fast::hash(&bytes) != header.sum {
            return Err(bad());
        }
        Ok(bytes)
    }

    /// Frees all before `to`, which is an entry's position or a value of [`Journal::head`].
    pub fn trim(&self, to: Position) -> Result<()> {
        self.begin(&mut self.writer.lock())?;
        let to = to.min(self.head());
        self.sync()?;
        if to <= self.tail() {
            return Ok(());
        }
        self.update_log_header(|log_header| {
            log_header.tail = log_header.tail.max(to.0);
            log_header.synced = self.commit.synced.load(SeqCst);
        })
    }

    /// Where the next entry goes.
    pub fn head(&self) -> Position {
        Position(self.commit.written.load(SeqCst))
    }

    /// Where a replay would start.
    pub fn tail(&self) -> Position {
        Position(self.tail.load(SeqCst))
    }

    /// Bytes in the ring: a whole number of segments.
    pub fn capacity(&self) -> u64 {
        self.capacity.load(SeqCst)
    }

    pub fn segment_bytes(&self) -> u64 {
        ring::segment_bytes(self.capacity())
    }

    /// Segments that hold anything between the tail and the head.
    pub fn segments_in_use(&self) -> u64 {
        let (tail, head, segment) = (self.tail().0, self.head().0, self.segment_bytes());
        if head <= tail {
            return 0;
        }
        (head.div_ceil(segment) - tail / segment).min(self.capacity() / segment)
    }

    /// A position beyond all that the file can hold, replayed or not.
    pub(crate) fn unused_position(&self) -> u64 {
        (self.tail().0 + self.capacity()).next_multiple_of(PAGE)
    }

    /// Takes the disk space that a ring of this size needs.
    pub(crate) fn reserve(&self, journal_bytes: u64) -> Result<()> {
        self.grow(ring::capacity(journal_bytes))
    }

    fn grow(&self, capacity: u64) -> Result<()> {
        let (len, wanted) = (self.file_len()?, ring::file_bytes(capacity));
        if len >= wanted {
            return Ok(());
        }
        let grown = write_zeros(&*self.file(), len..wanted).during("grow", &self.path);
        grown.inspect_err(|_| drop(self.file().set_len(len)))
    }

    /// Starts an empty ring at `start`. The old bytes can stay: their positions are all lower.
    pub(crate) fn reset(&self, journal_bytes: u64, start: u64) -> Result<()> {
        let mut writer = self.writer.lock();
        let capacity = ring::capacity(journal_bytes);
        self.grow(capacity)?;
        let resized = self.file().set_len(ring::file_bytes(capacity));
        resized.during("resize", &self.path)?;
        self.capacity.store(capacity, SeqCst);
        self.set_head(start);
        self.log_header.lock().1 = LogHeader::empty(self.cache_id, start);
        writer.phase = Phase::Replayed;
        self.begin(&mut writer).map(drop)
    }

    /// Builds a journal of `entries` beside this one, and renames it into place.
    pub(crate) fn replace(&self, entries: &[Vec<u8>]) -> Result<Vec<Position>> {
        let mut writer = self.writer.lock();
        match writer.phase {
            Phase::Unread => return Err(StoreError::NotReplayed),
            Phase::Closed => return Err(StoreError::Closed),
            Phase::Replayed | Phase::Appending { .. } => {}
        }
        self.commit.require_healthy().during("sync", &self.path)?;
        let start = self.unused_position();
        let (mut positions, mut end) = (Vec::with_capacity(entries.len()), start);
        for length in entries.iter().map(|entry| entry.len() as u64) {
            positions.push(Position(end));
            end += ring::entry_bytes(length);
            if length > LARGEST_ENTRY || end - start > self.capacity() {
                return Err(StoreError::JournalFull);
            }
        }
        let swapped = self.swap_file(start, entries);
        // It takes as much room as the journal does.
        let swapped = swapped.inspect_err(|_| drop(self.remove_leftover()));
        self.superblock.watch_write(swapped)?;
        writer.phase = Phase::Replayed;
        self.begin(&mut writer)?;
        Ok(positions)
    }

    fn swap_file(&self, start: u64, entries: &[Vec<u8>]) -> Result<()> {
        let next = self.layout.next_journal_file();
        let file = self.disk.open(&next, true).during("create", &next)?;
        // Root may be repairing a user's cache. Anyone else is the owner already.
        if let Ok(old) = self.file().descriptor().metadata() {
            let _ = fchown(file.descriptor(), Some(old.uid()), Some(old.gid()));
        }
        let filled = self.ring(&*file).fill(start, entries).during("write", &next)?;
        self.superblock.raise_version()?;
        self.disk.replace_file(&next, &self.path).during("replace", &self.path)?;
        *self.file.write() = file.into();
        self.tail.store(start, SeqCst);
        self.set_head(filled.1.synced);
        *self.log_header.lock() = filled;
        Ok(())
    }

    /// Removes what an interrupted replacement left.
    pub(crate) fn remove_leftover(&self) -> Result<()> {
        let next = self.layout.next_journal_file();
        if next.symlink_metadata().is_ok() {
            self.disk.remove_file(&next).during("remove", &next)?;
        }
        Ok(())
    }

    /// Records the head, so that the loss of even the last entry shows as damage.
    pub(crate) fn close(&self) -> Result<()> {
        let phase = std::mem::replace(&mut self.writer.lock().phase, Phase::Closed);
        if !matches!(phase, Phase::Appending { .. }) {
            return Ok(());
        }
        self.sync()?;
        self.update_log_header(|log_header| {
            (log_header.synced, log_header.closed) = (self.head().0, true)
        })
    }

    pub(crate) fn check(&self, repair: bool) -> Result<Option<String>> {
        let Some(copy) = self.log_header.lock().0.damaged() else {
            return Ok(None);
        };
        if repair {
            self.update_log_header(|_| ())?;
        }
        Ok(Some(format!("log header {copy} of {:?} is damaged", self.path)))
    }

    fn update_log_header(&self, change: impl FnOnce(&mut LogHeader)) -> Result<()> {
        let (record, current) = &mut *self.log_header.lock();
        self.superblock.require_open()?;
        let mut log_header = *current;
        change(&mut log_header);
        self.flushed(log_header.store(record, &*self.file(), || self.commit.flush(&*self.file())))?;
        *current = log_header;
        self.tail.store(log_header.tail, SeqCst);
        Ok(())
    }

    fn flushed(&self, result: io::Result<()>) -> Result<()> {
        let result = result.during("sync", &self.path);
        result.inspect_err(|_| self.superblock.note_failure())
    }

    fn set_head(&self, head: u64) {
        self.commit.written.store(head, SeqCst);
        self.commit.synced.store(head, SeqCst);
    }

    fn file_len(&self) -> Result<u64> {
        let stat = self.file().descriptor().metadata();
        Ok(stat.during("examine", &self.path)?.len())
    }

    fn file(&self) -> Arc<dyn DiskFile> {
        self.file.read().clone()
    }

    fn ring<'a>(&self, file: &'a dyn DiskFile) -> Ring<'a> {
        Ring { file, capacity: self.capacity(), cache_id: self.cache_id }
    }
}
