//! Whether the engine is stopping, and how many changes are in flight.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Instant;

use derive_new::new;

use crate::types::{Error, Result};

/// Counts the changes in flight, so that a stop can tell whether it is clean.
#[derive(new)]
pub struct Activity {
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
        self.running().map(|()| active)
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
