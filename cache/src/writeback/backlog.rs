//! All work that the origin is owed, and when each piece is due.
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

use super::agenda::{Agenda, PRESSURE_LASTS, Status, Task};
use super::graph::Graph;
use crate::parts::Parts;
use crate::types::{Action, Credentials, Error, LockKey, LockMode, LockSet, NodeId, Op, OpId};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

pub struct Job {
    pub task: Task,
    pub op: Option<(Arc<Op>, Position)>,
    /// Someone needs it, or the room that it frees.
    pub is_needed: bool,
}

/// What the scheduler allows at the moment.
pub struct Pace {
    pub delay: Duration,
    pub most_running: usize,
}

pub struct Backlog {
    pub(super) agenda: Mutex<Agenda>,
    /// Wakes the scheduler.
    pub(super) due: Condvar,
    /// Wakes those who wait for a task.
    pub(super) ended: Condvar,
    next_id: AtomicU64,
    /// Taken after the locks of nodes, and before that of a cached file.
    sequence: Mutex<()>,
}

impl Backlog {
    pub fn new(next_id: u64) -> Self {
        let agenda = Agenda {
            graph: Graph::default(),
            items: FxHashMap::default(),
            ready: BTreeSet::new(),
            resting: BTreeSet::new(),
            running: 0,
            last_success: Instant::now(),
            pressed: None,
            newest: Position::default(),
            is_fenced: false,
        };
        Self {
            agenda: Mutex::new(agenda),
            due: Condvar::new(),
            ended: Condvar::new(),
            next_id: next_id.into(),
            sequence: Mutex::default(),
        }
    }

    pub fn next_id(&self) -> OpId {
        OpId(self.next_id.fetch_add(1, Ordering::SeqCst))
    }

    /// To be held from logging an ordered operation until it is pushed. Recovery takes the first
    /// in the journal for the one that was under way, so the line must have the same order.
    pub fn sequence(&self) -> MutexGuard<'_, ()> {
        self.sequence.lock()
    }

    /// Wakes the scheduler and all who wait for a task.
    pub fn wake(&self) {
        self.due.notify_all();
        self.ended.notify_all();
    }

    /// Wakes the scheduler only for a task that is now first in line.
    fn announce(&self, agenda: &Agenda, task: Task) {
        if agenda.ready.first().is_some_and(|(_, first)| *first == task) {
            self.due.notify_all();
        }
    }

    /// Notes that a node has data or attributes to send. The caller holds the node's lock.
    pub fn add(&self, node: NodeId, has_data: bool) {
        let (mut agenda, task) = (self.agenda.lock(), Task::Node(node));
        match agenda.items.get_mut(&task) {
            Some(item) => (item.has_data, item.is_void) = (item.has_data || has_data, false),
            None => {
                let status =
                    if agenda.graph.involves(node) { Status::Blocked } else { Status::Ready };
                agenda.insert(task, status, has_data);
                self.announce(&agenda, task);
            }
        }
    }

    /// Queues a logged operation. True if it waits for no other.
    pub fn push(&self, op: Op, logged_at: Position, is_ordered: bool) -> bool {
        let locks = if is_ordered {
            LockSet::from_slice(&[(LockKey::Order, LockMode::Exclusive)])
        } else {
            op.dependencies()
        };
        let (mut agenda, task) = (self.agenda.lock(), Task::Op(op.id));
        agenda.is_fenced = matches!(op.action, Action::Barrier) && logged_at >= agenda.newest;
        agenda.newest = agenda.newest.max(logged_at);
        let is_free = agenda.graph.add(Arc::new(op), logged_at, locks);
        agenda.insert(task, if is_free { Status::Ready } else { Status::Blocked }, false);
        self.announce(&agenda, task);
        is_free
    }

    /// Registers a logged operation that its own caller is doing.
    pub fn push_running(&self, op: Arc<Op>, logged_at: Position) {
        let (mut agenda, task, locks) = (self.agenda.lock(), Task::Op(op.id), op.dependencies());
        agenda.graph.add(op, logged_at, locks);
        agenda.insert(task, Status::Running, false);
    }

    /// Whether something was logged since the last barrier and has yet to reach the origin.
    pub fn needs_barrier(&self) -> bool {
        let agenda = self.agenda.lock();
        !agenda.is_fenced && !agenda.graph.ops.is_empty()
    }

    /// The next task that is due, after waiting for one for at most `patience`. With nothing
    /// owed, it waits until woken.
    pub fn next(&self, pace: &Pace, patience: Duration, goes_on: impl Fn() -> bool) -> Option<Job> {
        let (mut agenda, now) = (self.agenda.lock(), Instant::now());
        while let Some((_, task)) =
            agenda.resting.first().copied().filter(|(until, _)| *until <= now)
        {
            agenda.set_status(task, Status::Ready);
        }
        let is_pressed = agenda.is_pressed();
        let mut patience = patience;
        while let Some((rank, task)) =
            agenda.ready.first().copied().filter(|_| agenda.running < pace.most_running)
        {
            let left = rank.map_or(Duration::ZERO, |since| {
                pace.delay.saturating_sub(now.saturating_duration_since(since))
            });
            if !left.is_zero() && !is_pressed {
                patience = patience.min(left);
                break;
            }
            if matches!(task, Task::Node(node) if agenda.graph.involves(node)) {
                agenda.set_status(task, Status::Blocked);
                self.ended.notify_all();
                continue;
            }
            agenda.set_status(task, Status::Running);
            let op = if let Task::Op(id) = task {
                agenda.graph.ops.get(&id).map(|queued| (queued.op.clone(), queued.logged_at))
            } else {
                None
            };
            return Some(Job { task, op, is_needed: rank.is_none() || is_pressed });
        }
        if !agenda.items.is_empty() {
            self.due.wait_for(&mut agenda, patience);
        } else if goes_on() {
            self.due.wait(&mut agenda);
        }
        None
    }

    /// Wakes a scheduler that is about to wait as well as one that is waiting.
    pub fn interrupt(&self) {
        drop(self.agenda.lock());
        self.wake();
    }

    /// Takes the changes to data that follow a running one with no barrier between.
    pub fn take_run(&self, first: OpId, most_bytes: u64) -> Vec<(Arc<Op>, Position)> {
        let (mut agenda, mut run, mut bytes) = (self.agenda.lock(), Vec::new(), 0);
        let mut next = Some(first);
        while let Some(queued) =
            next.and_then(|id| agenda.graph.ops.get(&id)).filter(|_| bytes < most_bytes)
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
        run.iter().for_each(|(op, _)| agenda.set_status(Task::Op(op.id), Status::Running));
        run
    }

    /// Ends a run. Those in `done` are finished; the first of the others fails, if one did.
    pub fn end_run(&self, run: &[OpId], done: &BTreeSet<OpId>, failure: Option<Error>) -> u32 {
        let mut agenda = self.agenda.lock();
        run.iter().for_each(|id| agenda.set_status(Task::Op(*id), Status::Blocked));
        let finished: Vec<_> =
            done.iter().filter_map(|id| Some(agenda.graph.ops.get(id)?.op.clone())).collect();
        agenda.cancel(&finished);
        self.wake();
        let Some((id, error)) = run.iter().find(|id| !done.contains(id)).zip(failure) else {
            agenda.succeed();
            return 0;
        };
        self.rest(&mut agenda, Task::Op(*id), error)
    }

    /// The ranges of a file that operations after `last` will change.
    pub fn touched_after(&self, node: NodeId, last: OpId, mut each: impl FnMut(Range<u64>)) {
        let agenda = self.agenda.lock();
        let later = agenda.graph.involving(node).filter(|queued| queued.op.id > last);
        later.filter_map(|queued| queued.op.action.touched()).for_each(&mut each);
    }

    pub fn finish_op(&self, id: OpId) {
        let mut agenda = self.agenda.lock();
        agenda.finish_op(id);
        agenda.succeed();
        self.wake();
    }

    pub fn fail_op(&self, id: OpId, error: Error) {
        self.fail(Task::Op(id), error);
    }

    /// Has a task tried again later. Returns how often in a row it has failed.
    pub fn fail(&self, task: Task, error: Error) -> u32 {
        let failures = self.rest(&mut self.agenda.lock(), task, error);
        self.wake();
        failures
    }

    fn rest(&self, agenda: &mut MutexGuard<Agenda>, task: Task, error: Error) -> u32 {
        let (now, mut failures) = (Instant::now(), 0);
        agenda.update(task, |item| {
            // The scheduler itself waits for an origin that is away.
            item.failures = if matches!(error, Error::Offline) { 0 } else { item.failures + 1 };
            failures = item.failures;
            let pause = FIRST_RETRY.saturating_mul(1 << failures.min(10)).min(LONGEST_RETRY);
            (item.status, item.failure) = (Status::Resting(now + pause), Some((now, error)));
        });
        failures
    }

    /// Puts a node aside for a while, as no failure.
    pub fn postpone(&self, node: NodeId) {
        self.agenda
            .lock()
            .set_status(Task::Node(node), Status::Resting(Instant::now() + PRESSURE_LASTS / 2));
        self.wake();
    }

    /// Notes that a pass starts at the beginning of the file. The caller holds the node's lock.
    pub fn start_lap(&self, node: NodeId) {
        self.agenda.lock().update(Task::Node(node), |item| item.lap = Instant::now());
    }

    /// Ends a node's turn, which may have completed a lap. The caller holds the node's lock.
    pub fn finish_node(&self, node: NodeId, has_work: bool, completed_lap: bool) {
        let (mut agenda, task) = (self.agenda.lock(), Task::Node(node));
        if has_work {
            agenda.update(task, |item| {
                item.since = if completed_lap { item.lap } else { item.since };
                (item.status, item.failures, item.failure) = (Status::Ready, 0, None);
                item.is_void = false;
            });
        } else {
            agenda.remove(task);
        }
        agenda.succeed();
        self.wake();
    }

    /// Drops the task of a node that has no work left. False if it is still running. The caller
    /// holds the node's lock.
    pub fn discharge(&self, node: NodeId) -> bool {
        let mut agenda = self.agenda.lock();
        if agenda.discharge(node) {
            self.ended.notify_all();
        }
        !agenda.items.contains_key(&Task::Node(node))
    }

    /// Cancels what only served a node that is now gone: everything if the origin never had it
    /// and nothing else hangs on it, and else the attribute changes of a plain file.
    pub fn cancel(&self, node: NodeId, is_unborn: bool, is_plain: bool) -> Vec<Arc<Op>> {
        let mut agenda = self.agenda.lock();
        let is_victim = |op: &Op| op.node != node && op.subjects().contains(&node);
        let mut ops: Vec<_> = agenda
            .graph
            .involving(node)
            .map(|queued| queued.op.clone())
            .filter(|op| !is_victim(op))
            .collect();
        let is_own =
            |op: &Op| op.node == node && op.is_deferred && !op.replaces() && !agenda.is_running(op);
        if is_unborn && ops.iter().all(|op| is_own(op)) {
            // Left for later, it could start, and be counted as owed after a drain.
            agenda.discharge(node);
        } else {
            ops.retain(|op| {
                is_plain && is_own(op) && matches!(op.action, Action::Set(_) | Action::Xattr { .. })
            });
        }
        agenda.cancel(&ops);
        self.wake();
        ops
    }

    /// Takes back a file's changes to data, unless one is under way.
    pub fn cancel_data(&self, node: NodeId) -> Vec<Arc<Op>> {
        let mut agenda = self.agenda.lock();
        let mut ops: Vec<_> =
            agenda.graph.involving(node).map(|queued| queued.op.clone()).collect();
        if ops.iter().any(|op| agenda.is_running(op) || op.action.touched().is_none()) {
            ops.clear();
        }
        agenda.cancel(&ops);
        self.wake();
        ops
    }

    /// The position before which no operation needs the journal.
    pub fn oldest_logged(&self) -> Option<Position> {
        self.agenda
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
    pub fn log_again(&self, before: Position, mut log: impl FnMut(&Op) -> Option<Position>) {
        let mut agenda = self.agenda.lock();
        for queued in agenda
            .graph
            .ops
            .values_mut()
            .filter(|queued| !queued.cancelled && queued.logged_at < before)
        {
            queued.logged_at = log(&queued.op).unwrap_or(queued.logged_at);
        }
    }
}

impl Op {
    pub fn new(parts: &Parts, node: NodeId, action: Action, who: &Credentials) -> Self {
        Self { id: parts.backlog.next_id(), node, action, who: who.clone(), is_deferred: true }
    }
}
