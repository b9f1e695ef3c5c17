//! Which version of an origin file the cache holds.

use serde::{Deserialize, Serialize};

use super::attr::Time;
use super::stat::Stat;

/// The version of the origin's file that the cached data belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub size: u64,
    pub mtime: Time,
    pub ctime: Time,
    /// 0 matches any.
    pub identity: u64,
}

impl Stamp {
    pub fn of(stat: &Stat) -> Self {
        Self {
            size: stat.attr.size,
            mtime: stat.attr.mtime,
            ctime: stat.attr.ctime,
            identity: stat.identity,
        }
    }

    pub fn same_data(&self, stat: &Stat) -> bool {
        self.size == stat.attr.size && self.mtime == stat.attr.mtime
    }

    pub fn same_file(&self, stat: &Stat, stable_identity: bool) -> bool {
        !stable_identity || self.identity == 0 || self.identity == stat.identity
    }

    pub fn matches(&self, stat: &Stat, stable_identity: bool) -> bool {
        self.same_data(stat)
            && self.ctime == stat.attr.ctime
            && self.same_file(stat, stable_identity)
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
