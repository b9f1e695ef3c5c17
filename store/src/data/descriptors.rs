//! A bounded cache of open data files.
//!
//! No lock is held while a file is opened or closed. A descriptor that was opened while a file
//! of its shard was removed is used once and not kept, since it may be the removed file's.

use super::budget::{Budget, Permit};
use super::part::Part;
use super::unwatched::Unwatched;
use crate::disk::DiskFile;
use crate::error::lacks_descriptors;
use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

const SHARDS: usize = 8;
const MOST_PER_SHARD: usize = 32;
/// Another thread may take the descriptors that were shed.
const RETRIES: usize = 3;

pub struct Descriptor {
    pub file: Box<dyn DiskFile>,
    /// The names that lead to the file are known to be durable.
    pub name_synced: AtomicBool,
    part: Part,
    /// The round of the last change that [`Descriptor::sync`] has not covered; 0 if none.
    changed_in: AtomicU64,
    unwatched: Arc<Unwatched>,
    /// Last, so that it is returned after the file is closed.
    _permit: Permit,
}

impl Descriptor {
    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let written = self.file.write(offset, bytes);
        self.changed_in.fetch_max(self.unwatched.round(), SeqCst);
        written
    }

    pub fn sync(&self) -> io::Result<()> {
        self.changed_in.store(0, SeqCst);
        self.file.sync()
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        if let round @ 1.. = *self.changed_in.get_mut() {
            self.unwatched.add(self.part, round);
        }
    }
}

struct Shard {
    open: LruCache<Part, Arc<Descriptor>, FxBuildHasher>,
    removals: u64,
}

pub struct Descriptors {
    shards: [Mutex<Shard>; SHARDS],
    budget: Arc<Budget>,
    unwatched: Arc<Unwatched>,
}

impl Descriptors {
    pub fn new(unwatched: Arc<Unwatched>) -> Self {
        let budget = Budget::new();
        let each = NonZeroUsize::new(MOST_PER_SHARD.min(budget.cacheable() / SHARDS));
        let each = each.unwrap_or(NonZeroUsize::MIN);
        let shards = std::array::from_fn(|_| {
            Mutex::new(Shard { open: LruCache::with_hasher(each, FxBuildHasher), removals: 0 })
        });
        Self { shards, budget, unwatched }
    }

    /// For a descriptor that is not cached. The caller must hold no other, and no lock.
    pub fn permit(&self) -> Permit {
        self.budget.take()
    }

    /// Runs a call that opens something, and closes the cached files if it lacks a descriptor.
    pub fn shedding<T>(&self, call: impl Fn() -> io::Result<T>) -> io::Result<T> {
        for _ in 0..RETRIES {
            match call() {
                Err(error) if lacks_descriptors(&error) => self.clear(),
                other => return other,
            }
        }
        call()
    }

    pub fn get_or_open(
        &self,
        part: Part,
        open: impl Fn() -> io::Result<Box<dyn DiskFile>>,
    ) -> io::Result<Arc<Descriptor>> {
        let shard = self.shard(part);
        let removals = {
            let mut shard = shard.lock();
            if let Some(descriptor) = shard.open.get(&part) {
                return Ok(descriptor.clone());
            }
            shard.removals
        };
        let descriptor = Arc::new(Descriptor {
            _permit: self.permit(),
            file: self.shedding(open)?,
            name_synced: false.into(),
            part,
            changed_in: 0.into(),
            unwatched: self.unwatched.clone(),
        });
        let _closed_after_unlocking = {
            let mut shard = shard.lock();
            (shard.removals == removals).then(|| shard.open.push(part, descriptor.clone()))
        };
        Ok(descriptor)
    }

    /// To be called after the file was removed.
    pub fn forget(&self, part: Part) {
        let removed = {
            let mut shard = self.shard(part).lock();
            shard.removals += 1;
            shard.open.pop(&part)
        };
        drop(removed);
        self.unwatched.forget(part);
    }

    pub fn close(&self, part: Part) {
        let _closed_after_unlocking = self.shard(part).lock().open.pop(&part);
    }

    pub fn clear(&self) {
        for shard in &self.shards {
            let _closed_after_unlocking: Vec<_> = {
                let mut shard = shard.lock();
                std::iter::from_fn(|| shard.open.pop_lru()).collect()
            };
        }
    }

    fn shard(&self, part: Part) -> &Mutex<Shard> {
        &self.shards[(FxBuildHasher.hash_one(part) >> 16) as usize % SHARDS]
    }
}
