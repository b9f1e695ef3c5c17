//! The tasks of the queue, and the line in which they wait.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::graph::Graph;
use crate::types::{Error, NodeId, Op, OpId};

/// A writer that waits for room says so again more often than this.
pub const BACKPRESSURE_LASTS: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Task {
    Op(OpId),
    Node(NodeId),
}

/// What must have reached the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Needs {
    /// The pending operations.
    Names,
    /// Data and attributes too.
    Everything,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Status {
    /// Waits for operations.
    Blocked,
    Ready,
    Running,
    Resting(Instant),
}

pub struct Item {
    /// When the oldest work in it arose.
    pub since: Instant,
    /// Someone is waiting for all work from before this.
    pub wanted: Option<Instant>,
    pub status: Status,
    pub has_data: bool,
    /// It is running, but its node has been left with nothing to send.
    pub is_void: bool,
    /// When the current lap over the file began.
    pub lap: Instant,
    pub failures: u32,
    pub failure: Option<(Instant, Error)>,
}

impl Item {
    /// `None` comes before any age.
    pub fn rank(&self) -> Option<Instant> {
        Some(self.since).filter(|since| self.wanted.is_none_or(|wanted| wanted < *since))
    }
}

pub struct Tasks {
    pub graph: Graph,
    pub items: FxHashMap<Task, Item>,
    pub ready: BTreeSet<(Option<Instant>, Task)>,
    pub resting: BTreeSet<(Instant, Task)>,
    pub running: usize,
    pub last_success: Instant,
    /// Since when writers have waited for room with no task succeeding, and when one last did.
    pub backpressure: Option<(Instant, Instant)>,
    /// The position of the latest operation.
    pub newest: fcache_store::Position,
    /// A barrier follows every operation, both in line and in the journal.
    pub is_fenced: bool,
    /// Operations that may have a refusal.
    pub refused: BTreeSet<OpId>,
    pub is_suspended: bool,
}

impl Tasks {
    /// Changes an item, keeping the queues in step.
    pub fn update(&mut self, task: Task, change: impl FnOnce(&mut Item)) {
        let Some(item) = self.items.get_mut(&task) else { return };
        match item.status {
            Status::Ready => drop(self.ready.remove(&(item.rank(), task))),
            Status::Resting(until) => drop(self.resting.remove(&(until, task))),
            Status::Running => self.running -= 1,
            Status::Blocked => {}
        }
        change(item);
        match item.status {
            Status::Ready => drop(self.ready.insert((item.rank(), task))),
            Status::Resting(until) => drop(self.resting.insert((until, task))),
            Status::Running => self.running += 1,
            Status::Blocked => {}
        }
    }

    pub fn set_status(&mut self, task: Task, status: Status) {
        self.update(task, |item| item.status = status);
    }

    pub fn insert(&mut self, task: Task, status: Status, has_data: bool) {
        let now = Instant::now();
        self.items.insert(
            task,
            Item {
                since: now,
                wanted: None,
                status: Status::Blocked,
                has_data,
                is_void: false,
                lap: now,
                failures: 0,
                failure: None,
            },
        );
        self.set_status(task, status);
    }

    pub fn remove(&mut self, task: Task) {
        self.set_status(task, Status::Blocked);
        self.items.remove(&task);
    }

    /// Removes a node's task, or voids it if it is running. True if it is gone.
    pub fn discharge(&mut self, node: NodeId) -> bool {
        let task = Task::Node(node);
        let Some(item) = self.items.get_mut(&task) else { return false };
        item.is_void = true;
        let is_idle = item.status != Status::Running;
        if is_idle {
            self.remove(task);
        }
        is_idle
    }

    /// The tasks that stand for something that the origin lacks.
    pub fn pending(&self) -> impl Iterator<Item = (&Task, &Item)> {
        self.items.iter().filter(|(_, item)| !item.is_void)
    }

    pub fn unblock(&mut self, task: Task) {
        if self.items.get(&task).is_some_and(|item| item.status == Status::Blocked) {
            self.set_status(task, Status::Ready);
        }
    }

    pub fn unblock_nodes(&mut self, op: &Op) {
        for node in op.involved() {
            if !self.graph.involves(node) {
                self.unblock(Task::Node(node));
            }
        }
    }

    pub fn finish_op(&mut self, id: OpId) {
        let mut finished = vec![id];
        while let Some(id) = finished.pop() {
            self.remove(Task::Op(id));
            let Some((op, freed)) = self.graph.remove(id) else { continue };
            self.unblock_nodes(&op);
            for later in freed {
                if self.graph.ops[&later].cancelled {
                    finished.push(later)
                } else {
                    self.unblock(Task::Op(later))
                }
            }
        }
    }

    pub fn cancel(&mut self, ops: &[Arc<Op>]) {
        for op in ops {
            self.graph.cancel(op.id);
            self.unblock_nodes(op);
        }
        for op in ops {
            if self.graph.ops.get(&op.id).is_some_and(|queued| queued.after.is_empty()) {
                self.finish_op(op.id);
            }
        }
    }

    pub fn is_running(&self, op: &Op) -> bool {
        self.items.get(&Task::Op(op.id)).is_some_and(|item| item.status == Status::Running)
    }

    pub fn succeed(&mut self) {
        self.last_success = Instant::now();
        self.backpressure = self.backpressure.map(|(_, last)| (self.last_success, last));
    }

    pub fn has_backpressure(&self) -> bool {
        self.backpressure.is_some_and(|(_, last)| last.elapsed() < BACKPRESSURE_LASTS)
    }

    /// Makes tasks due at once, with the operations that they wait for, and returns them all.
    pub fn want(
        &mut self,
        nodes: &[NodeId],
        ops: Vec<OpId>,
        needs: Needs,
        moment: Instant,
    ) -> Vec<Task> {
        let involving =
            nodes.iter().flat_map(|node| self.graph.involving(*node)).map(|queued| queued.op.id);
        let ops = self.graph.closure(involving.chain(ops)).into_iter().map(Task::Op);
        let nodes =
            nodes.iter().filter(|_| needs == Needs::Everything).map(|node| Task::Node(*node));
        let tasks: Vec<Task> =
            ops.chain(nodes).filter(|task| self.items.contains_key(task)).collect();
        for task in &tasks {
            self.update(*task, |item| {
                if matches!(item.status, Status::Resting(_)) && item.wanted < Some(moment) {
                    item.status = Status::Ready;
                }
                item.wanted = item.wanted.max(Some(moment));
            });
        }
        tasks
    }

    pub fn node_of(&self, task: Task) -> NodeId {
        match task {
            Task::Node(node) => node,
            Task::Op(id) => self.graph.ops.get(&id).map_or(NodeId::ROOT, |queued| queued.op.node),
        }
    }

    /// Whether a task still holds work from before `moment`.
    pub fn is_pending(&self, task: Task, moment: Instant) -> bool {
        let Some(item) = self.items.get(&task) else { return false };
        let Task::Node(node) = task else { return true };
        // Times that later operations will change again are not worth waiting for.
        let is_newer = |id| self.items.get(&Task::Op(id)).is_some_and(|op| op.since > moment);
        let first = self.graph.involving(node).next();
        item.since <= moment
            && (item.has_data || !first.is_some_and(|queued| is_newer(queued.op.id)))
    }
}
