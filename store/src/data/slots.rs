//! The layout of a segment: a slot for each id of its group, and then the files.

use super::descriptors::Descriptor;
use crate::units::{FileId, GROUP_FILES, PAGE};
use serde::{Deserialize, Serialize};
use std::io;

/// The largest file that a segment takes.
pub const MOST_PACKED_BYTES: u64 = 64 << 10;

pub const SLOT_BYTES: usize = 12;
pub const TABLE_BYTES: u64 = GROUP_FILES * SLOT_BYTES as u64;

#[derive(Clone, Copy, Default)]
pub struct Slot {
    pub offset: u32,
    /// 0 if the slot is empty. The offset is then the end of the file that it had.
    pub len: u32,
    pub sum: u32,
}

impl Slot {
    pub fn place(id: FileId) -> u64 {
        id.0 % GROUP_FILES * SLOT_BYTES as u64
    }

    pub fn end(self) -> u64 {
        u64::from(self.offset) + u64::from(self.len)
    }

    /// A slot that makes no sense is empty.
    fn decode(bytes: &[u8; SLOT_BYTES]) -> Self {
        let word = |at: usize| u32::from_le_bytes([0, 1, 2, 3].map(|byte| bytes[at + byte]));
        let slot = Self { offset: word(0), len: word(4), sum: word(8) };
        if u64::from(slot.len) <= MOST_PACKED_BYTES { slot } else { Self::default() }
    }

    pub fn encode(self) -> Vec<u8> {
        [self.offset, self.len, self.sum].map(u32::to_le_bytes).concat()
    }
}

/// The salt makes the bytes of another file fail.
pub fn file_sum(id: FileId, bytes: &[u8]) -> u32 {
    let mut sum = crc32fast::Hasher::new();
    sum.update(&id.0.to_le_bytes());
    sum.update(bytes);
    sum.finalize()
}

/// How a segment's space is used. All zeros if there is no segment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SegmentUsage {
    /// The bytes of its files.
    pub live: u32,
    /// The bytes of files that were removed.
    pub dead: u32,
}

impl SegmentUsage {
    /// Its disk space beyond the bytes of its files.
    pub fn overhead(self) -> u64 {
        let (live, dead) = (u64::from(self.live), u64::from(self.dead));
        if live == 0 { 0 } else { (TABLE_BYTES + live + dead).next_multiple_of(PAGE) - live }
    }

    /// How much of it is dead, in 65,536ths.
    pub(super) fn dead_share(self) -> u64 {
        (u64::from(self.dead) << 16) / (u64::from(self.live) + u64::from(self.dead)).max(1)
    }
}

/// How much of a hole a segment gets beyond its files. XFS answers a write past the end of a file
/// by allocating up to twice its size.
pub fn spare_bytes(len: u64) -> u64 {
    MOST_PACKED_BYTES.max(len / 8)
}

pub struct Table {
    pub slots: Vec<Slot>,
    /// Where the next file goes.
    pub end: u64,
    pub len: u64,
}

impl Table {
    pub fn read(segment: &Descriptor) -> io::Result<Self> {
        let mut bytes = [0; TABLE_BYTES as usize];
        segment.file.read(0, &mut bytes)?;
        let len = segment.file.descriptor().metadata()?.len();
        let is_inside = |slot: &Slot| slot.end() <= len;
        let decode = |bytes| Some(Slot::decode(bytes)).filter(is_inside).unwrap_or_default();
        let slots: Vec<_> = bytes.as_chunks().0.iter().map(decode).collect();
        Ok(Self {
            end: slots.iter().map(|slot| slot.end()).fold(TABLE_BYTES, u64::max),
            slots,
            len,
        })
    }

    pub fn files(&self, group: u64) -> impl Iterator<Item = (FileId, Slot)> {
        FileId::all_in(group).zip(self.slots.iter().copied()).filter(|(_, slot)| slot.len > 0)
    }

    pub fn set(&mut self, segment: &Descriptor, id: FileId, slot: Slot) -> io::Result<()> {
        segment.write(Slot::place(id), &slot.encode())?;
        self.slots[(id.0 % GROUP_FILES) as usize] = slot;
        Ok(())
    }

    pub fn usage(&self) -> SegmentUsage {
        let live: u32 = self.slots.iter().map(|slot| slot.len).sum();
        let held = u32::try_from(self.end - TABLE_BYTES).unwrap_or(u32::MAX);
        SegmentUsage { live, dead: if live == 0 { 0 } else { held.saturating_sub(live) } }
    }
}

pub fn read_slot(segment: &Descriptor, id: FileId) -> io::Result<Slot> {
    let mut bytes = [0; SLOT_BYTES];
    segment.file.read(Slot::place(id), &mut bytes).map(|_| Slot::decode(&bytes))
}

pub fn read_file(segment: &Descriptor, id: FileId, slot: Slot) -> io::Result<Option<Vec<u8>>> {
    let mut bytes = vec![0; slot.len as usize];
    segment.file.read(slot.offset.into(), &mut bytes)?;
    Ok((slot.len > 0 && file_sum(id, &bytes) == slot.sum).then_some(bytes))
}
