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
use super::slots::{
    MOST_PACKED_BYTES, SLOT_BYTES, SegmentUsage, Slot, TABLE_BYTES, Table, file_sum, read_file,
    read_slot, spare_bytes,
};
use super::tally::Tally;
use crate::error::Result;
use crate::units::{FileId, GROUP_FILES, PAGE};
use rustix::fs::{Advice, fadvise};
use std::collections::BTreeSet;
use std::io;
use std::num::NonZeroU64;
use std::os::unix::fs::MetadataExt;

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
            let Some(segment) = segment else {
                tally.note(group, Default::default());
                return Ok(());
            };
            let mut table = groups.named(Table::read(&segment), "read", part)?;
            let before = table.usage();
            let edited = groups.named(edit(&segment, &mut table), "write", part);
            let usage = table.usage();
            tally.note(group, usage);
            if usage.live == 0 {
                groups.remove(part)?;
            } else if usage != before {
                tally.note_unsynced(group);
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
                tally.note(group, Default::default());
                return Ok(());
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
            tally.note_unsynced(group);
            Ok(())
        })
    }

    /// As of the last change or look during this run.
    pub fn usage(self, group: u64) -> SegmentUsage {
        self.tally.usage(group)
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
        self.tally.overhead_bytes()
    }

    /// The same for their dead bytes.
    pub fn dead_bytes(self) -> u64 {
        self.tally.dead_bytes()
    }

    /// The group whose segment has the largest share of dead bytes, if a compaction shrinks it.
    pub fn emptiest(self) -> Option<(u64, SegmentUsage)> {
        self.tally.emptiest()
    }

    /// The groups that have a segment. This also removes what an interrupted compaction has left.
    pub(super) fn all(self) -> Result<BTreeSet<u64>> {
        let _alone = self.tally.compacting.lock();
        self.groups.remove_replacement()?;
        self.groups.with_segments()
    }
}
