//! Which pending operations make no sense, or would destroy something, without one that the
//! origin has refused. All others go on.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use crate::types::{Action, Name, NodeId, Op, OpId};

/// What the operations found so far leave undone.
#[derive(Default)]
struct Undone {
    names: FxHashSet<(NodeId, Name)>,
    unborn: FxHashSet<NodeId>,
    /// Directories that keep a name.
    occupied: FxHashSet<NodeId>,
    /// Files that do not get a further name, and so must not lose one.
    unlinked: FxHashSet<NodeId>,
    /// Nodes whose cached xattrs are given up.
    xattrs: FxHashSet<NodeId>,
    moves_directory: bool,
}

/// What the origin has refused.
#[derive(Clone, Copy)]
pub enum Cause {
    Op(OpId),
    DataOf(NodeId),
}

/// Those of `ops`, which are in order, that fall with the cause.
pub fn dependents(cause: Cause, mut ops: Vec<Arc<Op>>) -> Vec<Arc<Op>> {
    let mut undone = Undone::default();
    ops.retain(|op| {
        let is_cause = match cause {
            Cause::Op(id) => op.id == id,
            Cause::DataOf(node) => {
                op.node == node && (op.replaces() || op.action.touched().is_some())
            }
        };
        let falls = op.is_deferred && (is_cause || undone.stops(op));
        if falls {
            undone.add(op);
        }
        falls
    });
    ops
}

impl Undone {
    fn stops(&self, op: &Op) -> bool {
        let loser = match op.action {
            Action::Remove { .. } => Some(op.node),
            Action::Rename { other, .. } => other,
            _ => None,
        };
        op.links().iter().any(|link| self.names.contains(&(link.dir, link.name.clone())))
            || op.involved().iter().any(|node| self.unborn.contains(node))
            || loser
                .is_some_and(|node| self.occupied.contains(&node) || self.unlinked.contains(&node))
            || (matches!(op.action, Action::Xattr { .. }) && self.xattrs.contains(&op.node))
            || (self.moves_directory && op.moves_directory())
    }

    fn add(&mut self, op: &Op) {
        self.names.extend(op.links().iter().map(|link| (link.dir, link.name.clone())));
        self.moves_directory |= op.moves_directory();
        match &op.action {
            Action::Make { .. } => self.unborn.insert(op.node),
            Action::Link(_) => self.unlinked.insert(op.node),
            Action::Remove { at, .. } | Action::Rename { from: at, .. } => {
                self.occupied.insert(at.dir)
            }
            Action::Xattr { .. } => self.xattrs.insert(op.node),
            _ => false,
        };
    }
}
