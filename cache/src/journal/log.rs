//! The engine's hold on the store: typed journal entries, the journal's room, the disk's health.
//!
//! New work may fill only part of the journal. The rest is kept for the records that finish
//! work or log it again, so that a full journal can always be emptied. Any failure of the disk
//! other than being full is final for this mount: the cache is then bypassed.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use fcache_store::{Position, Store, StoreError};
use parking_lot::Mutex;

use super::record::{Record, encode};
use crate::types::{Error, Result};

const NEW_WORK_PERCENT: u64 = 70;

pub struct Journal {
    pub store: Store,
    bypassed: AtomicBool,
    durable: AtomicU64,
    /// Just past the last entry that ended some work or took it back.
    ended: AtomicU64,
    /// Makes a check for room and the append after it one step.
    admission: Mutex<()>,
}

impl Journal {
    pub fn new(store: Store) -> Self {
        let (bypassed, durable, ended, admission) = Default::default();
        Self { store, bypassed, durable, ended, admission }
    }

    pub fn is_bypassed(&self) -> bool {
        self.bypassed.load(Ordering::Relaxed)
    }

    pub fn usable(&self) -> Result<()> {
        if self.is_bypassed() { Err(Error::Bypassed) } else { Ok(()) }
    }

    /// Stops all use of the cache's disk.
    pub fn bypass(&self, cause: StoreError) -> Error {
        if !self.bypassed.swap(true, Ordering::SeqCst) {
            tracing::error!("{cause}; the cache is bypassed until the next mount");
        }
        Error::Bypassed
    }

    /// Judges the result of I/O on data files, for which a full disk is no failure.
    pub fn judge<T>(&self, result: std::result::Result<T, StoreError>) -> Result<T> {
        result.map_err(|cause| if cause.is_full() { Error::Full } else { self.bypass(cause) })
    }

    pub fn append(&self, records: &[Record]) -> Result<Position> {
        let at = self.append_bytes(&encode(records))?;
        if records.iter().any(|record| matches!(record, Record::Done(_) | Record::Void(..))) {
            self.mark_end();
        }
        Ok(at)
    }

    /// Says that what has just been logged ends some work.
    pub fn mark_end(&self) {
        self.ended.fetch_max(self.head().0, Ordering::SeqCst);
    }

    /// Logs for a caller that goes on regardless. A failure has bypassed the cache, after which
    /// nothing is logged, so the journal still tells a true if older story.
    pub fn note(&self, records: &[Record]) {
        if !records.is_empty() {
            let _ = self.append(records);
        }
    }

    /// Appends new work, or gives [`Error::Full`] if the journal is too full for that.
    pub fn admit(&self, records: &[Record]) -> Result<Position> {
        let entry = encode(records);
        let _admission = self.admission.lock();
        if self.used_bytes() + entry.len() as u64 > self.limit_bytes() {
            return Err(Error::Full);
        }
        self.append_bytes(&entry)
    }

    fn append_bytes(&self, entry: &[u8]) -> Result<Position> {
        self.usable()?;
        self.store.journal.append(&[entry]).map_err(|cause| self.bypass(cause))
    }

    pub fn sync(&self) -> Result<()> {
        self.usable()?;
        let head = self.head();
        self.store.journal.sync().map_err(|cause| self.bypass(cause))?;
        self.durable.fetch_max(head.0, Ordering::SeqCst);
        Ok(())
    }

    /// Makes the ends of work durable. It precedes each change that goes straight to the
    /// origin, over which recovery would otherwise repeat that work. A failure bypasses the cache.
    pub fn sync_ends(&self) {
        if self.durable.load(Ordering::SeqCst) < self.ended.load(Ordering::SeqCst) {
            let _ = self.sync();
        }
    }

    pub fn is_durable(&self, entry: Position) -> bool {
        entry.0 < self.durable.load(Ordering::SeqCst)
    }

    pub fn head(&self) -> Position {
        self.store.journal.head()
    }

    /// Space comes back a segment at a time, so the tail's whole segment counts.
    pub fn used_bytes(&self) -> u64 {
        let journal = &self.store.journal;
        let tail = journal.tail().0;
        journal.head().0.saturating_sub(tail - tail % journal.segment_bytes())
    }

    pub fn limit_bytes(&self) -> u64 {
        self.store.journal.capacity() / 100 * NEW_WORK_PERCENT
    }

    pub fn has_room(&self) -> bool {
        self.used_bytes() < self.limit_bytes()
    }

    /// Whether `percent` of the room for new work is taken.
    pub fn is_fuller_than(&self, percent: u8) -> bool {
        self.used_bytes() > self.limit_bytes() / 100 * u64::from(percent)
    }
}
