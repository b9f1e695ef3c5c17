//! The files that were closed with writes unsynced.
//!
//! The kernel may forget a closed file, and with it a write error. The filesystem still reports
//! that error, so such a file is synced with its whole filesystem.

use super::part::Part;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// Beyond this many, every file counts as one of them until the next sync of the filesystem.
const MOST_LISTED: usize = 1 << 16;

#[derive(Default)]
pub struct Unwatched {
    syncs_begun: AtomicU64,
    closed: Mutex<Closed>,
}

#[derive(Default)]
struct Closed {
    /// The writes of this round and of all earlier ones are durable.
    synced: u64,
    /// The round of each file's last write.
    listed: FxHashMap<Part, u64>,
    /// The same, for all that did not fit in the list.
    unlisted: u64,
}

impl Unwatched {
    /// The number, from 1 up, of the sync of the filesystem that will cover the writes so far.
    pub fn round(&self) -> u64 {
        self.syncs_begun.load(SeqCst) + 1
    }

    pub fn add(&self, part: Part, round: u64) {
        let closed = &mut *self.closed.lock();
        if round > closed.synced {
            let is_full = closed.listed.len() >= MOST_LISTED;
            let last =
                if is_full { &mut closed.unlisted } else { closed.listed.entry(part).or_default() };
            *last = round.max(*last);
        }
    }

    pub fn forget(&self, part: Part) {
        self.closed.lock().listed.remove(&part);
    }

    pub fn contains(&self, part: Part) -> bool {
        let closed = self.closed.lock();
        closed.unlisted > closed.synced || closed.listed.contains_key(&part)
    }

    /// Runs a sync of the filesystem, and forgets the files that it covered.
    pub fn cover(&self, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let round = self.syncs_begun.fetch_add(1, SeqCst) + 1;
        sync()?;
        let mut closed = self.closed.lock();
        closed.synced = closed.synced.max(round);
        closed.listed.retain(|_, written| *written > round);
        Ok(())
    }
}
