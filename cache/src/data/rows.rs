//! The data cache's side of a checkpoint: block states go into the index, many to a row.
//!
//! A row is written only after the data that it describes is synced. For a file that the journal
//! describes, the journal overrules it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fcache_store::{Extents, FileId, StoreError};

use super::cache::{DataCache, key};
use super::file::{CachedFile, FileState};
use super::row_key::RowKey;
use super::row_value::{BlockRow, FileRow, PackedRow, Row, Stored, Totals};
use super::unsaved::Round;
use super::window::Queue;
use crate::types::{units, widen};

/// What one checkpoint saves.
pub struct Changes {
    rows: Vec<(RowKey, Row)>,
    /// Why some of the rows could not be made.
    failure: Option<StoreError>,
    totals: Totals,
    /// The round after the one that it ends.
    round: Round,
    parking: Vec<RowKey>,
    /// Their data files go once the index says that they are packed.
    packed: Vec<Arc<CachedFile>>,
}

impl DataCache {
    /// Has every row of the sets written again: for fresh hints, or because the index was lost.
    pub fn mark_all_unsaved(&self) {
        let window = self.window.read();
        let queues = [Queue::Used, Queue::Old, Queue::Large];
        self.unsaved.mark(queues.into_iter().flat_map(|queue| window.rows_in(queue)));
    }

    /// Ends the round and returns what changed in it. [`Self::end_checkpoint`] follows.
    pub fn begin_checkpoint(&self) -> Changes {
        let demotions = self.counters.demotions.get();
        let evicted = demotions - self.demotions_seen.swap(demotions, Relaxed);
        self.rotate_window(evicted);
        let packed = self.pack_some(evicted > 0);
        let parking = self.window.read().excess(self.limits.blocks);
        self.unsaved.mark(parking.iter().copied());

        let (mut rows, mut failure) = (Vec::new(), None);
        for key in self.unsaved.take() {
            match self.current_row(key) {
                Ok(row) => rows.push((key, row)),
                Err(cause) => failure = Some(cause),
            }
        }
        self.count_segments();
        let totals = Totals {
            used_bytes: self.sets.used_bytes(),
            pinned_bytes: self.pinned_bytes(),
            suspect_below: FileId(self.suspect_below.load(Relaxed)),
            is_swept: self.is_swept.load(Relaxed),
        };
        Changes { rows, failure, totals, round: self.unsaved.round(), parking, packed }
    }

    /// Writes the changes to the index, and says whether there were any.
    pub fn save_rows(&self, changes: &mut Changes) -> Result<bool, StoreError> {
        changes.failure.take().map_or(Ok(()), Err)?;
        let (index, mut saved) = (&self.journal.store().index, self.saved_totals.lock());
        if changes.rows.is_empty() && *saved == Some(changes.totals) {
            return Ok(false);
        }
        changes.rows.iter().try_for_each(|(key, row)| row.write(index, *key))?;
        changes.totals.write(index)?;
        *saved = Some(changes.totals);
        Ok(true)
    }

    /// Frees the memory of what the index has, if it `is_saved` there.
    pub fn end_checkpoint(&self, changes: Changes, is_saved: bool) {
        changes.packed.into_iter().for_each(|file| self.remove_unpacked_copy(&file));
        if !is_saved {
            return;
        }
        for (key, row) in &changes.rows {
            let mut window = self.window.write();
            window.set_blocks(*key, row.block_count());
            if row.is_empty() && !self.unsaved.contains(key) {
                window.remove(*key);
            }
            drop(window);
            self.note_packable(*key, row);
            if changes.parking.contains(key) {
                self.park(*key, row);
            }
        }
        self.page_out(changes.round);
    }

    /// The stored row, with what has changed in memory and in the sets.
    fn current_row(&self, row_key: RowKey) -> Result<Row, StoreError> {
        let (ids, indices) = row_key.covers();
        let in_memory: Vec<_> = ids.filter_map(|id| self.in_memory(FileId(id))).collect();
        let is_stored = |id| in_memory.binary_search_by_key(&id, |file| file.id).is_err();
        let hint = |id, index, stored| self.sets.hint(key(id, index)).map_or(stored, |hint| hint.0);

        let mut row = Row::read(&self.journal.store().index, row_key)?;
        row.packed.retain(|file| is_stored(row_key.file_in(file.slot)));
        row.files.retain(|file| is_stored(file.id) && !file.is_dirty());
        for file in in_memory {
            let state = file.state.read();
            if !state.is_packed {
                row.files.extend(self.file_row(file.id, &state, &indices));
            } else if row_key.is_heads() {
                let (slot, len) = (RowKey::slot_of(file.id), state.present.end() as u32);
                row.packed.push(PackedRow { slot, len, hint: 0, pinned: state.pinned });
            }
        }
        row.packed.sort_unstable_by_key(|file| file.slot);
        row.files.sort_unstable_by_key(|file| file.id);
        for file in &mut row.packed {
            file.hint = hint(row_key.file_in(file.slot), 0, file.hint);
        }
        for FileRow { id, first_block, blocks, .. } in &mut row.files {
            for block in blocks {
                block.hint = hint(*id, *first_block + u64::from(block.index), block.hint);
            }
        }
        if row_key.is_heads() {
            row.segment = self.segments().usage(row_key.group());
        }
        Ok(row)
    }

    fn file_row(&self, id: FileId, state: &FileState, indices: &Range<u64>) -> Option<FileRow> {
        let bytes = indices.start * self.block_size..indices.end * self.block_size;
        let held: Extents =
            state.present.within(bytes).map(|run| widen(&run, self.block_size)).collect();
        let blocks: Vec<_> = (held.iter().flat_map(|run| units(&run, self.block_size)))
            .map(|index| BlockRow {
                index: (index - indices.start) as u16,
                hint: 0,
                state: Stored::of(state, self.block_range(index)),
            })
            .collect();
        let FileState { pinned, suspect, .. } = *state;
        (!blocks.is_empty()).then_some(FileRow {
            id,
            pinned,
            suspect,
            first_block: indices.start,
            blocks,
        })
    }
}
