//! A bounded cache of open data files.
//!
//! No lock is held while a file is opened or closed. A descriptor that was opened while a file
//! of its shard was removed is used once and not kept, since it may be the removed file's.

use super::part::Part;
use crate::disk::DiskFile;
use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;
use std::hash::BuildHasher;
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

const SHARDS: usize = 8;
const PER_SHARD: NonZeroUsize = NonZeroUsize::new(32).unwrap();

pub struct Descriptor {
    pub file: Box<dyn DiskFile>,
    /// The names that lead to the file are known to be durable.
    pub name_synced: AtomicBool,
}

struct Shard {
    open: LruCache<Part, Arc<Descriptor>, FxBuildHasher>,
    removals: u64,
}

pub struct Descriptors([Mutex<Shard>; SHARDS]);

impl Descriptors {
    pub fn new() -> Self {
        Self(std::array::from_fn(|_| {
            Mutex::new(Shard { open: LruCache::with_hasher(PER_SHARD, FxBuildHasher), removals: 0 })
        }))
    }

    pub fn get_or_open(
        &self,
        part: Part,
        open: impl FnOnce() -> io::Result<Box<dyn DiskFile>>,
    ) -> io::Result<Arc<Descriptor>> {
        let shard = self.shard(part);
        let removals = {
            let mut shard = shard.lock();
            if let Some(descriptor) = shard.open.get(&part) {
                return Ok(descriptor.clone());
            }
            shard.removals
        };
        let descriptor = Arc::new(Descriptor { file: open()?, name_synced: false.into() });
        let _closed_after_unlocking = {
            let mut shard = shard.lock();
            (shard.removals == removals).then(|| shard.open.push(part, descriptor.clone()))
        };
        Ok(descriptor)
    }

    /// To be called after the file was removed.
    pub fn forget(&self, part: Part) {
        let _closed_after_unlocking = {
            let mut shard = self.shard(part).lock();
            shard.removals += 1;
            shard.open.pop(&part)
        };
    }

    pub fn clear(&self) {
        self.0.iter().for_each(|shard| shard.lock().open.clear());
    }

    fn shard(&self, part: Part) -> &Mutex<Shard> {
        &self.0[(FxBuildHasher.hash_one(part) >> 16) as usize % SHARDS]
    }
}
