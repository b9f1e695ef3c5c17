//! The row log: every change to the index, in order, each with a checksum.

use crate::disk::open_quietly;
use rustix::fs::{Advice, OFlags, fadvise};
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// A CRC32 of all that follows it, and the length of the body.
const HEADER: usize = 8;

/// What a key has from now on.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Value<'a> {
    Deleted,
    /// sled holds it too.
    Small(&'a [u8]),
    /// Compressed with LZ4. sled holds only its place.
    Bulky(&'a [u8]),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Place {
    pub offset: u64,
    pub len: u32,
    pub sum: u32,
}

/// A key and its value, as the log holds them.
pub struct Record(Vec<u8>);

impl Record {
    pub fn new(key: &[u8], value: Value) -> io::Result<Self> {
        let bytes = postcard::to_extend(&(key, value), vec![0; HEADER]);
        let mut bytes = bytes.map_err(io::Error::other)?;
        let body_len = u32::try_from(bytes.len() - HEADER).map_err(io::Error::other)?;
        bytes[4..HEADER].copy_from_slice(&body_len.to_le_bytes());
        let sum = crc32fast::hash(&bytes[4..]);
        bytes[..4].copy_from_slice(&sum.to_le_bytes());
        Ok(Self(bytes))
    }

    /// `None` unless the bytes are a whole record.
    pub fn checked(bytes: Vec<u8>) -> Option<Self> {
        let record = (bytes.len() >= HEADER).then_some(Self(bytes))?;
        (crc32fast::hash(&record.0[4..]) == record.sum()).then_some(record)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn sum(&self) -> u32 {
        self.0.first_chunk().copied().map_or(0, u32::from_le_bytes)
    }

    pub fn contents(&self) -> Option<(&[u8], Value<'_>)> {
        postcard::from_bytes(&self.0[HEADER..]).ok()
    }

    fn at(&self, offset: u64) -> Place {
        Place { offset, len: self.0.len() as u32, sum: self.sum() }
    }
}

pub struct RowLog {
    file: File,
    end: AtomicU64,
}

impl RowLog {
    pub fn open(path: &Path) -> io::Result<Self> {
        let file = open_quietly(path, OFlags::RDWR | OFlags::CREATE)?;
        let _ = fadvise(&file, 0, None, Advice::Random);
        Ok(Self { end: file.metadata()?.len().into(), file })
    }

    pub fn end(&self) -> u64 {
        self.end.load(SeqCst)
    }

    /// One call at a time.
    pub fn append(&self, record: &Record) -> io::Result<Place> {
        let place = record.at(self.end());
        self.file.write_all_at(&record.0, place.offset)?;
        self.end.fetch_add(place.len.into(), SeqCst);
        Ok(place)
    }

    /// `None` if the record is damaged or gone.
    pub fn read(&self, place: Place) -> Option<Record> {
        let mut bytes = vec![0; place.len as usize];
        self.file.read_exact_at(&mut bytes, place.offset).ok()?;
        Record::checked(bytes).filter(|record| record.sum() == place.sum)
    }

    /// Passes on the records from `offset` to the first bad one, and returns where that is.
    pub fn replay(
        &self,
        mut offset: u64,
        mut each: impl FnMut(&Record, Place) -> io::Result<()>,
    ) -> io::Result<u64> {
        let mut reader = BufReader::with_capacity(1 << 20, At(&self.file, offset));
        let mut header = [0; HEADER];
        while offset + HEADER as u64 <= self.end() {
            reader.read_exact(&mut header)?;
            let len = header.last_chunk().copied().map_or(0, u32::from_le_bytes) as usize + HEADER;
            if offset + len as u64 > self.end() {
                break;
            }
            let mut bytes = vec![0; len];
            bytes[..HEADER].copy_from_slice(&header);
            reader.read_exact(&mut bytes[HEADER..])?;
            let Some(record) = Record::checked(bytes) else { break };
            each(&record, record.at(offset))?;
            offset += len as u64;
        }
        Ok(offset)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    /// Cuts off a torn end, or makes up for a lost one with zeros, which are no record.
    pub fn set_end(&self, end: u64) -> io::Result<()> {
        if self.end.swap(end, SeqCst) == end { Ok(()) } else { self.file.set_len(end) }
    }
}

/// Reads a file from an offset on.
struct At<'a>(&'a File, u64);

impl Read for At<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buf, self.1).inspect(|count| self.1 += *count as u64)
    }
}
