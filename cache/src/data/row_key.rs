//! Which row of the index holds a block.

use std::ops::Range;

use fcache_store::FileId;

pub const PREFIX: u8 = b'b';

/// A file's first blocks share a row with those of its neighbours, so small files pack well.
const HEAD_BLOCKS: u64 = 4;

/// One group of the store.
const FILES_PER_ROW: u64 = 256;

const BLOCKS_PER_ROW: u64 = 1024;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct RowKey {
    first_file: FileId,
    /// 0 for the row of heads.
    part: u64,
}

impl RowKey {
    pub fn of(file: FileId, block: u64) -> Self {
        match block {
            ..HEAD_BLOCKS => Self { first_file: FileId(file.0 - file.0 % FILES_PER_ROW), part: 0 },
            _ => Self { first_file: file, part: 1 + block / BLOCKS_PER_ROW },
        }
    }

    pub fn bytes(self) -> Vec<u8> {
        [&[PREFIX][..], &self.first_file.0.to_be_bytes(), &self.part.to_be_bytes()].concat()
    }

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let [file, part] = bytes.strip_prefix(&[PREFIX])?.as_chunks().0 else { return None };
        Some(Self {
            first_file: FileId(u64::from_be_bytes(*file)),
            part: u64::from_be_bytes(*part),
        })
    }

    /// How the keys of a file's rows begin, but for the row of heads.
    pub fn prefix_of(file: FileId) -> Vec<u8> {
        [&[PREFIX][..], &file.0.to_be_bytes()].concat()
    }

    pub fn heads_of(group: u64) -> Self {
        Self { first_file: FileId(group * FILES_PER_ROW), part: 0 }
    }

    pub fn is_heads(self) -> bool {
        self.part == 0
    }

    pub fn group(self) -> u64 {
        self.first_file.group()
    }

    pub fn file_in(self, slot: u8) -> FileId {
        FileId(self.first_file.0 + u64::from(slot))
    }

    pub fn slot_of(file: FileId) -> u8 {
        (file.0 % FILES_PER_ROW) as u8
    }

    pub fn covers(self) -> (Range<u64>, Range<u64>) {
        let first = self.first_file.0;
        match self.part {
            0 => (first..first + FILES_PER_ROW, 0..HEAD_BLOCKS),
            part => (
                first..first + 1,
                ((part - 1) * BLOCKS_PER_ROW).max(HEAD_BLOCKS)..part * BLOCKS_PER_ROW,
            ),
        }
    }
}
