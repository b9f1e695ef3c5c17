//! The locks on segments, and their space as far as this run knows it.

use super::slots::SegmentUsage;
use parking_lot::{Mutex, MutexGuard};
use rustc_hash::{FxHashMap, FxHashSet};
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const LOCKS: usize = 64;

/// What the store remembers of its segments.
pub struct Tally {
    /// One for several groups, held to change a segment.
    locks: [Mutex<()>; LOCKS],
    /// Held across a compaction, since there is one file to compact into.
    pub compacting: Mutex<()>,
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

    pub fn lock(&self, group: u64) -> MutexGuard<'_, ()> {
        self.locks[group as usize % LOCKS].lock()
    }

    pub fn note(&self, group: u64, new: SegmentUsage) {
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

    pub fn note_unsynced(&self, group: u64) {
        self.unsynced.lock().insert(group);
    }

    pub fn usage(&self, group: u64) -> SegmentUsage {
        self.known.lock().usage.get(&group).copied().unwrap_or_default()
    }

    pub fn overhead_bytes(&self) -> u64 {
        self.overhead.load(Relaxed)
    }

    pub fn dead_bytes(&self) -> u64 {
        self.dead.load(Relaxed)
    }

    pub fn emptiest(&self) -> Option<(u64, SegmentUsage)> {
        let known = self.known.lock();
        let (_, group) = *known.compactable.last()?;
        Some((group, *known.usage.get(&group)?))
    }
}
