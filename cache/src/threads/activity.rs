//! Whether the engine is stopping or idle, and how many changes are in flight.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use derive_new::new;

use super::signal::Bell;
use crate::types::{Error, Result};

/// Counts the changes in flight, so that a stop can tell whether it is clean.
#[derive(new)]
pub struct Activity {
    /// Wakes the checkpointer.
    bell: Arc<Bell>,
    #[new(default)]
    was_used: AtomicBool,
    #[new(default)]
    is_asleep: AtomicBool,
    #[new(value = "Instant::now()")]
    started: Instant,
    #[new(default)]
    stopping: AtomicBool,
    #[new(default)]
    changes: AtomicUsize,
}

pub struct Active<'a>(&'a AtomicUsize);

impl<'a> Active<'a> {
    pub fn count_in(count: &'a AtomicUsize) -> Self {
        count.fetch_add(1, Ordering::SeqCst);
        Self(count)
    }
}

impl Drop for Active<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}

impl Activity {
    pub fn begin(&self) -> Result<Active<'_>> {
        let active = Active::count_in(&self.changes);
        self.note_use();
        self.running().map(|()| active)
    }

    /// Keeps the checkpointer awake, or wakes it.
    pub fn note_use(&self) {
        if !self.was_used.load(Ordering::SeqCst) {
            self.was_used.store(true, Ordering::SeqCst);
            if self.is_asleep() {
                self.bell.ring();
            }
        }
    }

    /// Whether there was a use since the last call, or a change is still in flight.
    pub fn take_use(&self) -> bool {
        self.was_used.swap(false, Ordering::SeqCst) || !self.is_idle()
    }

    /// Waits for a use or for the bell.
    pub fn sleep(&self, most: Duration) {
        self.is_asleep.store(true, Ordering::SeqCst);
        if !self.was_used.load(Ordering::SeqCst) {
            self.bell.wait(most);
        }
        self.is_asleep.store(false, Ordering::SeqCst);
    }

    pub fn is_asleep(&self) -> bool {
        self.is_asleep.load(Ordering::SeqCst)
    }

    pub fn running(&self) -> Result<()> {
        if self.stopping.load(Ordering::SeqCst) { Err(Error::Abandoned) } else { Ok(()) }
    }

    pub fn uptime_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    pub fn stop(&self) {
        self.stopping.store(true, Ordering::SeqCst);
    }

    pub fn is_idle(&self) -> bool {
        self.changes.load(Ordering::SeqCst) == 0
    }
}
