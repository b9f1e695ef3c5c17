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
    jobs: Mutex<usize>,
    idle: Condvar,
}

/// Counts a job until it ends, by a panic too.
struct Counted(Arc<Load>);

impl Workers {
    pub fn new() -> Self {
        Self { pool: Pool::new("fuse-worker", MOST_THREADS), load: Arc::default() }
    }

    pub fn spawn(&self, job: impl FnOnce() + Send + 'static) {
        *self.load.jobs.lock() += 1;
        let counted = Counted(Arc::clone(&self.load));
        self.pool.spawn(move || {
            let _counted = counted;
            job();
        });
    }

    pub fn wait_until_idle(&self, patience: Duration) {
        self.load.idle.wait_while_for(&mut self.load.jobs.lock(), |jobs| *jobs > 0, patience);
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        let mut jobs = self.0.jobs.lock();
        *jobs -= 1;
        if *jobs == 0 {
            self.0.idle.notify_all();
        }
    }
}
