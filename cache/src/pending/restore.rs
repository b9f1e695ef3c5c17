//! Taking up at mount what recovery found.

use rustc_hash::FxHashSet;

use super::changes::PendingChanges;
use super::effects;
use super::recovery::Recovered;
use crate::types::{Action, Meta, Op};

impl PendingChanges {
    /// Fills the name cache and the queue. The data cache is loaded. Returns the operations of
    /// unknown outcome that stand in the way of callers.
    pub fn restore(&self, root: Meta, state: Recovered) -> Vec<Op> {
        let Recovered { nodes, ops, rejections, refusals, .. } = state;
        let deferred = ops.values().filter(|(op, _)| op.is_deferred);
        let changing: Vec<_> = deferred.flat_map(|(op, _)| op.links()).cloned().collect();
        self.names.graft(root, nodes.into_values().collect(), &changing);

        let xattr_ops = ops.values().filter(|(op, _)| matches!(op.action, Action::Xattr { .. }));
        let with_xattr_ops: FxHashSet<_> = xattr_ops.map(|(op, _)| op.node).collect();
        let (is_ordered, mut unknown) = (self.settings.is_ordered(), Vec::new());
        let mut ops: Vec<_> = ops.into_values().collect();
        if is_ordered {
            // Concurrent callers may have logged in another order than they took their ids.
            ops.sort_by_key(|(_, at)| *at);
        }
        for (op, at) in ops {
            let (mut change, involved) = (self.names.change(), effects::involved(&self.names, &op));
            effects::hold(&mut change, &op, &involved);
            let allowance = self.allowance_for(&op, change.record_bytes(&involved));
            let is_first = self.queue.push(op.clone(), at, is_ordered && op.is_deferred, allowance);
            if let Some(errno) = refusals.get(&op.id) {
                self.queue.set_refusal(op.id, *errno);
                self.rejections.note_stop(op.node, *errno);
            }
            if is_first {
                effects::set_maybe_done(&mut change, &op, &involved, true);
                if matches!(op.action, Action::Rename { .. }) || !op.is_deferred {
                    unknown.push(op);
                }
            }
        }
        for node in self.names.tracked() {
            let meta = &mut node.write().meta;
            // An xattr that went straight to the origin may be younger than the node's record.
            if meta.stamp.is_some() && !with_xattr_ops.contains(&meta.id) {
                meta.xattrs.expire();
            }
            if self.has_own_work(meta) {
                self.queue.add(node.id, self.names.has_unwritten(meta));
            }
            if !self.names.has_unwritten(meta) {
                meta.pending.get_or_insert_default().writers.clear();
            }
            self.data.get(meta.content).inspect(|file| self.data.set_pinned(file, meta.pinned));
        }
        let tail = self.journal.store().journal.tail();
        rejections.into_values().for_each(|rejection| self.insert_rejection(rejection, tail));
        unknown
    }
}
