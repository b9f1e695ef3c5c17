//! Moving the blocks of a row into the sets and out of them. `window` says why.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use fcache_policy::Access;
use fcache_store::FileId;
use parking_lot::RwLockReadGuard;

use super::cache::DataCache;
use super::row_key::RowKey;
use super::row_value::{FileRow, Row, StoredBlock};
use super::sets::Standing;
use super::window::{Queue, Window};

impl DataCache {
    /// A row that cannot be read is empty. The next checkpoint then gives the index up.
    pub(super) fn stored_row(&self, key: RowKey) -> Row {
        let index = self.journal.usable().ok().map(|()| &self.journal.store().index);
        index.and_then(|index| Row::read(index, key).ok()).unwrap_or_default()
    }

    /// Has the rows of these blocks in the sets for as long as the guard lives.
    pub(super) fn hold_rows(&self, id: FileId, blocks: Range<u64>) -> RwLockReadGuard<'_, Window> {
        loop {
            let window = self.window.read();
            let mut keys = blocks.clone().map(|index| RowKey::of(id, index));
            let Some(key) = keys.find(|key| !window.is_in_sets(*key)) else { return window };
            drop(window);
            self.unpark(key, Queue::Used);
        }
    }

    /// For a use of a block that the sets lack. Says whether they may have it now.
    pub(super) fn unpark_if_stored(&self, key: RowKey) -> bool {
        let queue = self.window.read().queue_of(key);
        let is_parked =
            queue.map_or_else(|| !self.stored_row(key).is_empty(), |queue| !queue.is_in_sets());
        if is_parked {
            self.unpark(key, Queue::Used);
        }
        is_parked
    }

    /// Brings in the row that has been parked the longest, and returns its number of blocks.
    pub(super) fn unpark_oldest(&self) -> Option<u64> {
        let key = self.window.read().rows_in(Queue::Parked).next()?;
        Some(self.unpark(key, Queue::Old))
    }

    fn unpark(&self, key: RowKey, queue: Queue) -> u64 {
        let window = &mut *self.window.write();
        if window.is_in_sets(key) {
            return 0;
        }
        let row = self.stored_row(key);
        self.place(window, key, &row, queue);
        row.block_count()
    }

    /// Counts a row that the scan has come to, unless it was needed earlier.
    pub(super) fn count_row(&self, key: RowKey) {
        let window = &mut *self.window.write();
        if window.queue_of(key).is_none() {
            let has_room = window.blocks() < self.limits.blocks;
            let queue = if has_room { Queue::Old } else { Queue::Parked };
            self.place(window, key, &self.stored_row(key), queue);
        }
    }

    /// Places a row whose blocks are not in the sets.
    fn place(&self, window: &mut Window, key: RowKey, row: &Row, queue: Queue) {
        let blocks: Vec<_> = row.blocks(key, self.block_size).collect();
        let clean = || blocks.iter().filter(|block| !block.is_dirty);
        let bytes = |blocks: &mut dyn Iterator<Item = &StoredBlock>| -> u64 {
            blocks.map(|block| block.bytes).sum()
        };
        let pinned = bytes(&mut clean().filter(|block| block.pinned));
        if window.queue_of(key).is_none() {
            let all = bytes(&mut blocks.iter()) + row.segment.overhead();
            window.unread_bytes = window.unread_bytes.saturating_sub(all);
            let foreseen = pinned.min(window.unread_pinned_bytes);
            window.unread_pinned_bytes -= foreseen;
            self.pinned_bytes.fetch_add(pinned - foreseen, Relaxed);
            self.segments().assume(key.group(), row.segment);
            self.note_packable(key, row);
        }
        let has_witness = row.files.iter().any(FileRow::is_dirty);
        if has_witness {
            self.unsaved.mark([key]);
        }
        if queue.is_in_sets() || !key.is_heads() || has_witness {
            for block in clean() {
                let standing = if block.pinned { Standing::Held } else { Standing::Evictable };
                self.sets.restore(block.key, block.bytes, standing, block.hint);
            }
            let queue = if key.is_heads() { queue.min(Queue::Old) } else { Queue::Large };
            window.place(key, queue, row.block_count());
        } else {
            let all = bytes(&mut clean());
            window.place(key, if pinned < all { Queue::Parked } else { Queue::Pinned }, all);
        }
        self.sets.set_parked_bytes(window.bytes_outside());
        self.count_segments();
    }

    /// Takes a row's blocks out of the sets, unless it has changed since the index got `row`.
    pub(super) fn park(&self, key: RowKey, row: &Row) {
        let window = &mut *self.window.write();
        if self.unsaved.contains(&key) || !window.is_in_sets(key) {
            return;
        }
        if row.files.iter().any(FileRow::is_dirty) {
            return window.place(key, Queue::Used, row.block_count());
        }
        self.place(window, key, row, Queue::Parked);
        for block in row.blocks(key, self.block_size) {
            self.sets.update(block.key, 0, Standing::Evictable, Access::Read);
        }
    }

    /// Gives the policy old blocks to choose among, in place of those that it has `evicted`. A few
    /// more come, so that those which it keeps are parked in turn.
    pub(super) fn rotate_window(&self, evicted: u64) {
        if evicted == 0 {
            return;
        }
        let (most, old) = (self.limits.blocks, self.window.read().size_of(Queue::Old));
        let mut wanted = (evicted / 8 + (most / 4 * 3).saturating_sub(old)).min(most / 4 + 1);
        while let Some(blocks) = (wanted > 0).then(|| self.unpark_oldest()).flatten() {
            wanted = wanted.saturating_sub(blocks);
        }
    }
}
