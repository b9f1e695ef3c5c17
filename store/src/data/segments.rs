//! Segments: the clean small files of a group, packed into one file.
//!
//! A segment starts with a slot for each id of its group, which says where that file's bytes are
//! and gives their sum. Files are appended, and a removal only empties the slot, so the space comes
//! back when the segment is compacted or its last file goes. The caller keeps readers and writers
//! of the same file apart.

use super::changes::Changes;
use super::descriptors::Descriptor;
use super::groups::Groups;
use super::part::Part;
use crate::error::Result;
use crate::units::{FileId, GROUP_FILES, PAGE};
use parking_lot::{Mutex, MutexGuard};
use rustc_hash::{FxHashMap, FxHashSet};
use rustix::fs::{Advice, fadvise};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::io;
use std::num::NonZeroU64;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The largest file that a segment takes.
pub const MOST_PACKED_BYTES: u64 = 64 << 10;

const SLOT_BYTES: usize = 12;
const TABLE_BYTES: u64 = GROUP_FILES * SLOT_BYTES as u64;
const LOCKS: usize = 64;

#[derive(Clone, Copy, Default)]
struct Slot {
    offset: u32,
    /// 0 if the slot is empty. The offset is then the end of the file that it had.
    len: u32,
    sum: u32,
}

impl Slot {
    fn place(id: FileId) -> u64 {
        id.0 % GROUP_FILES * SLOT_BYTES as u64
    }

    fn end(self) -> u64 {
        u64::from(self.offset) + u64::from(self.len)
    }

    /// A slot that makes no sense is empty.
    fn decode(bytes: &[u8; SLOT_BYTES]) -> Self {
        let word = |at: usize| u32::from_le_bytes([0, 1, 2, 3].map(|byte| bytes[at + byte]));
        let slot = Self { offset: word(0), len: word(4), sum: word(8) };
        if u64::from(slot.len) <= MOST_PACKED_BYTES { slot } else { Self::default() }
    }

    fn encode(self) -> Vec<u8> {
        [self.offset, self.len, self.sum].map(u32::to_le_bytes).concat()
    }
}

/// The salt makes the bytes of another file fail.
fn file_sum(id: FileId, bytes: &[u8]) -> u32 {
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
    fn dead_share(self) -> u64 {
        (u64::from(self.dead) << 16) / (u64::from(self.live) + u64::from(self.dead)).max(1)
    }
}

/// What the store remembers of its segments.
pub(super) struct Tally {
    /// One for several groups, held to change a segment.
    locks: [Mutex<()>; LOCKS],
    /// Held across a compaction, since there is one file to compact into.
    compacting: Mutex<()>,
    known: Mutex<Known>,
    overhead: AtomicU64,
    dead: AtomicU64,
    unsynced: Mutex<FxHashSet<u64>>,
}

#[derive(Default)]
struct Known {
    usage: FxHashMap<u64, SegmentUsage>,
    /// Those that a compaction would shrink, by their dead share.
    compactable: BTreeSet<(u64, u64)>,
}

impl Default for Tally {
    fn default() -> Self {
        let (compacting, known, overhead, dead, unsynced) = Default::default();
        let locks = std::array::from_fn(|_| Mutex::new(()));
        Self { locks, compacting, known, overhead, dead, unsynced }
    }
}

impl Tally {
    /// The groups whose segments have changed since the last call.
    pub fn take_unsynced(&self) -> FxHashSet<u64> {
        std::mem::take(&mut self.unsynced.lock())
    }

    fn lock(&self, group: u64) -> MutexGuard<'_, ()> {
        self.locks[group as usize % LOCKS].lock()
    }

    fn note(&self, group: u64, new: SegmentUsage) {
        let mut known = self.known.lock();
        let old = match new.live {
            0 => known.usage.remove(&group),
            _ => known.usage.insert(group, new),
        };
        let old = old.unwrap_or_default();
        known.compactable.remove(&(old.dead_share(), group));
        if new.overhead() > (SegmentUsage { dead: 0, ..new }).overhead() {
            known.compactable.insert((new.dead_share(), group));
        }
        self.overhead.fetch_add(new.overhead().wrapping_sub(old.overhead()), Relaxed);
        self.dead.fetch_add(u64::from(new.dead).wrapping_sub(old.dead.into()), Relaxed);
    }
}

/// How much of a hole a segment gets beyond its files. XFS answers a write past the end of a file
/// by allocating up to twice its size.
fn spare_bytes(len: u64) -> u64 {
    MOST_PACKED_BYTES.max(len / 8)
}

struct Table {
    slots: Vec<Slot>,
    /// Where the next file goes.
    end: u64,
    len: u64,
}

impl Table {
    fn read(segment: &Descriptor) -> io::Result<Self> {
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

    fn files(&self, group: u64) -> impl Iterator<Item = (FileId, Slot)> {
        FileId::all_in(group).zip(self.slots.iter().copied()).filter(|(_, slot)| slot.len > 0)
    }

    fn set(&mut self, segment: &Descriptor, id: FileId, slot: Slot) -> io::Result<()> {
        segment.write(Slot::place(id), &slot.encode())?;
        self.slots[(id.0 % GROUP_FILES) as usize] = slot;
        Ok(())
    }

    fn usage(&self) -> SegmentUsage {
        let live: u32 = self.slots.iter().map(|slot| slot.len).sum();
        let held = u32::try_from(self.end - TABLE_BYTES).unwrap_or(u32::MAX);
        SegmentUsage { live, dead: if live == 0 { 0 } else { held.saturating_sub(live) } }
    }
}

fn read_slot(segment: &Descriptor, id: FileId) -> io::Result<Slot> {
    let mut bytes = [0; SLOT_BYTES];
    segment.file.read(Slot::place(id), &mut bytes).map(|_| Slot::decode(&bytes))
}

fn read_file(segment: &Descriptor, id: FileId, slot: Slot) -> io::Result<Option<Vec<u8>>> {
    let mut bytes = vec![0; slot.len as usize];
    segment.file.read(slot.offset.into(), &mut bytes)?;
    Ok((slot.len > 0 && file_sum(id, &bytes) == slot.sum).then_some(bytes))
}

/// The packed files.
#[derive(Clone, Copy)]
pub struct Segments<'a> {
    pub(super) groups: &'a Groups,
    pub(super) tally: &'a Tally,
    pub(super) changes: &'a Changes,
}

impl Segments<'_> {
    /// Packs a file of 1 to [`MOST_PACKED_BYTES`] bytes, in place of any earlier version.
    pub fn put(self, id: FileId, bytes: &[u8]) -> Result<()> {
        debug_assert!((1..=MOST_PACKED_BYTES).contains(&(bytes.len() as u64)));
        self.edit(id.group(), true, |segment, table| {
            let offset = u32::try_from(table.end).map_err(|_| rustix::io::Errno::FBIG)?;
            let end = table.end + bytes.len() as u64;
            if end > table.len {
                segment.file.set_len(end + spare_bytes(end))?;
            }
            segment.write(table.end, bytes)?;
            table.end = end;
            let (len, sum) = (bytes.len() as u32, file_sum(id, bytes));
            table.set(segment, id, Slot { offset, len, sum })
        })
    }

    pub fn remove(self, id: FileId) -> Result<()> {
        self.edit(id.group(), false, |segment, table| {
            let offset = table.slots[(id.0 % GROUP_FILES) as usize].end() as u32;
            table.set(segment, id, Slot { offset, ..Slot::default() })
        })
    }

    /// The files in a group's segment. This also learns its usage, and frees what a crash has left
    /// of files that have no slot.
    pub fn files(self, group: u64) -> Result<Vec<FileId>> {
        let mut ids = Vec::new();
        self.edit(group, false, |segment, table| {
            ids.extend(table.files(group).map(|(id, _)| id));
            let allocated = segment.file.descriptor().metadata()?.blocks() * 512;
            if allocated > table.end.next_multiple_of(PAGE) && table.len > table.end {
                segment.file.set_len(table.end)?;
            }
            Ok(())
        })?;
        Ok(ids)
    }

    fn edit(
        self,
        group: u64,
        creates: bool,
        edit: impl FnOnce(&Descriptor, &mut Table) -> io::Result<()>,
    ) -> Result<()> {
        let (Self { groups, tally, changes }, part) = (self, Part::Segment(group));
        changes.make(|| {
            let _lock = tally.lock(group);
            let segment =
                if creates { Some(groups.created(part)?) } else { groups.existing(part)? };
            let Some(segment) = segment else { return Ok(tally.note(group, Default::default())) };
            let mut table = groups.named(Table::read(&segment), "read", part)?;
            let before = table.usage();
            let edited = groups.named(edit(&segment, &mut table), "write", part);
            let usage = table.usage();
            tally.note(group, usage);
            if usage.live == 0 {
                groups.remove(part)?;
            } else if usage != before {
                tally.unsynced.lock().insert(group);
            }
            edited
        })
    }

    /// A packed file's bytes, or `None` if they are missing or fail their sum.
    pub fn read(self, id: FileId) -> Result<Option<Vec<u8>>> {
        let (groups, part) = (self.groups, Part::Segment(id.group()));
        let Some(segment) = groups.existing(part)? else { return Ok(None) };
        let read = read_slot(&segment, id).and_then(|slot| read_file(&segment, id, slot));
        groups.named(read, "read", part)
    }

    /// Starts reading a packed file into the kernel's cache.
    pub fn will_need(self, id: FileId) {
        if let Ok(Some(segment)) = self.groups.existing(Part::Segment(id.group()))
            && let Ok(slot) = read_slot(&segment, id)
            && let len @ Some(_) = NonZeroU64::new(slot.len.into())
        {
            let _ = fadvise(segment.file.descriptor(), slot.offset.into(), len, Advice::WillNeed);
        }
    }

    /// Copies a segment's sound files, in the order of their ids, into a new one that takes its
    /// place. A crash leaves one or the other.
    pub fn compact(self, group: u64) -> Result<()> {
        let (Self { groups, tally, changes }, part) = (self, Part::Segment(group));
        changes.make(|| {
            let (_alone, _lock) = (tally.compacting.lock(), tally.lock(group));
            let Some(old) = groups.existing(part)? else {
                return Ok(tally.note(group, Default::default()));
            };
            let mut image = vec![0; TABLE_BYTES as usize];
            let table = groups.named(Table::read(&old), "read", part)?;
            for (id, slot) in table.files(group) {
                if let Some(bytes) = groups.named(read_file(&old, id, slot), "read", part)? {
                    let moved = Slot { offset: image.len() as u32, ..slot };
                    image[Slot::place(id) as usize..][..SLOT_BYTES]
                        .copy_from_slice(&moved.encode());
                    image.extend(bytes);
                }
            }
            // A thread has one descriptor at a time.
            drop(old);
            let live = (image.len() as u64 - TABLE_BYTES) as u32;
            if live == 0 { groups.remove(part) } else { groups.replace(part, &image) }?;
            tally.note(group, SegmentUsage { live, dead: 0 });
            tally.unsynced.lock().insert(group);
            Ok(())
        })
    }

    /// As of the last change or look during this run.
    pub fn usage(self, group: u64) -> SegmentUsage {
        self.tally.known.lock().usage.get(&group).copied().unwrap_or_default()
    }

    /// Takes a usage from an earlier run, unless this one knows better.
    pub fn assume(self, group: u64, usage: SegmentUsage) {
        let _lock = self.tally.lock(group);
        if self.usage(group).live == 0 {
            self.tally.note(group, usage);
        }
    }

    /// The sum of [`SegmentUsage::overhead`] over the segments whose usage is known.
    pub fn overhead_bytes(self) -> u64 {
        self.tally.overhead.load(Relaxed)
    }

    /// The same for their dead bytes.
    pub fn dead_bytes(self) -> u64 {
        self.tally.dead.load(Relaxed)
    }

    /// The group whose segment has the largest share of dead bytes, if a compaction shrinks it.
    pub fn emptiest(self) -> Option<(u64, SegmentUsage)> {
        let known = self.tally.known.lock();
        let (_, group) = *known.compactable.last()?;
        Some((group, *known.usage.get(&group)?))
    }

    /// The groups that have a segment. This also removes what an interrupted compaction has left.
    pub(super) fn all(self) -> Result<BTreeSet<u64>> {
        let _alone = self.tally.compacting.lock();
        self.groups.remove_replacement()?;
        self.groups.with_segments()
    }
}
