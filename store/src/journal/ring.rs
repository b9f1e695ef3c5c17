//! The journal's file: two log headers, then a ring of entries.
//!
//! A position counts bytes since the journal began, so it is an entry's sequence number, and
//! divided by the capacity it is the generation of the segment under it. Each header repeats its
//! position, which is why nothing from an earlier lap passes for an entry.

use crate::ab_record::{AbRecord, field};
use crate::disk::{Disk, DiskFile, write_zeros};
use crate::error::{IoResult, Result};
use crate::folder::Layout;
use crate::superblock::random_id;
use crate::units::PAGE;
use serde::{Deserialize, Serialize};
use std::io;

pub const HEADER: u64 = 32;
pub const ALIGN: u64 = 8;
pub const LARGEST_ENTRY: u64 = 1 << 30;
const RING_START: u64 = 2 * PAGE;
const LARGEST_SEGMENT: u64 = 16 << 20;
const FEWEST_SEGMENTS: u64 = 4;
const FILL_BATCH: usize = 256 << 10;

pub fn segment_bytes(journal_bytes: u64) -> u64 {
    (journal_bytes / FEWEST_SEGMENTS / PAGE * PAGE).clamp(PAGE, LARGEST_SEGMENT)
}

pub fn capacity(journal_bytes: u64) -> u64 {
    let segment = segment_bytes(journal_bytes);
    (journal_bytes.min(1 << 44) / segment).max(FEWEST_SEGMENTS) * segment
}

pub fn file_bytes(capacity: u64) -> u64 {
    RING_START + capacity
}

/// Where replay starts, and what it must find.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LogHeader {
    pub cache_id: u64,
    pub tail: u64,
    /// All before this was synced.
    pub synced: u64,
    /// Entries from `run_start` on count only if they carry this random number. That shuts out
    /// what an earlier run wrote beyond a torn entry.
    pub run: u64,
    pub run_start: u64,
    /// Nothing was appended after `synced`.
    pub closed: bool,
}

impl LogHeader {
    pub fn empty(cache_id: u64, start: u64) -> Self {
        Self {
            cache_id,
            tail: start,
            synced: start,
            run: random_id(),
            run_start: start,
            closed: true,
        }
    }

    pub fn store(
        &self,
        record: &mut AbRecord,
        file: &dyn DiskFile,
        sync: impl Fn() -> io::Result<()>,
    ) -> io::Result<()> {
        record.write(self, PAGE as usize, |copy, frame| {
            file.write(copy as u64 * PAGE, frame)?;
            sync()
        })
    }

    fn is_sane(&self) -> bool {
        self.tail <= self.synced && self.synced < 1 << 62 && self.tail.is_multiple_of(ALIGN)
    }
}

/// A journal file, whoever it belongs to.
pub struct Found {
    pub(super) file: Box<dyn DiskFile>,
    pub(super) log_header: Option<(AbRecord, LogHeader)>,
}

impl Found {
    pub fn at(disk: &dyn Disk, layout: &Layout) -> Result<Option<Self>> {
        let path = layout.journal_file();
        let Some(file) = disk.open(&path, false).if_present().during("open", &path)? else {
            return Ok(None);
        };
        let mut copies = [[0; PAGE as usize]; 2];
        let first = file.read(0, &mut copies[0]);
        let second = file.read(PAGE, &mut copies[1]);
        first.or(second).during("read", &path)?;
        let log_header = AbRecord::read::<LogHeader>([&copies[0], &copies[1]], &path)?;
        let log_header = log_header.filter(|(_, log_header)| log_header.is_sane());
        Ok(Some(Self { file, log_header }))
    }

    /// The id of its cache, if a log header is readable.
    pub fn owner(&self) -> Option<u64> {
        self.log_header.as_ref().map(|(_, log_header)| log_header.cache_id)
    }
}

/// Makes an empty journal. Its name is not synced yet.
pub fn create(disk: &dyn Disk, layout: &Layout, cache_id: u64, journal_bytes: u64) -> Result<()> {
    let path = layout.journal_file();
    let create = || {
        let file = disk.open(&path, true)?;
        file.set_len(0)?;
        write_zeros(&*file, 0..file_bytes(capacity(journal_bytes)))?;
        LogHeader::empty(cache_id, 0).store(&mut AbRecord::default(), &*file, || file.sync())
    };
    create().during("create", &path).inspect_err(|_| {
        // Half a journal may be all the room that the disk had left.
        let _ = disk.remove_file(&path);
    })
}

/// The bytes of the ring that an entry of this length takes.
pub fn entry_bytes(length: u64) -> u64 {
    (HEADER + length).next_multiple_of(ALIGN)
}

/// What stands before each entry's bytes.
#[derive(Clone, Copy)]
pub struct EntryHeader {
    pub position: u64,
    pub run: u64,
    /// All before this was synced when the entry was written.
    pub synced: u64,
    pub length: u32,
    pub sum: u32,
}

impl EntryHeader {
    /// The position of the next entry.
    pub fn end(&self) -> u64 {
        self.position + entry_bytes(self.length.into())
    }
}

#[derive(Clone, Copy)]
pub struct Ring<'a> {
    pub file: &'a dyn DiskFile,
    pub capacity: u64,
    pub cache_id: u64,
}

impl Ring<'_> {
    /// Makes the file a durable journal of just these entries, which must fit.
    pub fn fill(&self, start: u64, entries: &[Vec<u8>]) -> io::Result<(AbRecord, LogHeader)> {
        self.file.set_len(0)?;
        write_zeros(self.file, 0..file_bytes(self.capacity))?;
        let (mut log_header, mut record) =
            (LogHeader::empty(self.cache_id, start), AbRecord::default());
        let mut batch = Vec::new();
        for (index, entry) in entries.iter().enumerate() {
            let header = EntryHeader {
                position: log_header.synced + batch.len() as u64,
                run: log_header.run,
                synced: start,
                length: entry.len() as u32,
                sum: crc32fast::hash(entry),
            };
            batch.extend_from_slice(&self.encode(&header));
            batch.extend_from_slice(entry);
            batch.resize((header.end() - log_header.synced) as usize, 0);
            if batch.len() >= FILL_BATCH || index + 1 == entries.len() {
                self.write(log_header.synced, &batch)?;
                log_header.synced = header.end();
                batch.clear();
            }
        }
        log_header.store(&mut record, self.file, || self.file.sync())?;
        Ok((record, log_header))
    }

    pub fn read(&self, position: u64, buf: &mut [u8]) -> io::Result<()> {
        let (offset, fits) = self.place(position, buf.len());
        let (first, wrapped) = buf.split_at_mut(fits);
        self.file.read(offset, first)?;
        self.file.read(RING_START, wrapped).map(drop)
    }

    pub fn write(&self, position: u64, bytes: &[u8]) -> io::Result<()> {
        let (offset, fits) = self.place(position, bytes.len());
        self.file.write(offset, &bytes[..fits])?;
        if fits < bytes.len() {
            self.file.write(RING_START, &bytes[fits..])?;
        }
        Ok(())
    }

    /// The file offset of a position, and how much of `len` fits before the ring wraps.
    fn place(&self, position: u64, len: usize) -> (u64, usize) {
        let offset = position % self.capacity;
        let fits = (self.capacity - offset).min(len as u64);
        (RING_START + offset, fits as usize)
    }

    pub fn encode(&self, header: &EntryHeader) -> [u8; HEADER as usize] {
        let unsynced = u32::try_from(header.position - header.synced).unwrap_or(u32::MAX);
        let mut bytes = [0; HEADER as usize];
        bytes[..8].copy_from_slice(&header.position.to_le_bytes());
        bytes[8..16].copy_from_slice(&header.run.to_le_bytes());
        bytes[16..20].copy_from_slice(&unsynced.to_le_bytes());
        bytes[20..24].copy_from_slice(&header.length.to_le_bytes());
        bytes[24..28].copy_from_slice(&header.sum.to_le_bytes());
        let sum = self.header_sum(&bytes);
        bytes[28..].copy_from_slice(&sum);
        bytes
    }

    /// The header in `bytes`, if it is whole and was written for this cache at this position.
    pub fn decode(&self, position: u64, bytes: &[u8; HEADER as usize]) -> Option<EntryHeader> {
        let length = u32::from_le_bytes(field(bytes, 20));
        let valid = field(bytes, 0) == position.to_le_bytes()
            && field(bytes, 28) == self.header_sum(bytes)
            && u64::from(length) <= LARGEST_ENTRY.min(self.capacity - HEADER);
        valid.then(|| EntryHeader {
            position,
            run: u64::from_le_bytes(field(bytes, 8)),
            synced: match u32::from_le_bytes(field(bytes, 16)) {
                u32::MAX => 0,
                unsynced => position.saturating_sub(unsynced.into()),
            },
            length,
            sum: u32::from_le_bytes(field(bytes, 24)),
        })
    }

    fn header_sum(&self, bytes: &[u8; HEADER as usize]) -> [u8; 4] {
        let mut sum = crc32fast::Hasher::new();
        sum.update(&self.cache_id.to_le_bytes());
        sum.update(&bytes[..28]);
        sum.finalize().to_le_bytes()
    }
}
