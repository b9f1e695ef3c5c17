//! The component that writes nodes' data and unsent attributes back.

use std::sync::Arc;

use derive_new::new;

use crate::data::DataCache;
use crate::names::{NameCache, Node};
use crate::options::Settings;
use crate::origin::{LockGuard, Origin};
use crate::pending::{Cause, PendingChanges};
use crate::resolver::Resolver;
use crate::stats::Counters;
use crate::threads::Activity;
use crate::types::{Caller, Credentials, Error, LockKey, LockMode, LockSet, NodeId, Result};

const MOST_PASS_BYTES: u64 = 64 << 20;

#[derive(new)]
#[allow(clippy::too_many_arguments)]
pub struct Sender {
    pub(super) settings: Arc<Settings>,
    pub(super) counters: Arc<Counters>,
    pub(super) activity: Arc<Activity>,
    pub(super) data: Arc<DataCache>,
    pub(super) names: Arc<NameCache>,
    pub(super) origin: Arc<Origin>,
    pub(super) resolver: Arc<Resolver>,
    pub(super) pending: Arc<PendingChanges>,
}

impl Sender {
    /// A small cache gets room back in small steps.
    pub(super) fn pass_bytes(&self) -> u64 {
        let rate = self.settings.get().migration_threshold;
        (self.data.sets().capacity() / 8)
            .min(if rate == 0 { u64::MAX } else { rate })
            .clamp(256 << 10, MOST_PASS_BYTES)
    }

    /// Keeps changes on the origin, and other passes, away from a node.
    pub(super) fn lock(&self, id: NodeId) -> Result<LockGuard<'_>> {
        let stamp = self.names.get(id).ok().and_then(|node| node.read().meta.stamp);
        let inode = stamp
            .filter(|_| !self.origin.is_one_volume())
            .map(|stamp| LockKey::Inode(stamp.identity ^ stamp.handle));
        let sole =
            inode.into_iter().chain([LockKey::Sending(id)]).map(|key| (key, LockMode::Exclusive));
        self.origin.lock(
            &Caller::daemon(),
            &sole.chain([(LockKey::Node(id), LockMode::Shared)]).collect::<LockSet>(),
        )
    }

    /// Has a file whose first name someone else took go by another, if one still leads to it.
    pub(super) fn prefer_surviving_name(&self, node: &Node, who: &Credentials) -> Result<bool> {
        let names = node.read().meta.origin_names().clone();
        for (index, link) in names.iter().enumerate().filter(|_| names.len() > 1) {
            let stat = self.resolver.stat_link(&Caller::daemon(), who, link);
            let mut state = node.write();
            match stat {
                Ok(Some(stat)) if state.meta.is_ours(&stat) => {
                    state.meta.prefer_name(link);
                    // What was opened by the name that is lost may be someone else's file.
                    state.version = state.version.wrapping_add(u32::from(index > 0));
                    self.names.save(&mut state);
                    return Ok(index > 0);
                }
                Err(Error::Offline) => return Err(Error::Offline),
                _ => {}
            }
        }
        Ok(false)
    }

    /// Counts a failure, and logs it ever more rarely while it repeats.
    pub(super) fn report(&self, node: NodeId, error: &Error, failures: u32) {
        if matches!(error, Error::Abandoned) {
            return;
        }
        self.counters.writeback_errors.add(1);
        if failures.is_power_of_two() {
            let error = self
                .names
                .get(node)
                .map_or(error.clone(), |node| self.names.locate(error.clone(), &node));
            let effect = match self.settings.is_ordered() {
                true => "the log is stopped until it succeeds",
                false => "it is kept and tried again",
            };
            tracing::warn!("write-back failed: {error}; {effect}");
        }
    }

    /// Rejects what the origin has refused for good.
    pub(super) fn reject(&self, cause: Cause, error: &Error) -> Result<()> {
        self.counters.writeback_errors.add(1);
        self.pending.reject(cause, error.errno())
    }
}
