//! Which row of the index holds a block.

use std::ops::Range;

use fcache_store::FileId;

pub const PREFIX: u8 = b'b';

/// A file's first blocks share a row with those of its neighbours, so small files pack well.
const HEAD_BLOCKS: u64 = 4;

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
