//! Changes to one node that the origin makes before they return.
//!
//! The origin's file is compared with the stamp just before it is changed, since the new stamp
//! would otherwise vouch for someone else's change as well. A burst of writes counts as one change.

use std::sync::Arc;

use derive_new::new;
use rustix::io::Errno;

use super::bursts::Bursts;
use crate::data::DataCache;
use crate::names::{NameCache, Node};
use crate::options::Settings;
use crate::origin::{LockGuard, Origin};
use crate::pending::{Needs, PendingChanges};
use crate::resolver::Resolver;
use crate::stats::Counters;
use crate::types::{Caller, LockKey, LockMode, NodeId, Result, Stat};

#[derive(new)]
#[allow(clippy::too_many_arguments)]
pub struct Direct {
    pub(super) settings: Arc<Settings>,
    pub(super) counters: Arc<Counters>,
    pub(super) data: Arc<DataCache>,
    pub(super) names: Arc<NameCache>,
    pub(super) origin: Arc<Origin>,
    pub(super) resolver: Arc<Resolver>,
    pub(super) pending: Arc<PendingChanges>,
    pub(super) bursts: Arc<Bursts>,
}

/// Sole use of a node on the origin, with its pending work out of the way.
pub(super) struct Changing<'a> {
    pub direct: &'a Direct,
    pub node: &'a Node,
    _guard: LockGuard<'a>,
}

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        let mut state = self.node.write();
        (state.changing, state.unsynced, state.changed) = (false, true, self.direct.names.tick());
    }
}

impl Direct {
    pub(super) fn begin<'a>(
        &'a self,
        caller: &Caller,
        node: &'a Node,
        needs: Needs,
    ) -> Result<Changing<'a>> {
        self.origin.may_ask(caller)?;
        self.pending.flush_log(caller)?;
        loop {
            self.pending.flush(caller, &[node.id], needs)?;
            let guard =
                self.origin.lock(caller, &[(LockKey::Node(node.id), LockMode::Exclusive)])?;
            self.pending.sync_ends();
            let mut state = node.write();
            if needs == Needs::Names
                || state.meta.is_directory()
                || !self.names.has_work(&state.meta)
            {
                state.changing = true;
                return Ok(Changing { direct: self, node, _guard: guard });
            }
        }
    }

    /// Brings the stamp and the times of a node up to date with its writes.
    pub fn end_burst(&self, caller: &Caller, node: &Node) -> Result<()> {
        let _guard = self.origin.lock(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
        self.bursts.try_to_end(node);
        Ok(())
    }
}

impl Changing<'_> {
    /// Drops the cached data unless the origin still has that version. Says whether it had.
    pub fn compare(&self, stat: &Stat) -> Result<bool> {
        let names = &self.direct.names;
        let mut state = self.node.write();
        let is_other = state.meta.stamp.is_some_and(|stamp| !stamp.same_file(stat));
        if (is_other || stat.attr.kind != state.meta.attr.kind) && self.node.id != NodeId::ROOT {
            state.meta.expired = true;
            return Err(Errno::STALE.into());
        }
        if state.is_in_burst {
            let size = state.meta.attr.size;
            names.adopt_change(&mut state, &Ok(*stat), Some(size));
            return Ok(size == stat.attr.size);
        }
        let holds = state.meta.stamp.is_some_and(|stamp| stamp.matches(stat));
        if !holds {
            state.meta.xattrs.expire();
        }
        if !holds && !names.has_unwritten(&state.meta) {
            let known = state.meta.attr;
            state.meta.adopt(stat);
            names.drop_content(&mut state, known);
        }
        Ok(holds)
    }
}
