//! Reaching a node by its path.

use std::sync::Arc;

use derive_new::new;

use super::closes::Closes;
use super::descriptors::Descriptors;
use crate::names::{NameCache, Node};
use crate::origin::{LockGuard, Origin, Target};
use crate::types::{
    Caller, Credentials, Link, LockKey, LockMode, LockSet, NodeId, Opening, OriginPath, Result,
    Stat,
};

#[derive(new)]
pub struct Resolver {
    pub(super) names: Arc<NameCache>,
    pub(super) origin: Arc<Origin>,
    #[new(default)]
    pub(super) descriptors: Descriptors,
    #[new(default)]
    closes: Arc<Closes>,
}

impl Resolver {
    pub fn descriptors(&self) -> &Descriptors {
        &self.descriptors
    }

    pub fn closes(&self) -> &Arc<Closes> {
        &self.closes
    }

    /// Runs `act` on a node's path on the origin, which stays valid meanwhile.
    pub fn at_path<T>(
        &self,
        caller: &Caller,
        who: &Credentials,
        node: &Node,
        act: impl FnOnce(&OriginPath) -> Result<T>,
    ) -> Result<T> {
        let _guard = self.hold_paths(caller, &[node.id], &[])?;
        act(&self.names.origin_path(node, who)?)
    }

    /// What the origin has under a name that a node is known by, if anything.
    pub fn stat_link(
        &self,
        caller: &Caller,
        who: &Credentials,
        link: &Link,
    ) -> Result<Option<Stat>> {
        let _guard = self.hold_paths(caller, &[link.dir], &[])?;
        let path = self.names.origin_path_by(link, who);
        unless_absent(path.and_then(|path| Ok(self.origin.stat(Target::Path(&path), who)?)))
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
            let mode =
                |dir| if moving.contains(dir) { LockMode::Exclusive } else { LockMode::Shared };
            let locks: LockSet = above.iter().map(|dir| (LockKey::Path(*dir), mode(dir))).collect();
            let guard = self.origin.lock(caller, &locks)?;
            if self.names.origin_directories(nodes) == above {
                return Ok(guard);
            }
        }
    }

    /// After we changed a file: sshfs caches attributes by name, and would go on reporting the old
    /// ones for the file's other names. Opening each makes it ask again.
    pub fn refresh_other_names(&self, node: &Node, who: &Credentials) {
        let others = node.read().meta.origin_names().iter().skip(1).cloned().collect::<Vec<_>>();
        let is_stable = || self.origin.traits(self.names.volume_of(node)).stable_identity;
        for link in others.iter().filter(|_| !is_stable()) {
            // At worst the names are taken for separate files, as sshfs itself shows them.
            if let Ok(path) = self.names.origin_path_by(link, who) {
                let _ =
                    self.origin.open(&path, Opening::Read, who).and_then(|file| file.stamp(true));
            }
        }
    }
}

/// Turns the origin's word that a name does not exist into `None`.
pub fn unless_absent<T>(answer: Result<T>) -> Result<Option<T>> {
    answer.map(Some).or_else(|error| if error.is_absence() { Ok(None) } else { Err(error) })
}
