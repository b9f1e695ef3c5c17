//! What is left to do before the cache holds what the rules and the pins ask for.

use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use crate::threads::Bell;
use crate::types::NodeId;

#[derive(Default)]
pub struct PlacementWork {
    /// Nodes at or below which paths or rules have changed.
    pub to_match: FxHashSet<NodeId>,
    /// Pinned nodes that may lack data.
    pub to_fetch: FxHashSet<NodeId>,
    /// Every pinned path is to be checked.
    pub refreshes: bool,
}

#[derive(Default)]
pub struct PlacementQueue {
    work: Mutex<PlacementWork>,
    bell: Bell,
}

impl PlacementQueue {
    pub fn add(&self, add: impl FnOnce(&mut PlacementWork)) {
        add(&mut self.work.lock());
        self.bell.ring();
    }

    /// Returns at once if anything was added since the last wait.
    pub fn wait(&self, most: Duration) {
        self.bell.wait(most);
    }

    pub fn take(&self) -> PlacementWork {
        std::mem::take(&mut self.work.lock())
    }

    pub fn has_matching_left(&self) -> bool {
        !self.work.lock().to_match.is_empty()
    }
}
