//! How many more nodes may come into memory before some must leave it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Memory may hold this part more than its limit, or than what could not leave it.
const OVERSHOOT: usize = 4;

pub struct Headroom {
    most_nodes: usize,
    /// The nodes that have come in since the last renewal.
    added: AtomicUsize,
    /// The values of `added` from which nodes should leave, and from which they must.
    low: AtomicUsize,
    spent: AtomicUsize,
    has_warned: AtomicBool,
    renewing: Mutex<()>,
    renewed: Condvar,
}

impl Headroom {
    pub fn new(most_nodes: usize) -> Self {
        let headroom = Self {
            most_nodes,
            added: 0.into(),
            low: 0.into(),
            spent: 0.into(),
            has_warned: false.into(),
            renewing: Mutex::new(()),
            renewed: Condvar::new(),
        };
        headroom.renew(0);
        headroom
    }

    pub fn most_nodes(&self) -> usize {
        self.most_nodes
    }

    pub fn count_node(&self) {
        self.added.fetch_add(1, Relaxed);
    }

    /// True once after each renewal, when little is left.
    pub fn take_warning(&self) -> bool {
        self.added.load(Relaxed) > self.low.load(Relaxed) && !self.has_warned.swap(true, Relaxed)
    }

    pub fn is_spent(&self) -> bool {
        self.added.load(Relaxed) > self.spent.load(Relaxed)
    }

    /// Returns at once unless it is spent.
    pub fn wait(&self, most: Duration) {
        self.renewed.wait_while_for(&mut self.renewing.lock(), |()| self.is_spent(), most);
    }

    /// Starts anew, with so many nodes in memory.
    pub fn renew(&self, nodes: usize) {
        let _renewing = self.renewing.lock();
        let free = self.most_nodes.saturating_sub(nodes);
        let overshoot = self.most_nodes.max(nodes) / OVERSHOOT;
        self.low.store(free + overshoot / 2, Relaxed);
        self.spent.store(free + overshoot, Relaxed);
        self.added.store(0, Relaxed);
        self.has_warned.store(false, Relaxed);
        self.renewed.notify_all();
    }
}
