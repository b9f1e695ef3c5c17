//! Which pending operations wait for which.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fcache_store::Position;
use rustc_hash::FxHashMap;

use crate::journal::Allowance;
use crate::types::{LockKey, LockMode, LockSet, NodeId, Op, OpId};

pub struct Queued {
    pub op: Arc<Op>,
    /// Does nothing any more, but keeps the order between its neighbours.
    pub cancelled: bool,
    /// At or before its record; exactly at it for a write.
    pub logged_at: Position,
    pub after: BTreeSet<OpId>,
    pub before: Vec<OpId>,
    /// Under `journal=data`: the origin refuses it, with this errno.
    pub refusal: Option<i32>,
    allowance: Option<Allowance>,
    locks: LockSet,
}

#[derive(Default)]
struct Holders {
    sole: Option<OpId>,
    /// Those since `sole`.
    shared: BTreeSet<OpId>,
}

#[derive(Default)]
pub struct Graph {
    pub ops: BTreeMap<OpId, Queued>,
    holders: FxHashMap<LockKey, Holders>,
    involving: FxHashMap<NodeId, BTreeSet<OpId>>,
}

impl Graph {
    /// Adds an operation behind those whose locks exclude its own. True if it waits for none.
    pub fn add(
        &mut self,
        op: Arc<Op>,
        logged_at: Position,
        locks: LockSet,
        allowance: Allowance,
    ) -> bool {
        let (id, mut after) = (op.id, BTreeSet::new());
        for (key, usage) in &locks {
            let holders = self.holders.entry(*key).or_default();
            after.extend(holders.sole);
            match usage {
                LockMode::Shared => drop(holders.shared.insert(id)),
                LockMode::Exclusive => {
                    after.append(&mut holders.shared);
                    holders.sole = Some(id);
                }
            }
        }
        after.remove(&id);
        for earlier in &after {
            self.ops.get_mut(earlier).into_iter().for_each(|earlier| earlier.before.push(id));
        }
        for node in op.involved() {
            self.involving.entry(node).or_default().insert(id);
        }
        let is_free = after.is_empty();
        self.ops.insert(
            id,
            Queued {
                op,
                cancelled: false,
                logged_at,
                after,
                before: Vec::new(),
                refusal: None,
                allowance: Some(allowance),
                locks,
            },
        );
        is_free
    }

    /// Removes an operation, and returns it with those that now wait for nothing.
    pub fn remove(&mut self, id: OpId) -> Option<(Arc<Op>, Vec<OpId>)> {
        self.cancel(id);
        let Queued { op, locks, mut before, .. } = self.ops.remove(&id)?;
        for (key, _) in locks {
            let Some(holders) = self.holders.get_mut(&key) else { continue };
            holders.shared.remove(&id);
            holders.sole.take_if(|sole| *sole == id);
            if holders.sole.is_none() && holders.shared.is_empty() {
                self.holders.remove(&key);
            }
        }
        before.retain(|later| {
            self.ops
                .get_mut(later)
                .is_some_and(|later| later.after.remove(&id) && later.after.is_empty())
        });
        Some((op, before))
    }

    pub fn cancel(&mut self, id: OpId) {
        let Some(queued) = self.ops.get_mut(&id) else { return };
        (queued.cancelled, queued.refusal, queued.allowance) = (true, None, None);
        for node in queued.op.involved() {
            if self.involving.get_mut(&node).is_some_and(|ops| ops.remove(&id) && ops.is_empty()) {
                self.involving.remove(&node);
            }
        }
    }

    pub fn involving(&self, node: NodeId) -> impl Iterator<Item = &Queued> {
        self.involving.get(&node).into_iter().flatten().filter_map(|id| self.ops.get(id))
    }

    pub fn involves(&self, node: NodeId) -> bool {
        self.involving.contains_key(&node)
    }

    /// The operations and all that they wait for.
    pub fn closure(&self, ids: impl IntoIterator<Item = OpId>) -> BTreeSet<OpId> {
        let (mut open, mut all): (Vec<_>, _) = (ids.into_iter().collect(), BTreeSet::new());
        while let Some(id) = open.pop() {
            if let Some(queued) = self.ops.get(&id).filter(|_| all.insert(id)) {
                open.extend(&queued.after);
            }
        }
        all
    }
}
