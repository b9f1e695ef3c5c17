//! How many descriptors the data files may have open: a share of the process's limit.
//!
//! A thread holds at most one permit beside those of the cached descriptors, and the cache never
//! has them all, so a wait for one always ends.

use parking_lot::{Condvar, Mutex};
use rustix::process::{Resource, getrlimit};
use std::sync::Arc;

/// For the lock, the superblock, the journal, the held filesystems and sled.
const FIXED: u64 = 16;
const FEWEST: u64 = 12;
const MOST: u64 = 1 << 16;

pub struct Budget {
    total: usize,
    free: Mutex<usize>,
    returned: Condvar,
}

/// The right to have one descriptor open.
pub struct Permit(Arc<Budget>);

impl Budget {
    /// What the store's three eighths of the soft limit leave for data files.
    pub fn new() -> Arc<Self> {
        let share = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 8 * 3;
        let total = share.saturating_sub(FIXED).clamp(FEWEST, MOST) as usize;
        Arc::new(Self { total, free: Mutex::new(total), returned: Condvar::new() })
    }

    /// How many descriptors may stay open while idle.
    pub fn cacheable(&self) -> usize {
        self.total * 3 / 4
    }

    pub fn take(self: &Arc<Self>) -> Permit {
        let mut free = self.free.lock();
        self.returned.wait_while(&mut free, |free| *free == 0);
        *free -= 1;
        Permit(self.clone())
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        *self.0.free.lock() += 1;
        self.0.returned.notify_one();
    }
}
