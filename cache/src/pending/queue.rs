//! All work that the origin lacks, and when each piece is due.
//!
//! Its lock is taken after a node's, and only the journal's is taken under it.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use fcache_store::Position;
use parking_lot::{Condvar, Mutex, MutexGuard};
use rustc_hash::FxHashMap;

use super::graph::Graph;
use super::tasks::{BACKPRESSURE_LASTS, Status, Task, Tasks};
use crate::journal::Allowance;
use crate::types::{Action, Error, LockKey, LockMode, LockSet, NodeId, Op, OpId};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY_IN_OUTAGE: Duration = Duration::from_secs(4);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

/// An operation, and where the journal has it.
pub type LoggedOp = (Arc<Op>, Position);

pub struct Job {
    pub task: Task,
    pub op: Option<LoggedOp>,
    /// Someone needs it, or the room that it frees.
    pub is_needed: bool,
}

/// What the scheduler allows at the moment.
pub struct Pace {
    pub delay: Duration,
    pub most_running: usize,
}

pub struct Queue {
    pub(super) table: Mutex<Tasks>,
    /// Wakes the scheduler.
    pub(super) due: Condvar,
    /// Wakes those who wait for a task.
    pub(super) ended: Condvar,
    next_id: AtomicU64,
    /// Taken after the locks of nodes, and before that of a cached file.
    sequence: Mutex<()>,
}

impl Queue {
    pub fn new(next_id: u64) -> Self {
        let table = Tasks {
            graph: Graph::default(),
            items: FxHashMap::default(),
            ready: BTreeSet::new(),
            resting: BTreeSet::new(),
            running: 0,
            last_success: Instant::now(),
            backpressure: None,
            newest: Position::default(),
            is_fenced: false,
            refused: BTreeSet::new(),
            is_suspended: false,
        };
        Self {
            table: Mutex::new(table),
            due: Condvar::new(),
            ended: Condvar::new(),
            next_id: next_id.into(),
            sequence: Mutex::default(),
        }
    }

    pub(super) fn next_id(&self) -> OpId {
        OpId(self.next_id.fetch_add(1, Ordering::SeqCst))
    }

    /// To be held from logging an ordered operation until it is pushed. Recovery takes the first
    /// in the journal for the one that was under way, so the line must have the same order.
    pub(super) fn sequence(&self) -> MutexGuard<'_, ()> {
        self.sequence.lock()
    }

    /// Wakes the scheduler and all who wait for a task.
    pub fn wake(&self) {
        self.due.notify_all();
        self.ended.notify_all();
    }

    /// Wakes the scheduler only for a task that is now first in line.
    fn announce(&self, table: &Tasks, task: Task) {
        if table.ready.first().is_some_and(|(_, first)| *first == task) {
            self.due.notify_all();
        }
    }

    /// Notes that a node has data or attributes to send. The caller holds the node's lock.
    pub(super) fn add(&self, node: NodeId, has_data: bool) {
        let (mut table, task) = (self.table.lock(), Task::Node(node));
        match table.items.get_mut(&task) {
            Some(item) => (item.has_data, item.is_void) = (item.has_data || has_data, false),
            None => {
                let status =
                    if table.graph.involves(node) { Status::Blocked } else { Status::Ready };
                table.insert(task, status, has_data);
                self.announce(&table, task);
            }
        }
    }

    /// Queues a logged operation. True if it waits for no other.
    pub(super) fn push(
        &self,
        op: Op,
        logged_at: Position,
        is_ordered: bool,
        allowance: Allowance,
    ) -> bool {
        let locks = if is_ordered {
            LockSet::from_slice(&[(LockKey::Order, LockMode::Exclusive)])
        } else {
            op.dependencies()
        };
        let (mut table, task) = (self.table.lock(), Task::Op(op.id));
        table.is_fenced = matches!(op.action, Action::Barrier) && logged_at >= table.newest;
        table.newest = table.newest.max(logged_at);
        let is_free = table.graph.add(Arc::new(op), logged_at, locks, allowance);
        table.insert(task, if is_free { Status::Ready } else { Status::Blocked }, false);
        self.announce(&table, task);
        is_free
    }

    /// Registers a logged operation that its own caller is doing.
    pub(super) fn push_running(&self, op: Arc<Op>, logged_at: Position, allowance: Allowance) {
        let (mut table, task, locks) = (self.table.lock(), Task::Op(op.id), op.dependencies());
        table.graph.add(op, logged_at, locks, allowance);
        table.insert(task, Status::Running, false);
    }

    /// Whether something was logged since the last barrier and has yet to reach the origin.
    pub(super) fn needs_barrier(&self) -> bool {
        let table = self.table.lock();
        !table.is_fenced && !table.graph.ops.is_empty()
    }

    /// The next task that is due, after waiting for one for at most `patience`. With nothing
    /// pending, it waits until woken.
    pub fn next(&self, pace: &Pace, patience: Duration, goes_on: impl Fn() -> bool) -> Option<Job> {
        let (mut table, now) = (self.table.lock(), Instant::now());
        while let Some((_, task)) =
            table.resting.first().copied().filter(|(until, _)| *until <= now)
        {
            table.set_status(task, Status::Ready);
        }
        let has_backpressure = table.has_backpressure();
        let mut patience = patience;
        while let Some((rank, task)) = table
            .ready
            .first()
            .copied()
            .filter(|_| table.running < pace.most_running && !table.is_suspended)
        {
            let left = rank.map_or(Duration::ZERO, |since| {
                pace.delay.saturating_sub(now.saturating_duration_since(since))
            });
            if !left.is_zero() && !has_backpressure {
                patience = patience.min(left);
                break;
            }
            if matches!(task, Task::Node(node) if table.graph.involves(node)) {
                table.set_status(task, Status::Blocked);
                self.ended.notify_all();
                continue;
            }
            table.set_status(task, Status::Running);
            let op = if let Task::Op(id) = task {
                table.graph.ops.get(&id).map(|queued| (queued.op.clone(), queued.logged_at))
            } else {
                None
            };
            return Some(Job { task, op, is_needed: rank.is_none() || has_backpressure });
        }
        if !table.items.is_empty() {
            self.due.wait_for(&mut table, patience);
        } else if goes_on() {
            self.due.wait(&mut table);
        }
        None
    }

    /// Wakes a scheduler that is about to wait as well as one that is waiting.
    pub fn interrupt(&self) {
        drop(self.table.lock());
        self.wake();
    }

    /// Takes the changes to data that follow a running one with no barrier between.
    pub fn take_run(&self, first: OpId, most_bytes: u64) -> Vec<LoggedOp> {
        let (mut table, mut run, mut bytes) = (self.table.lock(), Vec::new(), 0);
        let mut next = Some(first);
        while let Some(queued) =
            next.and_then(|id| table.graph.ops.get(&id)).filter(|_| bytes < most_bytes)
        {
            if queued.cancelled || queued.op.action.touched().is_none() {
                break;
            }
            bytes += if let Action::Write { range, .. } = &queued.op.action {
                (range.end - range.start).max(4096)
            } else {
                4096
            };
            run.push((queued.op.clone(), queued.logged_at));
            next = queued.before.first().copied();
        }
        run.iter().for_each(|(op, _)| table.set_status(Task::Op(op.id), Status::Running));
        run
    }

    /// Ends a run. Those in `done` are finished; the first of the others fails, if one did.
    pub fn end_run(&self, run: &[OpId], done: &BTreeSet<OpId>, failure: Option<Error>) -> u32 {
        let mut table = self.table.lock();
        run.iter().for_each(|id| table.set_status(Task::Op(*id), Status::Blocked));
        let finished: Vec<_> =
            done.iter().filter_map(|id| Some(table.graph.ops.get(id)?.op.clone())).collect();
        table.cancel(&finished);
        self.wake();
        let Some((id, error)) = run.iter().find(|id| !done.contains(id)).zip(failure) else {
            table.succeed();
            return 0;
        };
        self.rest(&mut table, Task::Op(*id), error)
    }

    /// The ranges of a file that operations after `last` will change.
    pub(super) fn touched_after(&self, node: NodeId, last: OpId, mut each: impl FnMut(Range<u64>)) {
        let table = self.table.lock();
        let later = table.graph.involving(node).filter(|queued| queued.op.id > last);
        later.filter_map(|queued| queued.op.action.touched()).for_each(&mut each);
    }

    pub(super) fn finish_op(&self, id: OpId) {
        let mut table = self.table.lock();
        table.finish_op(id);
        table.succeed();
        self.wake();
    }

    /// False once an operation has been cancelled or rejected.
    pub fn holds(&self, id: OpId) -> bool {
        self.table.lock().graph.ops.get(&id).is_some_and(|queued| !queued.cancelled)
    }

    pub(super) fn ops_involving(&self, node: NodeId) -> Vec<Arc<Op>> {
        self.table.lock().graph.involving(node).map(|queued| queued.op.clone()).collect()
    }

    /// The operations that wait for one of these, however indirectly, and these themselves.
    pub(super) fn ops_from(&self, first: &[OpId]) -> Vec<Arc<Op>> {
        let table = self.table.lock();
        let (mut open, mut all) = (first.to_vec(), BTreeSet::new());
        while let Some(id) = open.pop() {
            if let Some(queued) = table.graph.ops.get(&id).filter(|_| all.insert(id)) {
                open.extend(&queued.before);
            }
        }
        let queued = all.iter().filter_map(|id| table.graph.ops.get(id));
        queued.filter(|queued| !queued.cancelled).map(|queued| queued.op.clone()).collect()
    }

    /// Takes operations out that were rejected.
    pub(super) fn remove_ops(&self, ops: &[Arc<Op>]) {
        let mut table = self.table.lock();
        table.cancel(ops);
        table.succeed();
        self.wake();
    }

    /// Notes that the origin refuses an operation of an ordered log. True if that is news.
    pub(super) fn set_refusal(&self, id: OpId, errno: i32) -> bool {
        let mut table = self.table.lock();
        let Some(queued) = table.graph.ops.get_mut(&id).filter(|queued| !queued.cancelled) else {
            return false;
        };
        let is_news = queued.refusal.replace(errno).is_none();
        table.refused.insert(id);
        is_news
    }

    /// The operations at which an ordered log has stopped.
    pub(super) fn refusals(&self) -> Vec<(Arc<Op>, i32)> {
        let table = &mut *self.table.lock();
        let refusal = |id: &OpId| {
            table.graph.ops.get(id).and_then(|queued| Some((queued.op.clone(), queued.refusal?)))
        };
        let refusals: Vec<_> = table.refused.iter().filter_map(refusal).collect();
        table.refused = refusals.iter().map(|(op, _)| op.id).collect();
        refusals
    }

    /// Keeps an ordered log from running until [`Queue::resume`]. False if it is running now.
    pub(super) fn suspend(&self) -> bool {
        let mut table = self.table.lock();
        table.is_suspended = table.running == 0;
        table.is_suspended
    }

    pub(super) fn resume(&self) {
        self.table.lock().is_suspended = false;
        self.wake();
    }

    /// Has a task tried again later. Returns how often in a row it has failed.
    pub fn fail(&self, task: Task, error: Error) -> u32 {
        let failures = self.rest(&mut self.table.lock(), task, error);
        self.wake();
        failures
    }

    fn rest(&self, table: &mut MutexGuard<Tasks>, task: Task, error: Error) -> u32 {
        let (now, mut failures) = (Instant::now(), 0);
        table.update(task, |item| {
            let is_outage = matches!(error, Error::Offline);
            let was_outage = matches!(item.failure, Some((_, Error::Offline)));
            item.failures = if is_outage == was_outage { item.failures + 1 } else { 1 };
            // An outage is logged once for all, and its end must be noticed soon.
            failures = if is_outage { 0 } else { item.failures };
            let pause = FIRST_RETRY
                .saturating_mul(1 << (item.failures - u32::from(is_outage)).min(10))
                .min(if is_outage { LONGEST_RETRY_IN_OUTAGE } else { LONGEST_RETRY });
            (item.status, item.failure) = (Status::Resting(now + pause), Some((now, error)));
        });
        failures
    }

    /// Puts a node aside for a while, as no failure.
    pub fn postpone(&self, node: NodeId) {
        self.table
            .lock()
            .set_status(Task::Node(node), Status::Resting(Instant::now() + BACKPRESSURE_LASTS / 2));
        self.wake();
    }

    /// Notes that a pass starts at the beginning of the file. The caller holds the node's lock.
    pub(super) fn start_lap(&self, node: NodeId) {
        self.table.lock().update(Task::Node(node), |item| item.lap = Instant::now());
    }

    /// Ends a node's turn, which may have completed a lap. The caller holds the node's lock.
    pub(super) fn finish_node(&self, node: NodeId, has_work: bool, completed_lap: bool) {
        let (mut table, task) = (self.table.lock(), Task::Node(node));
        if has_work {
            table.update(task, |item| {
                item.since = if completed_lap { item.lap } else { item.since };
                (item.status, item.failures, item.failure) = (Status::Ready, 0, None);
                item.is_void = false;
            });
        } else {
            table.remove(task);
        }
        table.succeed();
        self.wake();
    }

    /// Drops the task of a node that has no work left. False if it is still running. The caller
    /// holds the node's lock.
    pub(super) fn discharge(&self, node: NodeId) -> bool {
        let mut table = self.table.lock();
        if table.discharge(node) {
            self.ended.notify_all();
        }
        !table.items.contains_key(&Task::Node(node))
    }

    /// Cancels what only served a node that is now gone: everything if the origin never had it
    /// and nothing else hangs on it, and else the attribute changes of a plain file.
    pub(super) fn cancel(&self, node: NodeId, is_unborn: bool, is_plain: bool) -> Vec<Arc<Op>> {
        let mut table = self.table.lock();
        let is_victim = |op: &Op| op.node != node && op.subjects().contains(&node);
        let mut ops: Vec<_> = table
            .graph
            .involving(node)
            .map(|queued| queued.op.clone())
            .filter(|op| !is_victim(op))
            .collect();
        let is_own =
            |op: &Op| op.node == node && op.is_deferred && !op.replaces() && !table.is_running(op);
        if is_unborn && ops.iter().all(|op| is_own(op)) {
            // Left for later, it could start, and be counted as pending after a drain.
            table.discharge(node);
        } else {
            ops.retain(|op| {
                // The right to remove it may rest on its owner, and the right to link it on its
                // ACL.
                is_plain
                    && is_own(op)
                    && !op.changes_rights()
                    && matches!(op.action, Action::Set(_) | Action::Xattr { .. })
            });
        }
        table.cancel(&ops);
        self.wake();
        ops
    }

    /// Takes back a file's changes to data, unless one is under way.
    pub(super) fn cancel_data(&self, node: NodeId) -> Vec<Arc<Op>> {
        let mut table = self.table.lock();
        let mut ops: Vec<_> = table.graph.involving(node).map(|queued| queued.op.clone()).collect();
        if ops.iter().any(|op| table.is_running(op) || op.action.touched().is_none()) {
            ops.clear();
        }
        table.cancel(&ops);
        self.wake();
        ops
    }

    /// The position before which no operation needs the journal.
    pub fn oldest_logged(&self) -> Option<Position> {
        self.table
            .lock()
            .graph
            .ops
            .values()
            .filter(|queued| !queued.cancelled)
            .map(|queued| queued.logged_at)
            .min()
    }

    /// Logs the operations from before `before` again. The caller holds the tree's structure
    /// lock, under which they end, so that none is logged after its end.
    pub(super) fn log_again(&self, before: Position, mut log: impl FnMut(&Op) -> Option<Position>) {
        let mut table = self.table.lock();
        let mut old: Vec<_> = table
            .graph
            .ops
            .values_mut()
            .filter(|queued| !queued.cancelled && queued.logged_at < before)
            .collect();
        old.sort_by_key(|queued| queued.logged_at);
        for queued in old {
            queued.logged_at = log(&queued.op).unwrap_or(queued.logged_at);
        }
    }
}
