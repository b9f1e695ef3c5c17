//! The engine's hold on the store: typed journal entries, reservations, and the disk's health.
//!
//! A full journal is an answer, [`Error::Full`], to one who asks for room. Only a failure of the
//! disk is final for this mount: the cache is then bypassed.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use derive_new::new;
use fcache_store::{PAGE, Position, Store, StoreError};

use super::record::{ENTRY_OVERHEAD, Record, encode};
use super::space::{Allowance, Purpose, Space};
use crate::threads::Bell;
use crate::types::{Error, Result};

#[derive(new)]
pub struct Journal {
    store: Store,
    checkpoint_wanted: Arc<Bell>,
    #[new(default)]
    space: Arc<Space>,
    #[new(default)]
    bypassed: AtomicBool,
    #[new(default)]
    durable: AtomicU64,
    /// Just past the last entry that ended some work or took it back.
    #[new(default)]
    ended: AtomicU64,
    #[new(default)]
    room_wanted: AtomicBool,
}

/// Room in the journal. What is not used is given back on drop.
#[must_use]
pub struct Reservation<'a> {
    journal: &'a Journal,
    bytes: u64,
}

impl Reservation<'_> {
    /// Fails only if the disk does. Records may be somewhat larger than was foreseen: no
    /// reservation reaches into the last part of the ring.
    pub fn append(&mut self, records: &[Record]) -> Result<Position> {
        self.append_encoded(records, &encode(records))
    }

    fn append_encoded(&mut self, records: &[Record], entry: &[u8]) -> Result<Position> {
        let journal = self.journal;
        journal.usable()?;
        let at = journal.store.journal.append(&[entry]).map_err(|cause| journal.bypass(cause))?;
        let used = self.bytes.min(entry.len() as u64 + ENTRY_OVERHEAD);
        self.bytes -= used;
        journal.space.release(used);
        let ends = |record: &Record| {
            matches!(record, Record::Done(_) | Record::Void(..) | Record::Dismissed(_))
        };
        if records.iter().any(ends) {
            journal.mark_end();
        }
        Ok(at)
    }

    /// Logs for a caller that goes on regardless. A failure has bypassed the cache, after which
    /// nothing is logged, so the journal still tells a true if older story.
    pub fn note(&mut self, records: &[Record]) {
        if !records.is_empty() {
            let _ = self.append(records);
        }
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.journal.space.release(self.bytes);
    }
}

impl Journal {
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Sets room aside, or gives [`Error::Full`].
    pub fn reserve(&self, purpose: Purpose, bytes: u64) -> Result<Reservation<'_>> {
        self.usable()?;
        if self.space.reserve(purpose, bytes, self.capacity(), || self.used_bytes()) {
            Ok(Reservation { journal: self, bytes })
        } else {
            Err(Error::Full)
        }
    }

    /// Reserves room for exactly these records, and appends them.
    pub fn append(&self, purpose: Purpose, records: &[Record]) -> Result<Position> {
        let entry = encode(records);
        self.reserve(purpose, entry.len() as u64 + ENTRY_OVERHEAD)?.append_encoded(records, &entry)
    }

    pub fn allowance(&self, relog_bytes: u64, completion_bytes: u64) -> Allowance {
        Allowance::new(&self.space, relog_bytes, completion_bytes)
    }

    /// The room that an [`Allowance`] holds for a small record. The caller draws on it at most
    /// once for each entry that was reserved in the usual way.
    pub fn draw_on_allowance(&self) -> Reservation<'_> {
        Reservation { journal: self, bytes: 0 }
    }

    pub fn request_checkpoint(&self) {
        self.checkpoint_wanted.ring();
    }

    /// Asks for a checkpoint that moves the tail, on behalf of one who was refused room.
    pub fn request_room(&self) {
        self.room_wanted.store(true, Ordering::SeqCst);
        self.request_checkpoint();
    }

    pub fn take_request_for_room(&self) -> bool {
        self.room_wanted.swap(false, Ordering::SeqCst)
    }

    /// Says whether one came.
    pub fn wait_for_checkpoint_request(&self, most: Duration) -> bool {
        self.checkpoint_wanted.wait(most)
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

    /// Says that what has just been logged ends some work.
    pub fn mark_end(&self) {
        self.ended.fetch_max(self.head().0, Ordering::SeqCst);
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

    pub fn capacity(&self) -> u64 {
        self.store.journal.capacity() - PAGE
    }

    pub fn used_bytes(&self) -> u64 {
        let tail = self.store.journal.tail();
        self.head().0.saturating_sub(tail.0)
    }

    pub fn has_room(&self) -> bool {
        self.used_bytes() < self.space.limit(Purpose::NewWork, self.capacity())
    }

    /// Whether `percent` of the room for new work is taken.
    pub fn is_fuller_than(&self, percent: u8) -> bool {
        self.used_bytes()
            >= self.space.limit(Purpose::NewWork, self.capacity()) / 100 * u64::from(percent)
    }
}
