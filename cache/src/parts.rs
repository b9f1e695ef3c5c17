//! The parts of a running engine. Each owns its state; the procedures that use several of them
//! (reading, writing, changing names, write-back, upkeep) take this whole set.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use fcache_policy::HeatTracker;
use parking_lot::Mutex;

use crate::capacity::Capacity;
use crate::data::DataCache;
use crate::descriptors::Descriptors;
use crate::journal::Journal;
use crate::lookahead::Walks;
use crate::names::{NameCache, Node};
use crate::options::Settings;
use crate::origin::{Features, LockGuard, Locks, Origin, OriginError, Throttle, Usage, Who};
use crate::revalidate::Listings;
use crate::stats::Counters;
use crate::threads::{Activity, Bell, Pool};
use crate::types::{Caller, Error, LockKey, LockMode, LockSet, NodeId, Result};
use crate::writeback::Backlog;

pub struct Parts {
    pub settings: Settings,
    pub counters: Arc<Counters>,
    pub journal: Arc<Journal>,
    pub data: Arc<DataCache>,
    pub capacity: Capacity,
    pub names: NameCache,
    pub origin: Origin,
    pub features: Features,
    pub gates: Locks,
    pub descriptors: Descriptors,
    pub listings: Listings,
    pub walks: Walks,
    pub backlog: Backlog,
    pub throttle: Throttle,
    pub heat: HeatTracker,
    /// The origin's space when it last said.
    pub usage: Mutex<Option<Usage>>,
    /// Runs what a caller is waiting for.
    pub errands: Pool,
    pub prefetchers: Pool,
    pub keeper: Bell,
    pub committer: Bell,
    pub activity: Activity,
    pub started: Instant,
}

impl Parts {
    pub fn enter(&self, caller: &Caller, locks: &[(LockKey, LockMode)]) -> Result<LockGuard<'_>> {
        self.gates.enter(&self.origin, caller, locks)
    }

    /// Runs `act` on a node's path on the origin, which stays valid meanwhile.
    pub fn at_path<T>(
        &self,
        caller: &Caller,
        node: &Node,
        act: impl FnOnce(&Path) -> Result<T>,
    ) -> Result<T> {
        let _guard = self.hold_paths(caller, &[node.id], &[])?;
        act(&self.names.origin_path(node)?)
    }

    /// Keeps the directories at and above `nodes` where they are on the origin, but for those
    /// in `moving`, which the caller gets to itself.
    pub fn hold_paths(
        &self,
        caller: &Caller,
        nodes: &[NodeId],
        moving: &[NodeId],
    ) -> Result<LockGuard<'_>> {
        loop {
            let above = self.names.origin_directories(nodes);
            let usage =
                |dir| if moving.contains(dir) { LockMode::Exclusive } else { LockMode::Shared };
            let locks: LockSet =
                above.iter().map(|dir| (LockKey::Path(*dir), usage(dir))).collect();
            let turn = self.enter(caller, &locks)?;
            if self.names.origin_directories(nodes) == above {
                return Ok(turn);
            }
        }
    }

    /// Fails unless the caller can wait for an origin that is there.
    pub fn may_ask(&self, caller: &Caller) -> Result<()> {
        if self.origin.is_offline() { Err(Error::Offline) } else { caller.may_wait() }
    }

    /// Names the file in an error.
    pub fn locate(&self, error: Error, node: &Node) -> Error {
        match error {
            Error::At { .. } | Error::WouldWait => error,
            _ => error.at(self.names.path(node).unwrap_or_else(|| "(a deleted file)".into())),
        }
    }

    pub fn now_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }
}

/// Tries `act` as one identity and, if the origin denies that, as another. The kernel has already
/// checked the caller's right; this only finds an identity that the origin lets through.
pub fn as_either<'a, T>(
    first: Who,
    second: impl FnOnce() -> Who<'a>,
    act: impl Fn(Who) -> std::result::Result<T, OriginError>,
) -> Result<T> {
    match act(first).map_err(Error::from) {
        Err(error) if error.is_denial() => Ok(act(second())?),
        result => result,
    }
}
