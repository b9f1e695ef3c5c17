//! Which version of an origin file the cache holds.

use serde::{Deserialize, Serialize};

use super::abilities::VolumeId;
use super::attr::Time;
use super::stat::{FileFlags, Stat};

/// The version of the origin's file that the cached data belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub size: u64,
    pub mtime: Time,
    pub ctime: Time,
    /// 0 matches any.
    pub identity: u64,
    /// 0 matches any.
    pub handle: u64,
    pub volume: VolumeId,
    pub flags: FileFlags,
}

impl Stamp {
    pub fn of(stat: &Stat) -> Self {
        Self {
            size: stat.attr.size,
            mtime: stat.attr.mtime,
            ctime: stat.attr.ctime,
            identity: stat.identity,
            handle: stat.handle,
            volume: stat.volume,
            flags: stat.flags,
        }
    }

    /// Has it stand for whichever file is at its name.
    pub fn forget_identity(&mut self) {
        (self.identity, self.handle, self.volume) = (0, 0, VolumeId::UNKNOWN);
    }

    /// Equal for all names of one file.
    pub fn file_key(&self) -> u64 {
        self.identity ^ self.handle ^ self.volume.0
    }

    pub fn same_data(&self, stat: &Stat) -> bool {
        self.size == stat.attr.size && self.mtime == stat.attr.mtime
    }

    /// False only if `stat` is known to be of another file.
    pub fn same_file(&self, stat: &Stat) -> bool {
        let same_inode = self.identity == stat.identity
            || (self.handle == 0 && self.identity == stat.inode_identity);
        // A server may hand out new handles, as when its export is set up again.
        let same_handle = self.handle == stat.handle
            || self.handle == 0
            || stat.handle == 0
            || (!stat.is_local && self.same_data(stat));
        self.volume.may_be(stat.volume) && (!self.can_tell(stat) || (same_inode && same_handle))
    }

    /// Whether another file would show as one.
    pub fn can_tell(&self, stat: &Stat) -> bool {
        stat.is_stable && self.identity != 0 && stat.identity != 0
    }

    pub fn matches(&self, stat: &Stat) -> bool {
        self.same_data(stat) && self.ctime == stat.attr.ctime && self.same_file(stat)
    }

    pub fn has_whole_seconds(&self) -> bool {
        self.mtime.nanos == 0 && self.ctime.nanos == 0
    }

    /// On an origin with whole-second times, another change could still leave this stamp.
    pub fn is_racy(&self) -> bool {
        let (now, ctime) = (Time::now(), self.ctime);
        let age_ms = now
            .secs
            .saturating_sub(ctime.secs)
            .saturating_mul(1000)
            .saturating_add(i64::from(now.nanos / 1_000_000));
        self.has_whole_seconds() && (-2000..1100).contains(&age_ms)
    }
}
