//! A small record kept in two copies: the superblock, and the journal's log header.
//!
//! An update writes and syncs one copy, then the other, so one is whole at every moment and
//! damage to one at rest loses nothing. The frame is the same in every format version.

use crate::error::{Result, StoreError};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io;
use std::path::Path;

/// The format that this build writes. It reads all earlier ones too.
pub(crate) const VERSION: u32 = 2;
const MAGIC: [u8; 8] = *b"fcache\r\n";
const HEADER: usize = 28;

/// The `N` bytes at `at`, which the caller knows to be there.
pub(crate) fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let mut field = [0; N];
    field.copy_from_slice(&bytes[at..at + N]);
    field
}

/// What is known about the two copies.
#[derive(Debug)]
pub(crate) struct AbRecord {
    /// What updates are marked with: the highest that was found, until it is raised.
    version: u32,
    sequence: u64,
    /// The copy to overwrite first, because the other one is known to be good.
    first: usize,
    damaged: Option<usize>,
}

impl Default for AbRecord {
    fn default() -> Self {
        Self { version: VERSION, sequence: 0, first: 0, damaged: None }
    }
}

struct Frame<'a> {
    version: u32,
    sequence: u64,
    body: &'a [u8],
}

impl<'a> Frame<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let header = bytes.get(..HEADER).filter(|h| h.starts_with(&MAGIC))?;
        let length = u32::from_le_bytes(field(header, 16)) as usize;
        let frame = bytes.get(..HEADER.checked_add(length)?)?;
        (crc32fast::hash(&frame[12..]).to_le_bytes() == field(header, 8)).then(|| Self {
            version: u32::from_le_bytes(field(header, 12)),
            sequence: u64::from_le_bytes(field(header, 20)),
            body: &frame[HEADER..],
        })
    }
}

impl AbRecord {
    /// Decodes the newer of the copies that are whole; `None` if neither is.
    pub fn read<T: DeserializeOwned>(copies: [&[u8]; 2], path: &Path) -> Result<Option<(Self, T)>> {
        let frames = copies.map(Frame::parse);
        let version = frames.iter().flatten().map(|frame| frame.version).max().unwrap_or(VERSION);
        if version > VERSION {
            return Err(StoreError::NewerFormat { path: path.to_owned(), version });
        }
        let whole = frames.map(|frame| {
            let frame = frame?;
            Some((frame.sequence, postcard::from_bytes::<T>(frame.body).ok()?))
        });
        let damaged = whole.iter().position(Option::is_none);
        let (first, (sequence, value)) = match whole {
            [None, None] => return Ok(None),
            [Some(a), Some(b)] if a.0 > b.0 => (1, a),
            [Some(a), None] => (1, a),
            [_, Some(b)] => (0, b),
        };
        let record = Self { version, sequence, first, damaged };
        Ok(Some((record, value)))
    }

    /// Updates both copies through `store`, which must write one copy and sync it.
    pub fn write(
        &mut self,
        value: &impl Serialize,
        room: usize,
        mut store: impl FnMut(usize, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let body = postcard::to_stdvec(value).map_err(io::Error::other)?;
        if HEADER + body.len() > room {
            return Err(rustix::io::Errno::NAMETOOLONG.into());
        }
        self.sequence = self.sequence.saturating_add(1);
        let checked = [
            &self.version.to_le_bytes()[..],
            &(body.len() as u32).to_le_bytes(),
            &self.sequence.to_le_bytes(),
            &body,
        ]
        .concat();
        let sum = crc32fast::hash(&checked).to_le_bytes();
        let frame = [&MAGIC[..], &sum, &checked].concat();
        for _ in 0..2 {
            store(self.first, &frame)?;
            self.first ^= 1;
        }
        self.damaged = None;
        Ok(())
    }

    /// Marks all later updates with the current version.
    pub fn raise(&mut self) {
        self.version = VERSION;
    }

    pub fn is_current(&self) -> bool {
        self.version == VERSION
    }

    /// The copy that was unreadable and has not been rewritten since.
    pub fn damaged(&self) -> Option<usize> {
        self.damaged
    }
}
