//! How a node that the journal tracks differs from the origin's. Only `pending/` changes this.

use fcache_store::Position;
use serde::{Deserialize, Serialize};

use super::attr::Time;
use super::credentials::Credentials;
use super::name::Links;
use super::stamp::Stamp;
use super::stat::Stat;

/// A further user who writes to a file waits until the origin has what these wrote.
pub const MOST_WRITERS: usize = 8;

/// How a tracked node differs from the origin's, its data aside.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pending {
    /// Where the origin has the node now.
    pub origin_names: Links,
    pub unsent: Unsent,
    /// Those whose bytes the origin lacks, all of whom it must let write.
    pub writers: Vec<Credentials>,
    /// Who made the last change that dates it.
    pub dated_by: Option<Credentials>,
    /// Who set the unsent mode.
    pub mode_by: Option<Credentials>,
    /// Who set the unsent times, unless they only date a change.
    pub times_by: Option<Credentials>,
    /// Its owner wrote to it through a handle from before it became read-only.
    pub overrides_mode: bool,
    /// Someone else has changed the rights to this directory while work below it was pending.
    pub has_new_rights: bool,
    pub writeback: WritebackState,
    /// Pending operations that involve the node.
    #[serde(skip)]
    pub ops: u32,
    /// Those among them that put it in another file's place, and so need its data.
    #[serde(skip)]
    pub replacing: u32,
    /// Those among them that change who has access, and the user who made the last.
    #[serde(skip)]
    pub rights_ops: (u32, u32),
    /// The origin may have done its next rename, or its creation, without our knowing. Until
    /// that is known, its path must not be used and the operation must not be cancelled.
    #[serde(skip)]
    pub maybe_done: bool,
    /// The oldest journal entry that recovery needs for it.
    #[serde(skip)]
    pub logged_at: Position,
}

impl Pending {
    /// The users whose changes to the node's data, times or rights the origin lacks.
    pub fn changed_by(&self) -> impl Iterator<Item = u32> {
        let times_by = self.times_by.iter().filter(|_| self.unsent.times);
        self.writers.iter().chain(times_by).map(|who| who.uid).chain(self.rights_changed_by())
    }

    /// The users whose changes to the node's mode, owner or ACL the origin lacks.
    pub fn rights_changed_by(&self) -> impl Iterator<Item = u32> {
        let mode_by = self.mode_by.as_ref().filter(|_| self.unsent.mode).map(|who| who.uid);
        mode_by.into_iter().chain((self.rights_ops.0 > 0).then_some(self.rights_ops.1))
    }
}

/// Attributes that travel with write-back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unsent {
    pub mode: bool,
    pub times: bool,
}

impl Unsent {
    pub fn any(self) -> bool {
        self.mode || self.times
    }
}

/// Why the origin's file may differ from the stamp with nobody else at work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum WritebackState {
    #[default]
    Idle,
    /// We made or changed it, and the origin has not synced that.
    Unsynced,
    /// The same, and there has been a power cut since, which may have undone it.
    MaybeUndone,
    InProgress(PassBounds),
}

/// What a write-back pass may have made of the origin's file, if it was interrupted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PassBounds {
    pub began: Time,
    pub least_size: u64,
    pub most_size: u64,
    /// It began on a file that was itself unsynced.
    pub unsynced: bool,
    /// The mtime that it ends by setting. Format 1 did not record this.
    pub mtime: Option<Time>,
}

impl WritebackState {
    /// Whether our own work can have turned the file of `stamp` into `found`.
    pub fn explains(self, stamp: &Stamp, found: &Stat) -> bool {
        const LONGEST_PASS_SECS: i64 = 3600;
        const COARSEST_TIME_SECS: i64 = 2;
        const MOST_CLOCK_SKEW_SECS: i64 = 300;
        let (stable_identity, found) = (found.is_stable, &found.attr);
        // Undoing only takes a file back in time; anyone's change would have a later ctime.
        // Origins without identities have no ctime either, and give the mtime in its place.
        let is_undone = found.ctime <= stamp.ctime && (stable_identity || found.size == 0);
        let Self::InProgress(pass) = self else { return self == Self::MaybeUndone && is_undone };
        let (mtime, began) = (found.mtime.secs, pass.began.secs);
        let is_near = |time: Time| time.secs.abs_diff(mtime) <= COARSEST_TIME_SECS.unsigned_abs();
        // A write dates the file by the origin's clock. A restored file has an older mtime.
        let is_recent = match stable_identity {
            true => is_near(found.ctime) || mtime >= began - COARSEST_TIME_SECS,
            false => mtime >= began - MOST_CLOCK_SKEW_SECS,
        };
        let is_written =
            (is_recent || pass.mtime.is_none()) && mtime <= began.saturating_add(LONGEST_PASS_SECS);
        let is_dated = found.mtime == stamp.mtime
            || pass.mtime.is_some_and(|own| {
                // An origin with coarser times has rounded it.
                own == found.mtime || ({ found.mtime.nanos }.is_multiple_of(100) && is_near(own))
            });
        (pass.least_size..=pass.most_size).contains(&found.size)
            && (is_written || is_dated || (pass.unsynced && is_undone))
    }
}
