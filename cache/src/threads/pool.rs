//! An elastic pool of threads for work that blocks.
//!
//! Below the limit no job waits for another: each one wakes an idle thread or starts a new one.
//! The most recently idle thread is woken first, so the others stay idle long enough to exit.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

const LINGER: Duration = Duration::from_secs(10);

type Job = Box<dyn FnOnce() + Send>;

/// Threads that start on demand and exit when idle.
///
/// Dropping the pool waits for nothing; jobs already given to it still run.
pub struct Pool {
    shared: Arc<Shared>,
}

struct Shared {
    name: String,
    most_threads: usize,
    linger: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    /// One condition variable per idle thread, the most recently idle last.
    idle: Vec<Arc<Condvar>>,
    threads: usize,
    closed: bool,
}

impl Pool {
    /// A pool of at most `most_threads` threads, all called `name`.
    pub fn new(name: &str, most_threads: usize) -> Self {
        Self::lingering(name, most_threads, LINGER)
    }

    fn lingering(name: &str, most_threads: usize, linger: Duration) -> Self {
        let shared = Shared {
            name: name.to_owned(),
            most_threads: most_threads.max(1),
            linger,
            state: Mutex::default(),
        };
        Self { shared: Arc::new(shared) }
    }

    /// Runs `job` on another thread, or queues it while all threads are busy.
    pub fn spawn(&self, job: impl FnOnce() + Send + 'static) {
        let job = Box::new(job);
        let mut state = self.shared.state.lock();
        state.jobs.push_back(job);
        if let Some(idle) = state.idle.pop() {
            drop(state);
            idle.notify_one();
        } else if state.threads < self.shared.most_threads {
            state.threads += 1;
            drop(state);
            self.start_thread();
        }
    }

    fn start_thread(&self) {
        let shared = Arc::clone(&self.shared);
        let builder = thread::Builder::new().name(shared.name.clone());
        let Err(error) = builder.spawn(move || shared.work()) else {
            return;
        };
        tracing::warn!("cannot start a {} thread: {error}", self.shared.name);
        let mut state = self.shared.state.lock();
        state.threads -= 1;
        // With no thread left to find them, the jobs would never run.
        if state.threads == 0 {
            run_queued(&mut state);
        }
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        let mut state = self.shared.state.lock();
        state.closed = true;
        for idle in state.idle.drain(..) {
            idle.notify_one();
        }
    }
}

impl Shared {
    fn work(&self) {
        let wake = Arc::new(Condvar::new());
        let mut state = self.state.lock();
        loop {
            run_queued(&mut state);
            if state.closed {
                break;
            }
            state.idle.push(Arc::clone(&wake));
            wake.wait_for(&mut state, self.linger);
            // Whoever wakes a thread takes it off the list first.
            if let Some(unwanted) = state.idle.iter().position(|idle| Arc::ptr_eq(idle, &wake)) {
                state.idle.remove(unwanted);
                break;
            }
        }
        state.threads -= 1;
    }
}

fn run_queued(state: &mut MutexGuard<'_, State>) {
    while let Some(job) = state.jobs.pop_front() {
        // The panic hook has reported a panic by the time it is caught.
        MutexGuard::unlocked(state, || drop(catch_unwind(AssertUnwindSafe(job))));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Barrier, mpsc};
    use std::time::Instant;

    use super::*;

    const PATIENCE: Duration = Duration::from_secs(20);

    fn wait_until(pool: &Pool, holds: impl Fn(&State) -> bool) {
        let start = Instant::now();
        while !holds(&pool.shared.state.lock()) {
            assert!(start.elapsed() < PATIENCE);
            thread::sleep(Duration::from_millis(1));
        }
    }

    fn occupy(pool: &Pool, threads: usize) -> Arc<Barrier> {
        let barrier = Arc::new(Barrier::new(threads + 1));
        for _ in 0..threads {
            let barrier = Arc::clone(&barrier);
            pool.spawn(move || _ = barrier.wait());
        }
        barrier
    }

    #[test]
    fn jobs_beyond_the_limit_queue_and_outlive_the_pool() {
        let pool = Pool::new("test", 3);
        let barrier = occupy(&pool, 3);
        let (done, finished) = mpsc::channel();
        pool.spawn(move || done.send(()).unwrap());
        wait_until(&pool, |state| state.threads == 3 && state.jobs.len() == 1);
        drop(pool);
        barrier.wait();
        finished.recv_timeout(PATIENCE).unwrap();
    }

    #[test]
    fn the_most_recently_idle_thread_is_reused() {
        let pool = Pool::lingering("test", 4, PATIENCE);
        occupy(&pool, 4).wait();
        let run = || {
            wait_until(&pool, |state| state.idle.len() == 4);
            let (done, finished) = mpsc::channel();
            pool.spawn(move || done.send(thread::current().id()).unwrap());
            finished.recv_timeout(PATIENCE).unwrap()
        };
        let first = run();
        assert!((0..10).all(|_| run() == first));
    }

    #[test]
    fn idle_threads_exit() {
        let pool = Pool::lingering("test", 4, Duration::from_millis(5));
        occupy(&pool, 4).wait();
        wait_until(&pool, |state| state.threads == 0);
        occupy(&pool, 4).wait();
    }

    #[test]
    fn a_panicking_job_costs_no_thread() {
        let pool = Pool::new("test", 1);
        pool.spawn(|| panic!("on purpose"));
        occupy(&pool, 1).wait();
    }
}
