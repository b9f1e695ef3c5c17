//! Packing clean small files into segments, and unpacking them before they change.
//!
//! A packed file has one block and no log, and holds just its bytes from 0 to some length. A file
//! that is fetched whole goes straight into its segment. Any other gets there once it is at rest.

use std::ops::Range;
use std::sync::Arc;

use fcache_policy::Access;
use fcache_store::{FileId, MOST_PACKED_BYTES, PAGE, Segments};

use super::cache::{DataCache, Scan};
use super::file::{CachedFile, FileState};
use super::row_key::RowKey;
use super::row_value::Row;
use crate::types::{END, Result};

/// A file is at rest once it has not changed for this many checkpoints.
const RESTING_ROUNDS: u64 = 3;
/// What one checkpoint packs. The cache holds that twice until the checkpoint has ended.
const MOST_BYTES_PER_ROUND: u64 = 4 << 20;
const MOST_FILES_PER_ROUND: usize = 4096;

impl DataCache {
    pub(super) fn segments(&self) -> Segments<'_> {
        self.journal.store().data.segments()
    }

    /// Tells the sets what the segments take beside their files.
    pub(super) fn count_segments(&self) {
        self.sets.set_segment_overhead_bytes(self.segments().overhead_bytes());
    }

    /// Has a segment's new usage saved, when none of its files has changed.
    pub(super) fn note_segment_change(&self, group: u64) {
        let key = RowKey::heads_of(group);
        let _rows = self.hold_rows(key.file_in(0), 0..1);
        self.unsaved.mark([key]);
        self.count_segments();
    }

    pub(super) fn most_packed_bytes(&self) -> u64 {
        MOST_PACKED_BYTES.min(self.block_size)
    }

    /// The room that a whole clean file takes.
    pub fn room_for(&self, size: u64) -> u64 {
        if size <= self.most_packed_bytes() { size } else { size.next_multiple_of(PAGE) }
    }

    /// Stores all that a file is to hold. It has no log, and holds those bytes already or none.
    pub(super) fn store_packed(
        &self,
        id: FileId,
        state: &mut FileState,
        bytes: &[u8],
        access: Access,
    ) -> Result<()> {
        self.journal.usable()?;
        let stored = self.journal.judge(self.segments().put(id, bytes));
        if stored.is_ok() {
            let range = 0..bytes.len() as u64;
            self.count_promotions(state, &range);
            state.present.insert(range.clone());
            (state.is_packed, state.verified) = (true, Default::default());
            self.account(id, state, &range, access);
        }
        self.count_segments();
        stored
    }

    /// A packed file's bytes, unless they are damaged.
    pub(super) fn read_packed(&self, id: FileId, state: &FileState) -> Result<Option<Vec<u8>>> {
        self.journal.usable()?;
        let bytes = self.journal.judge(self.segments().read(id))?;
        let bytes = bytes.filter(|bytes| bytes.len() as u64 == state.present.end());
        self.counters.crc_errors.add(bytes.is_none().into());
        Ok(bytes)
    }

    pub(super) fn remove_packed(&self, id: FileId) {
        // Its row says how full the segment was, which must not be taken in after this.
        drop(self.hold_rows(id, 0..1));
        if !self.journal.is_bypassed() {
            let _ = self.journal.judge(self.segments().remove(id));
            self.count_segments();
        }
    }

    /// Empties a slot whose file is not packed, as a crash can leave it.
    pub(super) fn remove_if_stray(&self, id: FileId) {
        let file = self.find(id);
        let state = file.as_ref().map(|file| file.state.read());
        if !state.as_ref().is_some_and(|state| state.is_packed) && !self.journal.is_bypassed() {
            let _ = self.journal.judge(self.segments().remove(id));
        }
    }

    /// Gives a file its own data file, which precedes each change to it. Failing that, the file is
    /// left with nothing cached.
    pub(super) fn unpack(&self, id: FileId, state: &mut FileState) {
        if state.is_packed {
            let range = 0..state.present.end();
            let copied = self.read_packed(id, state).ok().flatten().is_some_and(|mut pages| {
                pages.resize(range.end.next_multiple_of(PAGE) as usize, 0);
                state.has_unpacked_copy = true;
                self.write_summed(id, 0, &pages).is_ok()
            });
            if copied {
                state.is_packed = false;
                self.remove_packed(id);
                self.account(id, state, &range, Access::Read);
            } else {
                self.drop_locked(id, state, range);
                self.remove_copy(id, state);
            }
        }
        state.has_unpacked_copy = false;
    }

    /// Puts a row up for [`Self::pack_some`] if it has small files that are not packed.
    pub(super) fn note_packable(&self, key: RowKey, row: &Row) {
        let most = self.most_packed_bytes();
        let small = row.files.iter().filter(|file| file.is_packable(most, self.block_size));
        self.packable.lock().extend(small.map(|file| (!file.pinned, key.group())));
    }

    /// Whether files are waiting to be packed, or the scan is under way.
    pub fn has_work(&self) -> bool {
        !self.packable.lock().is_empty() || !matches!(*self.scan.lock(), Scan::Ended)
    }

    /// Packs some of the files that are at rest. Their data files stay, until
    /// [`Self::remove_unpacked_copy`]. While the cache `is_evicting`, only pinned ones are worth
    /// writing a second time.
    pub(super) fn pack_some(&self, is_evicting: bool) -> Vec<Arc<CachedFile>> {
        let (mut packed, mut bytes, mut waiting) = (Vec::new(), 0, Vec::new());
        let is_enough = |packed: &Vec<_>, bytes| {
            packed.len() >= MOST_FILES_PER_ROUND || bytes >= MOST_BYTES_PER_ROUND
        };
        let next_group = || {
            let mut packable = self.packable.lock();
            let next = *packable.first().filter(|(unpinned, _)| !(is_evicting && *unpinned))?;
            packable.take(&next)
        };
        while let Some((unpinned, group)) = next_group() {
            let row = self.stored_row(RowKey::heads_of(group));
            let small = (row.files.iter().filter(|file| file.pinned != unpinned))
                .filter(|file| file.is_packable(self.most_packed_bytes(), self.block_size));
            for file in small.filter_map(|file| self.get(Some(file.id))) {
                let mut state = file.state.write();
                let Some(range) = self.packable_range(&state) else { continue };
                let is_resting = state.log.is_none()
                    && state.fills.is_empty()
                    && (state.edited == 0 || state.edited + RESTING_ROUNDS <= self.round());
                if !is_resting || is_enough(&packed, bytes) {
                    waiting.push((unpinned, group));
                } else if self.pack(file.id, &mut state, &range).is_ok() {
                    bytes += range.end;
                    packed.push(file.clone());
                }
            }
            if is_enough(&packed, bytes) {
                self.journal.request_checkpoint();
                break;
            }
        }
        self.packable.lock().extend(waiting);
        packed
    }

    fn packable_range(&self, state: &FileState) -> Option<Range<u64>> {
        let range = 0..state.present.end();
        let is_small = (1..=self.most_packed_bytes()).contains(&range.end);
        let is_plain = !state.is_packed && !state.mapped && !state.is_dirty(0..END);
        (is_small && is_plain && state.present.covers(range.clone())).then_some(range)
    }

    fn pack(&self, id: FileId, state: &mut FileState, range: &Range<u64>) -> Result<()> {
        let mut pages = vec![0; range.end.next_multiple_of(PAGE) as usize];
        if !self.read_pages(id, 0, &mut pages)?.is_empty() {
            self.drop_locked(id, state, range.clone());
            return Ok(());
        }
        self.store_packed(id, state, &pages[..range.end as usize], Access::Read)?;
        state.has_unpacked_copy = true;
        Ok(())
    }

    pub(super) fn remove_unpacked_copy(&self, file: &CachedFile) {
        self.remove_copy(file.id, &mut file.state.write());
    }

    fn remove_copy(&self, id: FileId, state: &mut FileState) {
        if std::mem::take(&mut state.has_unpacked_copy) && !self.journal.is_bypassed() {
            let _ = self.journal.judge(self.journal.store().data.remove(id));
        }
    }
}
