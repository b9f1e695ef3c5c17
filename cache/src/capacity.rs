//! Turns `size` and `min_free` into the bytes that blocks may take.

use std::sync::atomic::{AtomicU64, Ordering};

use fcache_store::Space;

use crate::options::Options;
use crate::parts::Parts;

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

pub fn size(options: &Options, space: &Space) -> u64 {
    options.size.map_or(space.free_bytes / 2, |size| size.of(space.total_bytes))
}

pub fn min_free(options: &Options, space: &Space) -> u64 {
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
}

/// Called before `bytes` more are stored.
pub fn expect(parts: &Parts, bytes: u64) {
    let before = parts.capacity.stored.fetch_add(bytes, Ordering::Relaxed);
    if before / RECHECK_BYTES != (before + bytes) / RECHECK_BYTES {
        refresh(parts);
    }
}

pub fn refresh(parts: &Parts) {
    let (store, sets) = (&parts.journal.store, &parts.data.sets);
    let used = sets.used_bytes();
    let Ok(space) = store.space() else { return };
    let options = parts.settings.get();
    let size = size(&options, &space);
    parts.capacity.size.store(size, Ordering::Relaxed);
    // Compacting the index takes a second copy of it for a moment.
    let index = parts.capacity.index_bytes() * 2;
    let overhead = store.journal.capacity() + index + store.data.overhead_bytes();
    let by_size = size.saturating_sub(overhead.saturating_sub(FREE_OVERHEAD));
    let by_disk =
        (used + space.free_bytes).saturating_sub(min_free(&options, &space) + 4 * RECHECK_BYTES);
    sets.set_capacity(by_size.min(by_disk));
}
