//! Work that a caller spreads over threads and waits for.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use parking_lot::{Condvar, Mutex};

use super::signal::{Outcome, POLL, guarded};
use crate::types::{Error, Result};

const WORKERS: usize = 16;

/// Runs `work` on what `next` gives until that ends, calling `go_on` now and then. Stops at the
/// first error.
fn run<T>(
    next: impl Fn() -> Option<T> + Sync,
    work: impl Fn(T) -> Result<()> + Sync,
    go_on: &mut dyn FnMut() -> bool,
) -> Result<()> {
    let (stops, running) = (AtomicBool::new(false), AtomicUsize::new(WORKERS));
    let outcome = Outcome::default();
    let step = || next().map(&work).transpose().map(|done| done.is_some());
    std::thread::scope(|scope| {
        for _ in 0..WORKERS {
            scope.spawn(|| {
                while !stops.load(Ordering::Relaxed) {
                    match guarded(step) {
                        Ok(true) => {}
                        Ok(false) => break,
                        Err(error) => outcome.set(Err(error)),
                    }
                }
                if running.fetch_sub(1, Ordering::SeqCst) == 1 {
                    outcome.set(Ok(()));
                }
            });
        }
        let result = loop {
            match outcome.wait(POLL) {
                Some(result) => break result,
                None if !go_on() => break Err(Error::Abandoned),
                None => {}
            }
        };
        stops.store(true, Ordering::Relaxed);
        result
    })
}

/// Runs `work` on each item. `go_on` ends that by returning false, and so does the first error.
pub fn in_parallel<T>(
    items: impl Iterator<Item = T> + Send,
    work: impl Fn(T) -> Result<()> + Sync,
    go_on: &mut dyn FnMut() -> bool,
) -> Result<()> {
    let items = Mutex::new(items);
    run(|| items.lock().next(), work, go_on)
}

/// The same for trees, depth first. `visit` returns an item's children.
pub fn descend_in_parallel<T: Send>(
    tops: Vec<T>,
    visit: impl Fn(T) -> Result<Vec<T>> + Sync,
    go_on: &mut dyn FnMut() -> bool,
) -> Result<()> {
    // The items to visit, and how many visits are under way.
    let (state, changed) = (Mutex::new((tops, 0)), Condvar::new());
    let next = || {
        let mut state = state.lock();
        changed.wait_while(&mut state, |(open, visits)| open.is_empty() && *visits > 0);
        state.0.pop().inspect(|_| state.1 += 1)
    };
    let work = |item| {
        let visited = guarded(|| visit(item));
        let (open, visits) = &mut *state.lock();
        *visits -= 1;
        changed.notify_all();
        visited.map(|children| open.extend(children))
    };
    run(next, work, go_on)
}
