//! Turns `size` and `min_free` into the bytes that blocks may take.

use std::sync::atomic::{AtomicU64, Ordering};

use fcache_store::{Space, Store};

use crate::options::Options;

/// The journal and the index take this much of the slack that is allowed beyond `size`.
pub const FREE_OVERHEAD: u64 = 40 << 20;
/// The disk is looked at again after this many bytes were stored, and is kept that much freer.
const RECHECK_BYTES: u64 = 1 << 20;
const MOST_DEFAULT_MIN_FREE: u64 = 1 << 30;

#[derive(Default)]
pub struct Capacity {
    size: AtomicU64,
    index_bytes: AtomicU64,
    stored: AtomicU64,
}

pub fn configured_size(options: &Options, space: &Space) -> u64 {
    options.size.map_or(space.free_bytes / 2, |size| size.of(space.total_bytes))
}

fn min_free(options: &Options, space: &Space) -> u64 {
    let default = (space.total_bytes / 20).min(MOST_DEFAULT_MIN_FREE);
    options.min_free.map_or(default, |amount| amount.of(space.total_bytes))
}

impl Capacity {
    /// The `size` option in bytes.
    pub fn size(&self) -> u64 {
        self.size.load(Ordering::Relaxed)
    }

    /// What the index may take before name rows are shed.
    pub fn index_budget(&self) -> u64 {
        (self.size() / 8).max(10 << 20)
    }

    pub fn index_bytes(&self) -> u64 {
        self.index_bytes.load(Ordering::Relaxed)
    }

    pub fn set_index_bytes(&self, bytes: u64) {
        self.index_bytes.store(bytes, Ordering::Relaxed);
    }

    /// Whether the disk must be looked at again before `bytes` more are stored.
    pub(super) fn is_due_after(&self, bytes: u64) -> bool {
        let before = self.stored.fetch_add(bytes, Ordering::Relaxed);
        before / RECHECK_BYTES != (before + bytes) / RECHECK_BYTES
    }

    /// Looks at the disk, and returns how much blocks may take, which now take `used`.
    pub(super) fn for_blocks(&self, store: &Store, options: &Options, used: u64) -> Option<u64> {
        let space = store.space().ok()?;
        let size = configured_size(options, &space);
        self.size.store(size, Ordering::Relaxed);
        // Compacting the index takes a second copy of it for a moment.
        let overhead =
            store.journal.capacity() + self.index_bytes() * 2 + store.data.overhead_bytes();
        let by_size = size.saturating_sub(overhead.saturating_sub(FREE_OVERHEAD));
        let by_disk =
            (used + space.free_bytes).saturating_sub(min_free(options, &space) + 4 * RECHECK_BYTES);
        Some(by_size.min(by_disk))
    }
}
