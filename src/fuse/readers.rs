//! Stopping the threads that read requests, so that the kernel keeps the rest for another daemon.
//!
//! fuser's threads cannot be told to stop, and a request that is read must be answered. So each
//! stops after it has answered a `statfs`, and whoever wants them stopped sends enough of those.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

pub struct Readers {
    pub count: usize,
    /// Whether they are to stop, and how many have.
    state: Mutex<(bool, usize)>,
    changed: Condvar,
}

impl Readers {
    pub fn new() -> Self {
        // More than the cores, since a hit waits for the cache's disk.
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self { count: (2 * cores).clamp(8, 16), state: Mutex::default(), changed: Condvar::new() }
    }

    pub fn is_stopping(&self) -> bool {
        self.state.lock().0
    }

    /// For a reader: returns when it is to go on.
    pub fn stop_here(&self) {
        let mut state = self.state.lock();
        state.1 += 1;
        self.changed.notify_all();
        self.changed.wait_while(&mut state, |(is_stopping, _)| *is_stopping);
        state.1 -= 1;
    }

    /// Says whether all have stopped within `patience`. Either way, [`Self::go_on`] undoes this.
    pub fn stop(&self, patience: Duration) -> bool {
        let mut state = self.state.lock();
        state.0 = true;
        self.changed.wait_while_for(&mut state, |(_, stopped)| *stopped < self.count, patience);
        state.1 == self.count
    }

    pub fn go_on(&self) {
        self.state.lock().0 = false;
        self.changed.notify_all();
    }
}
