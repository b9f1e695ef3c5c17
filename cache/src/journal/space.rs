//! Who may use how much of the journal.
//!
//! The ring is emptied by logging again what is still needed, so room for that is kept from the
//! moment that something is first logged. New work gets what is left. Nothing is appended without
//! a reservation, and a reservation that cannot be had is refused before anything has changed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

const NEW_WORK_PERCENT: u64 = 70;
/// What is in use, and all that is kept for it, stays below this while anything optional is logged.
const PROMISED_PERCENT: u64 = 85;
/// A node's record may gain xattrs after its operations got their allowances. In a tiny ring, the
/// share that is not promised would not cover that.
const GROWTH_BYTES: u64 = 4 << 10;

/// What an entry is for. Each may fill more of the journal than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A caller's change, which can wait or go to the origin.
    NewWork,
    /// Keeps the journal up to date with something that is true whether or not it is logged.
    Upkeep,
    /// Announces or ends the write-back of work that is logged.
    Completion,
    /// Repeats what is still needed, so that the tail can move.
    Relog,
}

/// The room that is spoken for, but not written.
#[derive(Default)]
pub struct Space {
    reserved: AtomicU64,
    for_relog: AtomicU64,
    for_completion: AtomicU64,
    /// The allowances that are overdue.
    overdue: AtomicU64,
}

impl Space {
    /// Sets `bytes` aside if they fit in a ring of this `capacity`.
    pub fn reserve(
        &self,
        purpose: Purpose,
        bytes: u64,
        capacity: u64,
        used: impl FnOnce() -> u64,
    ) -> bool {
        // In this order, an append that ends meanwhile is counted twice rather than not at all.
        let reserved = self.reserved.fetch_add(bytes, Ordering::SeqCst) + bytes;
        let fits = reserved + used() <= self.limit(purpose, capacity);
        if !fits {
            self.release(bytes);
        }
        fits
    }

    pub fn release(&self, bytes: u64) {
        self.reserved.fetch_sub(bytes, Ordering::SeqCst);
    }

    /// How many bytes may be in use or reserved.
    pub fn limit(&self, purpose: Purpose, capacity: u64) -> u64 {
        let relog = self.for_relog.load(Ordering::SeqCst);
        let kept = relog + self.for_completion.load(Ordering::SeqCst);
        let most = capacity - capacity / 16;
        let promised = (capacity / 100 * PROMISED_PERCENT).min(most.saturating_sub(GROWTH_BYTES));
        let optional = promised.saturating_sub(kept);
        match purpose {
            // What it logs could contradict the names that the journal has.
            Purpose::NewWork if self.overdue.load(Ordering::SeqCst) > 0 => 0,
            Purpose::NewWork => optional.min(capacity / 100 * NEW_WORK_PERCENT),
            Purpose::Upkeep => optional,
            Purpose::Completion => {
                // If all that is logged would not fit twice, it is logged again a part at a time.
                most - relog.min(most.saturating_sub(relog + capacity / 8))
            }
            Purpose::Relog => capacity - capacity / 32,
        }
    }
}

/// A standing reservation, which lasts as long as the journal must describe one thing: a node, a
/// file, an operation or a rejection. It covers logging that again, and the few small records
/// that cannot wait for room.
pub struct Allowance {
    space: Arc<Space>,
    relog: u64,
    completion: u64,
    lag: Lag,
}

/// How far the journal is behind what memory holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lag {
    None,
    /// It lacks what the origin could tell again.
    Behind,
    /// It lacks a change of names, and takes no new work until it has that.
    Overdue,
}

impl Allowance {
    pub(super) fn new(space: &Arc<Space>, relog: u64, completion: u64) -> Self {
        space.for_relog.fetch_add(relog, Ordering::SeqCst);
        space.for_completion.fetch_add(completion, Ordering::SeqCst);
        Self { space: space.clone(), relog, completion, lag: Lag::None }
    }

    pub fn resize(&mut self, relog: u64) {
        if relog != self.relog {
            self.space.for_relog.fetch_add(relog.wrapping_sub(self.relog), Ordering::SeqCst);
            self.relog = relog;
        }
    }

    pub fn lag(&self) -> Lag {
        self.lag
    }

    pub fn set_lag(&mut self, lag: Lag) {
        let count = |lag| u64::from(lag == Lag::Overdue);
        if count(lag) != count(self.lag) {
            self.space
                .overdue
                .fetch_add(count(lag).wrapping_sub(count(self.lag)), Ordering::SeqCst);
        }
        self.lag = lag;
    }
}

impl Drop for Allowance {
    fn drop(&mut self) {
        self.resize(0);
        self.set_lag(Lag::None);
        self.space.for_completion.fetch_sub(self.completion, Ordering::SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CAPACITY: u64 = 1 << 20;

    #[test]
    fn new_work_leaves_room_to_finish_it_and_to_log_it_again() {
        let space = Arc::new(Space::default());
        let (mut used, mut live) = (0, Vec::new());
        while space.reserve(Purpose::NewWork, 100, CAPACITY, || used) {
            used += 100;
            space.release(100);
            live.push(Allowance::new(&space, 100, 0));
        }
        assert!(used > CAPACITY / 3);
        let completions = space.limit(Purpose::Completion, CAPACITY) - used;
        assert!(completions > CAPACITY / 20);
        assert!(
            space.reserve(Purpose::Relog, used - CAPACITY / 32, CAPACITY, || used + completions)
        );
    }

    #[test]
    fn overdue_names_stop_new_work_until_they_are_logged_or_gone() {
        let space = Arc::new(Space::default());
        let takes = |purpose| space.limit(purpose, CAPACITY) > 0;
        let mut allowance = Allowance::new(&space, 100, 100);
        allowance.set_lag(Lag::Overdue);
        assert!(!takes(Purpose::NewWork) && takes(Purpose::Upkeep));
        drop(allowance);
        assert_eq!(
            space.limit(Purpose::NewWork, CAPACITY),
            Space::default().limit(Purpose::NewWork, CAPACITY)
        );
    }
}
