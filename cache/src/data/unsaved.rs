//! Which rows of the index are behind what memory holds.

use std::hash::Hash;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use rustc_hash::FxHashSet;

/// Numbers the checkpoints. What was marked in a round is saved by the checkpoint that ends it.
pub type Round = u64;

pub struct Unsaved<K> {
    keys: Mutex<FxHashSet<K>>,
    round: AtomicU64,
}

impl<K> Default for Unsaved<K> {
    fn default() -> Self {
        Self { keys: Mutex::default(), round: AtomicU64::new(1) }
    }
}

impl<K: Eq + Hash> Unsaved<K> {
    pub fn mark(&self, keys: impl IntoIterator<Item = K>) -> Round {
        let mut marked = self.keys.lock();
        marked.extend(keys);
        self.round()
    }

    pub fn contains(&self, key: &K) -> bool {
        self.keys.lock().contains(key)
    }

    pub fn round(&self) -> Round {
        self.round.load(Ordering::SeqCst)
    }

    /// Ends the current round and returns what was marked in it.
    pub fn take(&self) -> FxHashSet<K> {
        let mut marked = self.keys.lock();
        self.round.fetch_add(1, Ordering::SeqCst);
        std::mem::take(&mut marked)
    }
}
