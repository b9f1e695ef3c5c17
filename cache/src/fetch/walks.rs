//! What programs have lately done in each directory.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use crate::options::Settings;
use crate::origin::Origin;
use crate::types::{NodeId, VolumeId};

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// What a program did in a directory says nothing after this long.
const MEMORY: Duration = Duration::from_secs(2);

/// Recent activity in one directory.
pub struct Visit {
    last: Instant,
    pub checked_names: u32,
    pub opened_subdirectories: u32,
    pub read_files: u32,
    pub last_read: Option<NodeId>,
    /// Files are being read in it or in a directory just below.
    pub is_being_read: bool,
    pub is_listed_ahead: bool,
    pub is_fetched_ahead: bool,
}

pub struct Walks(Mutex<LruCache<NodeId, Visit>>);

impl Default for Walks {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED)))
    }
}

impl Walks {
    pub fn visit<T>(&self, dir: NodeId, note: impl FnOnce(&mut Visit) -> T) -> T {
        let fresh = || Visit {
            last: Instant::now(),
            checked_names: 0,
            opened_subdirectories: 0,
            read_files: 0,
            last_read: None,
            is_being_read: false,
            is_listed_ahead: false,
            is_fetched_ahead: false,
        };
        let mut visits = self.0.lock();
        let visit = visits.get_or_insert_mut(dir, fresh);
        if visit.last.elapsed() > MEMORY {
            *visit = fresh();
        }
        visit.last = Instant::now();
        note(visit)
    }
}

/// Directories up to this size hold about a thousand names.
pub const SMALL_DIRECTORY: u64 = 32 << 10;

/// Whether it is a good time to ask the origin for more than is needed.
pub fn may_run_ahead(settings: &Settings, origin: &Origin, volume: VolumeId) -> bool {
    settings.get().readahead > 0
        && !origin.is_offline(volume)
        && origin.silent_for(volume).is_zero()
}
