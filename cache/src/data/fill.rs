//! Fetches in flight: one for each block, however many readers want it.
//!
//! A fill may store and serve only the bytes that were absent when it was claimed. Its blocks
//! cannot be evicted meanwhile, and whatever else takes bytes from them invalidates it, so it
//! never brings back what the file has since left behind.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use fcache_policy::Access;
use fcache_store::Extents;
use parking_lot::Mutex;

use super::sets::Demand;
use super::state::{BlockState, Event, FetchState, Residency};
use crate::threads::Outcome;
use crate::types::Result;

pub struct Fill {
    /// Whole blocks.
    pub span: Range<u64>,
    pub wanted: Extents,
    pub began: Instant,
    pub(super) file_size: u64,
    pub(super) access: Access,
    pub(super) demand: Demand,
    pub(super) state: Mutex<FetchState>,
    pub(super) taken: AtomicBool,
    pub outcome: Outcome<Result<Fetched>>,
}

#[derive(Clone)]
pub enum Fetched {
    /// The origin's bytes from the first wanted one to the last.
    Bytes(Arc<Vec<u8>>),
    /// The origin's file is not the version that is cached.
    Moved,
    /// It was a prefetch, whose reader has gone elsewhere.
    Cancelled,
}

impl Fill {
    /// From the first wanted byte to the last.
    pub fn range(&self) -> Range<u64> {
        self.wanted.iter().next().map_or(0, |first| first.start)..self.wanted.end()
    }

    /// True for the one thread that is to do the fetch. A reader takes over a prefetch that is
    /// still queued, so that it never waits behind other prefetches.
    pub fn take(&self) -> bool {
        !self.taken.swap(true, Ordering::SeqCst)
    }

    pub fn is_sound(&self) -> bool {
        self.state() != FetchState::InprogInvalid
    }

    pub(super) fn state(&self) -> FetchState {
        *self.state.lock()
    }

    pub(super) fn invalidate(&self, data: Residency) {
        let mut fetch = self.state.lock();
        if let Some(next) = (BlockState { data, fetch: *fetch }).after(Event::Invalidate) {
            *fetch = next.fetch;
        }
    }
}
