//! The threads on which requests wait for the origin.

use std::sync::Arc;
use std::time::Duration;

use fcache_cache::Pool;
use parking_lot::{Condvar, Mutex};

const MOST_THREADS: usize = 1024;

pub struct Workers {
    pool: Pool,
    load: Arc<Load>,
}

#[derive(Default)]
struct Load {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// Those that are at rest do not count.
    jobs: usize,
    is_held: bool,
}

/// Counts a job until it ends, by a panic too.
struct Counted(Arc<Load>);

impl Workers {
    pub fn new() -> Self {
        Self { pool: Pool::new("fuse-worker", MOST_THREADS), load: Arc::default() }
    }

    pub fn spawn(&self, job: impl FnOnce() + Send + 'static) {
        self.load.state.lock().jobs += 1;
        let counted = Counted(Arc::clone(&self.load));
        self.pool.spawn(move || {
            let _counted = counted;
            job();
        });
    }

    /// Lets a job sleep at a point where another daemon could start it afresh.
    pub fn rest(&self, time: Duration) {
        drop(Counted(Arc::clone(&self.load)));
        std::thread::sleep(time);
        let mut state = self.load.state.lock();
        self.load.changed.wait_while(&mut state, |state| state.is_held);
        state.jobs += 1;
    }

    /// Keeps the jobs that come to rest from going on, or lets them.
    pub fn hold(&self, is_held: bool) {
        self.load.state.lock().is_held = is_held;
        self.load.changed.notify_all();
    }

    /// Says whether it has become so.
    pub fn wait_until_idle(&self, patience: Duration) -> bool {
        let mut state = self.load.state.lock();
        self.load.changed.wait_while_for(&mut state, |state| state.jobs > 0, patience);
        state.jobs == 0
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.jobs -= 1;
        if state.jobs == 0 {
            self.0.changed.notify_all();
        }
    }
}
