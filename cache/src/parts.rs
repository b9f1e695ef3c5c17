//! The parts of a running engine. Each owns its state; the procedures that use several of them
//! (reading, writing, changing names, write-back, upkeep) take this whole set.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Instant;

use fcache_policy::HeatTracker;
use parking_lot::Mutex;

use crate::blocks::Blocks;
use crate::caller::Caller;
use crate::capacity::Capacity;
use crate::descriptors::Descriptors;
use crate::error::{Error, Result};
use crate::features::Features;
use crate::gates::{Claims, Gate, Gates, Turn, Use};
use crate::ledger::Ledger;
use crate::lookahead::Walks;
use crate::origin::{self, Origin, Usage, Who};
use crate::pool::Pool;
use crate::revalidate::Listings;
use crate::settings::Settings;
use crate::signal::Bell;
use crate::stats::Counters;
use crate::tree::{Node, NodeId, Tree};
use crate::writeback::{Backlog, Throttle};

pub struct Parts {
    pub settings: Settings,
    pub counters: Arc<Counters>,
    pub ledger: Arc<Ledger>,
    pub blocks: Arc<Blocks>,
    pub capacity: Capacity,
    pub tree: Tree,
    pub origin: Origin,
    pub features: Features,
    pub gates: Gates,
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

/// Counts the changes in flight, so that a stop can tell whether it is clean.
#[derive(Default)]
pub struct Activity {
    stopping: AtomicBool,
    changes: AtomicUsize,
}

pub struct Active<'a>(&'a AtomicUsize);

impl<'a> Active<'a> {
    pub fn count_in(count: &'a AtomicUsize) -> Self {
        count.fetch_add(1, Ordering::SeqCst);
        Self(count)
    }
}

impl Drop for Active<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}

impl Activity {
    pub fn begin(&self) -> Result<Active<'_>> {
        let active = Active::count_in(&self.changes);
        self.running().map(|()| active)
    }

    pub fn running(&self) -> Result<()> {
        if self.stopping.load(Ordering::SeqCst) { Err(Error::Abandoned) } else { Ok(()) }
    }

    pub fn stop(&self) {
        self.stopping.store(true, Ordering::SeqCst);
    }

    pub fn is_idle(&self) -> bool {
        self.changes.load(Ordering::SeqCst) == 0
    }
}

impl Parts {
    pub fn enter(&self, caller: &Caller, claims: &[(Gate, Use)]) -> Result<Turn<'_>> {
        self.gates.enter(&self.origin, caller, claims)
    }

    /// Runs `act` on a node's path on the origin, which stays valid meanwhile.
    pub fn at_path<T>(
        &self,
        caller: &Caller,
        node: &Node,
        act: impl FnOnce(&Path) -> Result<T>,
    ) -> Result<T> {
        let _turn = self.hold_paths(caller, &[node.id], &[])?;
        act(&self.tree.origin_path(node)?)
    }

    /// Keeps the directories at and above `nodes` where they are on the origin, but for those
    /// in `moving`, which the caller gets to itself.
    pub fn hold_paths(
        &self,
        caller: &Caller,
        nodes: &[NodeId],
        moving: &[NodeId],
    ) -> Result<Turn<'_>> {
        loop {
            let above = self.tree.origin_directories(nodes);
            let usage = |dir| if moving.contains(dir) { Use::Sole } else { Use::Shared };
            let claims: Claims = above.iter().map(|dir| (Gate::Path(*dir), usage(dir))).collect();
            let turn = self.enter(caller, &claims)?;
            if self.tree.origin_directories(nodes) == above {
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
            _ => error.at(self.tree.path(node).unwrap_or_else(|| "(a deleted file)".into())),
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
    act: impl Fn(Who) -> origin::Result<T>,
) -> Result<T> {
    match act(first).map_err(Error::from) {
        Err(error) if error.is_denial() => Ok(act(second())?),
        result => result,
    }
}
