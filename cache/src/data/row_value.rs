//! The values of the index's block rows. These types are an on-disk format in postcard encoding.

use std::ops::Range;

use fcache_policy::Hint;
use fcache_store::{Extents, FileId, Index, PAGE, SegmentUsage, StoreError};
use serde::{Deserialize, Serialize};

use super::file::FileState;
use super::row_key::RowKey;
use super::sets::{BlockIndex, BlockKey};
use crate::journal::{ROW_MARK, encode};
use crate::types::{END, Unwritten, page_range, units, widen};

const TOTALS_KEY: &[u8] = b"t";

/// What all block rows add up to, so that a mount need not read them.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    pub used_bytes: u64,
    pub pinned_bytes: u64,
    /// The files below this id have lived through an unclean stop.
    pub suspect_below: FileId,
    /// The data folder holds nothing that the rows lack.
    pub is_swept: bool,
}

impl Totals {
    /// Format 1 has none.
    pub fn read(index: &Index) -> Option<Self> {
        postcard::from_bytes(&index.get(TOTALS_KEY).ok()??).ok()
    }

    pub fn write(&self, index: &Index) -> Result<(), StoreError> {
        index.put(TOTALS_KEY, &encode(self))
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Row {
    /// Those that have a data file. Format 1 has only this.
    pub files: Vec<FileRow>,
    pub packed: Vec<PackedRow>,
    pub segment: SegmentUsage,
}

/// A file that is whole in its group's segment.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct PackedRow {
    /// Its id, counted from the first of the group.
    pub slot: u8,
    pub len: u32,
    pub hint: u8,
    pub pinned: bool,
}

#[derive(Serialize, Deserialize)]
pub struct FileRow {
    pub id: FileId,
    pub pinned: bool,
    pub suspect: bool,
    pub first_block: u64,
    pub blocks: Vec<BlockRow>,
}

#[derive(Serialize, Deserialize)]
pub struct BlockRow {
    /// Counted from `first_block`.
    pub index: u16,
    pub hint: u8,
    pub state: Stored,
}

#[derive(Serialize, Deserialize)]
pub enum Stored {
    Valid,
    /// Clean, and present up to this many bytes.
    Head(u32),
    /// Bitmaps of the pages that are wholly present and of those with any dirty byte, and the
    /// present bytes of the other pages.
    Pages {
        present: Vec<u8>,
        dirty: Vec<u8>,
        ragged: Extents,
    },
}

impl Stored {
    pub fn of(state: &FileState, block: Range<u64>) -> Self {
        let present: Extents = state.present.within(block.clone()).collect();
        if !state.is_dirty(block.clone()) && present.covers(block.start..present.end()) {
            return if present.end() == block.end {
                Self::Valid
            } else {
                Self::Head(present.bytes() as u32)
            };
        }
        let bitmap = |test: &dyn Fn(Range<u64>) -> bool| {
            let mut bits = vec![0u8; ((block.end - block.start) / PAGE).div_ceil(8) as usize];
            for (bit, _) in
                units(&block, PAGE).enumerate().filter(|(_, page)| test(page_range(*page)))
            {
                bits[bit / 8] |= 1 << (bit % 8);
            }
            bits
        };
        let whole = bitmap(&|page| present.covers(page));
        let mut ragged = present.clone();
        set_pages(&whole, block.start).for_each(|page| ragged.remove(page));
        Self::Pages { present: whole, dirty: bitmap(&|page| state.is_dirty(page)), ragged }
    }

    fn restore(&self, block: Range<u64>, contents: &mut Contents) {
        match self {
            Self::Valid => contents.present.insert(block),
            Self::Head(bytes) => {
                contents.present.insert(block.start..block.start + u64::from(*bytes))
            }
            Self::Pages { present, dirty, ragged } => {
                set_pages(present, block.start)
                    .chain(ragged.iter())
                    .for_each(|run| contents.present.insert(run));
                for page in set_pages(dirty, block.start) {
                    contents
                        .present
                        .within(page)
                        .for_each(|run| contents.unwritten.dirty.insert(run));
                }
            }
        }
    }

    fn is_dirty(&self) -> bool {
        matches!(self, Self::Pages { dirty, .. } if dirty.iter().any(|bits| *bits != 0))
    }

    fn occupied_bytes(&self, block: Range<u64>) -> u64 {
        let mut contents = Contents::default();
        self.restore(block, &mut contents);
        contents.present.iter().map(|run| widen(&run, PAGE)).collect::<Extents>().bytes()
    }
}

fn set_pages(bits: &[u8], base: u64) -> impl Iterator<Item = Range<u64>> {
    let set = (0..bits.len() * 8).filter(|bit| bits[bit / 8] >> (bit % 8) & 1 == 1);
    set.map(move |bit| page_range(base / PAGE + bit as u64))
}

/// A file's maps as the index or the journal has them.
#[derive(Clone, Default)]
pub struct Contents {
    pub present: Extents,
    pub unwritten: Unwritten,
}

impl FileRow {
    fn spans(&self, block_size: u64) -> impl Iterator<Item = (u64, Range<u64>, &BlockRow)> {
        let sane =
            self.blocks.iter().filter(move |_| self.first_block < END / block_size - (1 << 16));
        sane.map(move |row| {
            let index = self.first_block + u64::from(row.index);
            (index, index * block_size..(index + 1) * block_size, row)
        })
    }

    pub fn add_to(&self, contents: &mut Contents, block_size: u64) {
        self.spans(block_size).for_each(|(_, block, row)| row.state.restore(block, contents));
    }

    /// Then it is only a witness: the journal describes the file, or else the file is gone.
    pub fn is_dirty(&self) -> bool {
        self.blocks.iter().any(|row| row.state.is_dirty())
    }

    /// Whether it has nothing but the start of its file, and no more of that than `most` bytes.
    pub fn is_packable(&self, most: u64, block_size: u64) -> bool {
        match self.blocks[..] {
            [BlockRow { index: 0, state: Stored::Head(len), .. }] => u64::from(len) <= most,
            [BlockRow { index: 0, state: Stored::Valid, .. }] => block_size <= most,
            _ => false,
        }
    }
}

/// A block as the sets need it.
pub struct StoredBlock {
    pub key: BlockKey,
    pub bytes: u64,
    pub hint: Hint,
    pub pinned: bool,
    /// Its row is only a witness.
    pub is_dirty: bool,
}

impl Row {
    /// An absent row is empty.
    pub fn read(index: &Index, key: RowKey) -> Result<Self, StoreError> {
        Ok(index.get(&key.bytes())?.map_or_else(Self::default, |value| Self::decode(&value)))
    }

    pub fn decode(value: &[u8]) -> Self {
        match value.strip_prefix(&ROW_MARK) {
            Some(value) => postcard::from_bytes(value).unwrap_or_default(),
            None => {
                Self { files: postcard::from_bytes(value).unwrap_or_default(), ..Self::default() }
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && self.packed.is_empty()
    }

    /// Deletes an empty one.
    pub fn write(&self, index: &Index, key: RowKey) -> Result<(), StoreError> {
        match self.is_empty() {
            true => index.delete(&key.bytes()),
            false => index.put(&key.bytes(), &encode(&(ROW_MARK, self))),
        }
    }

    pub fn block_count(&self) -> u64 {
        (self.packed.len() + self.files.iter().map(|file| file.blocks.len()).sum::<usize>()) as u64
    }

    pub fn blocks(&self, key: RowKey, block_size: u64) -> impl Iterator<Item = StoredBlock> {
        let packed = self.packed.iter().map(move |file| StoredBlock {
            key: BlockKey { file: key.file_in(file.slot), index: BlockIndex(0) },
            bytes: file.len.into(),
            hint: Hint(file.hint),
            pinned: file.pinned,
            is_dirty: false,
        });
        packed.chain(self.files.iter().flat_map(move |file| {
            let is_dirty = file.is_dirty();
            file.spans(block_size).map(move |(index, block, row)| StoredBlock {
                key: BlockKey { file: file.id, index: BlockIndex(index) },
                bytes: row.state.occupied_bytes(block),
                hint: Hint(row.hint),
                pinned: file.pinned,
                is_dirty,
            })
        }))
    }
}
