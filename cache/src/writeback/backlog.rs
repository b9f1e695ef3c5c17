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

use super::graph::Graph;
use super::op::{Action, Op, OpId};
use crate::error::Error;
use crate::gates::{Claims, Gate, Use};
use crate::tree::NodeId;

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// A writer that waits for room says so again more often than this.
const PRESSURE_LASTS: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Task {
    Op(OpId),
    Node(NodeId),
}

/// What must have reached the origin.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Needs {
    /// The pending operations.
    Names,
    /// Data and attributes too.
    Everything,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    /// Waits for operations.
    Blocked,
    Ready,
    Running,
    Resting(Instant),
}

struct Item {
    /// When the oldest work in it arose.
    since: Instant,
    /// Someone is waiting for all work from before this.
    wanted: Option<Instant>,
    status: Status,
    has_data: bool,
    /// When the current lap over the file began.
    lap: Instant,
    failures: u32,
    failure: Option<(Instant, Error)>,
}

impl Item {
    /// `None` comes before any age.
    fn rank(&self) -> Option<Instant> {
        Some(self.since).filter(|since| self.wanted.is_none_or(|wanted| wanted < *since))
    }
}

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

/// How far a wait for some tasks has come.
pub enum Progress {
    Done,
    Waiting {
        last_success: Instant,
    },
    /// Nothing is left to try, and this is why.
    Failed(NodeId, Error),
}

struct Inner {
    graph: Graph,
    items: FxHashMap<Task, Item>,
    ready: BTreeSet<(Option<Instant>, Task)>,
    resting: BTreeSet<(Instant, Task)>,
    running: usize,
    last_success: Instant,
    /// Since when writers have waited for room with no task succeeding, and when one last did.
    pressed: Option<(Instant, Instant)>,
}

pub struct Backlog {
    inner: Mutex<Inner>,
    due: Condvar,
    ended: Condvar,
    next_id: AtomicU64,
}

impl Inner {
    /// Changes an item, keeping the queues in step.
    fn update(&mut self, task: Task, change: impl FnOnce(&mut Item)) {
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

    fn set_status(&mut self, task: Task, status: Status) {
        self.update(task, |item| item.status = status);
    }

    fn insert(&mut self, task: Task, status: Status, has_data: bool) {
        let now = Instant::now();
        self.items.insert(
            task,
            Item {
                since: now,
                wanted: None,
                status: Status::Blocked,
                has_data,
                lap: now,
                failures: 0,
                failure: None,
            },
        );
        self.set_status(task, status);
    }

    fn remove(&mut self, task: Task) {
        self.set_status(task, Status::Blocked);
        self.items.remove(&task);
    }

    fn unblock(&mut self, task: Task) {
        if self.items.get(&task).is_some_and(|item| item.status == Status::Blocked) {
            self.set_status(task, Status::Ready);
        }
    }

    fn unblock_nodes(&mut self, op: &Op) {
        for node in op.involved() {
            if !self.graph.involves(node) {
                self.unblock(Task::Node(node));
            }
        }
    }

    fn finish_op(&mut self, id: OpId) {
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

    fn cancel(&mut self, ops: &[Arc<Op>]) {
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

    fn is_running(&self, op: &Op) -> bool {
        self.items.get(&Task::Op(op.id)).is_some_and(|item| item.status == Status::Running)
    }

    fn succeed(&mut self) {
        self.last_success = Instant::now();
        self.pressed = self.pressed.map(|(_, last)| (self.last_success, last));
    }

    fn is_pressed(&self) -> bool {
        self.pressed.is_some_and(|(_, last)| last.elapsed() < PRESSURE_LASTS)
    }

    /// Makes tasks due at once, with the operations that they wait for, and returns them all.
    fn want(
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

    fn node_of(&self, task: Task) -> NodeId {
        match task {
            Task::Node(node) => node,
            Task::Op(id) => self.graph.ops.get(&id).map_or(NodeId::ROOT, |queued| queued.op.node),
        }
    }

    /// Whether a task still holds work from before `moment`.
    fn is_owed(&self, task: Task, moment: Instant) -> bool {
        let Some(item) = self.items.get(&task) else { return false };
        let Task::Node(node) = task else { return true };
        // Times that later operations will change again are not worth waiting for.
        let is_newer = |id| self.items.get(&Task::Op(id)).is_some_and(|op| op.since > moment);
        let first = self.graph.involving(node).next();
        item.since <= moment
            && (item.has_data || !first.is_some_and(|queued| is_newer(queued.op.id)))
    }
}

impl Backlog {
    pub fn new(next_id: u64) -> Self {
        let inner = Inner {
            graph: Graph::default(),
            items: FxHashMap::default(),
            ready: BTreeSet::new(),
            resting: BTreeSet::new(),
            running: 0,
            last_success: Instant::now(),
            pressed: None,
        };
        Self {
            inner: Mutex::new(inner),
            due: Condvar::new(),
            ended: Condvar::new(),
            next_id: next_id.into(),
        }
    }

    pub fn next_id(&self) -> OpId {
        OpId(self.next_id.fetch_add(1, Ordering::SeqCst))
    }

    /// Wakes the scheduler and all who wait for a task.
    pub fn wake(&self) {
        self.due.notify_all();
        self.ended.notify_all();
    }

    /// Wakes the scheduler only for a task that is now first in line.
    fn announce(&self, inner: &Inner, task: Task) {
        if inner.ready.first().is_some_and(|(_, first)| *first == task) {
            self.due.notify_all();
        }
    }

    /// Notes that a node has data or attributes to send. The caller holds the node's lock.
    pub fn add(&self, node: NodeId, has_data: bool) {
        let (mut inner, task) = (self.inner.lock(), Task::Node(node));
        match inner.items.get_mut(&task) {
            Some(item) => item.has_data |= has_data,
            None => {
                let status =
                    if inner.graph.involves(node) { Status::Blocked } else { Status::Ready };
                inner.insert(task, status, has_data);
                self.announce(&inner, task);
            }
        }
    }

    /// Queues a logged operation. True if it waits for no other.
    pub fn push(&self, op: Op, logged_at: Position, is_ordered: bool) -> bool {
        let claims = if is_ordered {
            Claims::from_slice(&[(Gate::Paths, Use::Sole)])
        } else {
            op.dependencies()
        };
        let (mut inner, task) = (self.inner.lock(), Task::Op(op.id));
        let is_free = inner.graph.add(Arc::new(op), logged_at, claims);
        inner.insert(task, if is_free { Status::Ready } else { Status::Blocked }, false);
        self.announce(&inner, task);
        is_free
    }

    /// Registers a logged operation that its own caller is doing.
    pub fn push_running(&self, op: Arc<Op>, logged_at: Position) {
        let (mut inner, task, claims) = (self.inner.lock(), Task::Op(op.id), op.dependencies());
        inner.graph.add(op, logged_at, claims);
        inner.insert(task, Status::Running, false);
    }

    /// Whether something was logged since the last barrier and has yet to reach the origin.
    pub fn needs_barrier(&self) -> bool {
        let inner = self.inner.lock();
        inner
            .graph
            .ops
            .last_key_value()
            .is_some_and(|(_, last)| !matches!(last.op.action, Action::Barrier))
    }

    /// The next task that is due, after waiting for one for at most `patience`. With nothing
    /// owed, it waits until woken.
    pub fn next(&self, pace: &Pace, patience: Duration, goes_on: impl Fn() -> bool) -> Option<Job> {
        let (mut inner, now) = (self.inner.lock(), Instant::now());
        while let Some((_, task)) =
            inner.resting.first().copied().filter(|(until, _)| *until <= now)
        {
            inner.set_status(task, Status::Ready);
        }
        let is_pressed = inner.is_pressed();
        let mut patience = patience;
        while let Some((rank, task)) =
            inner.ready.first().copied().filter(|_| inner.running < pace.most_running)
        {
            let left = rank.map_or(Duration::ZERO, |since| {
                pace.delay.saturating_sub(now.saturating_duration_since(since))
            });
            if !left.is_zero() && !is_pressed {
                patience = patience.min(left);
                break;
            }
            if matches!(task, Task::Node(node) if inner.graph.involves(node)) {
                inner.set_status(task, Status::Blocked);
                self.ended.notify_all();
                continue;
            }
            inner.set_status(task, Status::Running);
            let op = if let Task::Op(id) = task {
                inner.graph.ops.get(&id).map(|queued| (queued.op.clone(), queued.logged_at))
            } else {
                None
            };
            return Some(Job { task, op, is_needed: rank.is_none() || is_pressed });
        }
        if !inner.items.is_empty() {
            self.due.wait_for(&mut inner, patience);
        } else if goes_on() {
            self.due.wait(&mut inner);
        }
        None
    }

    /// Wakes a scheduler that is about to wait as well as one that is waiting.
    pub fn interrupt(&self) {
        drop(self.inner.lock());
        self.wake();
    }

    /// Takes the changes to data that follow a running one with no barrier between.
    pub fn take_run(&self, first: OpId, most_bytes: u64) -> Vec<(Arc<Op>, Position)> {
        let (mut inner, mut run, mut bytes) = (self.inner.lock(), Vec::new(), 0);
        let mut next = Some(first);
        while let Some(queued) =
            next.and_then(|id| inner.graph.ops.get(&id)).filter(|_| bytes < most_bytes)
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
        run.iter().for_each(|(op, _)| inner.set_status(Task::Op(op.id), Status::Running));
        run
    }

    /// Ends a run. Those in `done` are finished; the first of the others fails, if one did.
    pub fn end_run(&self, run: &[OpId], done: &BTreeSet<OpId>, failure: Option<Error>) -> u32 {
        let mut inner = self.inner.lock();
        run.iter().for_each(|id| inner.set_status(Task::Op(*id), Status::Blocked));
        let finished: Vec<_> =
            done.iter().filter_map(|id| Some(inner.graph.ops.get(id)?.op.clone())).collect();
        inner.cancel(&finished);
        self.wake();
        let Some((id, error)) = run.iter().find(|id| !done.contains(id)).zip(failure) else {
            inner.succeed();
            return 0;
        };
        self.rest(&mut inner, Task::Op(*id), error)
    }

    /// The ranges of a file that operations after `last` will change.
    pub fn touched_after(&self, node: NodeId, last: OpId, mut each: impl FnMut(Range<u64>)) {
        let inner = self.inner.lock();
        let later = inner.graph.involving(node).filter(|queued| queued.op.id > last);
        later.filter_map(|queued| queued.op.action.touched()).for_each(&mut each);
    }

    pub fn finish_op(&self, id: OpId) {
        let mut inner = self.inner.lock();
        inner.finish_op(id);
        inner.succeed();
        self.wake();
    }

    pub fn fail_op(&self, id: OpId, error: Error) {
        self.fail(Task::Op(id), error);
    }

    /// Has a task tried again later. Returns how often in a row it has failed.
    pub fn fail(&self, task: Task, error: Error) -> u32 {
        let failures = self.rest(&mut self.inner.lock(), task, error);
        self.wake();
        failures
    }

    fn rest(&self, inner: &mut MutexGuard<Inner>, task: Task, error: Error) -> u32 {
        let (now, mut failures) = (Instant::now(), 0);
        inner.update(task, |item| {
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
        self.inner
            .lock()
            .set_status(Task::Node(node), Status::Resting(Instant::now() + PRESSURE_LASTS / 2));
        self.wake();
    }

    /// Notes that a pass starts at the beginning of the file. The caller holds the node's lock.
    pub fn start_lap(&self, node: NodeId) {
        self.inner.lock().update(Task::Node(node), |item| item.lap = Instant::now());
    }

    /// Ends a node's turn, which may have completed a lap. The caller holds the node's lock.
    pub fn finish_node(&self, node: NodeId, has_work: bool, completed_lap: bool) {
        let (mut inner, task) = (self.inner.lock(), Task::Node(node));
        if has_work {
            inner.update(task, |item| {
                item.since = if completed_lap { item.lap } else { item.since };
                (item.status, item.failures, item.failure) = (Status::Ready, 0, None);
            });
        } else {
            inner.remove(task);
        }
        inner.succeed();
        self.wake();
    }

    /// Drops the task of a node that has no work left. The caller holds the node's lock.
    pub fn discharge(&self, node: NodeId) {
        let (mut inner, task) = (self.inner.lock(), Task::Node(node));
        if inner.items.get(&task).is_some_and(|item| item.status != Status::Running) {
            inner.remove(task);
            self.ended.notify_all();
        }
    }

    /// Cancels what only served a node that is now gone: everything if the origin never had it
    /// and nothing else hangs on it, and else the attribute changes of a plain file.
    pub fn cancel(&self, node: NodeId, is_unborn: bool, is_plain: bool) -> Vec<Arc<Op>> {
        let mut inner = self.inner.lock();
        let is_victim = |op: &Op| op.node != node && op.subjects().contains(&node);
        let mut ops: Vec<_> = inner
            .graph
            .involving(node)
            .map(|queued| queued.op.clone())
            .filter(|op| !is_victim(op))
            .collect();
        let is_own =
            |op: &Op| op.node == node && op.is_shown && !op.replaces() && !inner.is_running(op);
        // An attempt that failed may still have made the file.
        let was_tried = |op: &Op| {
            inner
                .items
                .get(&Task::Op(op.id))
                .is_some_and(|item| matches!(item.failure, Some((_, Error::Offline))))
        };
        if !(is_unborn && ops.iter().all(|op| is_own(op) && !was_tried(op))) {
            ops.retain(|op| {
                is_plain && is_own(op) && matches!(op.action, Action::Set(_) | Action::Xattr { .. })
            });
        }
        inner.cancel(&ops);
        self.wake();
        ops
    }

    /// Takes back a file's changes to data, unless one is under way.
    pub fn cancel_data(&self, node: NodeId) -> Vec<Arc<Op>> {
        let mut inner = self.inner.lock();
        let mut ops: Vec<_> = inner.graph.involving(node).map(|queued| queued.op.clone()).collect();
        if ops.iter().any(|op| inner.is_running(op) || op.action.touched().is_none()) {
            ops.clear();
        }
        inner.cancel(&ops);
        self.wake();
        ops
    }

    pub fn hasten(&self, nodes: &[NodeId]) {
        self.want(nodes, false, Needs::Everything, Instant::now());
    }

    /// Makes the nodes' work due at once, and with `all_ops` every operation. Returns the tasks.
    pub fn want(
        &self,
        nodes: &[NodeId],
        all_ops: bool,
        needs: Needs,
        moment: Instant,
    ) -> Vec<Task> {
        let mut inner = self.inner.lock();
        let ops = if all_ops { inner.graph.ops.keys().copied().collect() } else { Vec::new() };
        let mut tasks = inner.want(nodes, ops, needs, moment);
        if !tasks.is_empty() {
            self.due.notify_all();
        }
        tasks.reverse();
        tasks
    }

    pub fn owes(&self, nodes: &[NodeId], needs: Needs) -> bool {
        let inner = self.inner.lock();
        let has_task =
            |node| needs == Needs::Everything && inner.items.contains_key(&Task::Node(node));
        nodes.iter().any(|node| inner.graph.involves(*node) || has_task(*node))
    }

    /// Waits at most `patience` for the work from before `moment` in `tasks`, removing what is done.
    pub fn watch(&self, tasks: &mut Vec<Task>, moment: Instant, patience: Duration) -> Progress {
        let (mut inner, deadline) = (self.inner.lock(), Instant::now() + patience);
        loop {
            while tasks.pop_if(|task| !inner.is_owed(*task, moment)).is_some() {}
            if tasks.is_empty() || self.ended.wait_until(&mut inner, deadline).timed_out() {
                break;
            }
        }
        tasks.retain(|task| inner.is_owed(*task, moment));
        // Data may have come to wait behind operations that are newer than the wait.
        let blocked: Vec<NodeId> = tasks
            .iter()
            .filter_map(|task| if let Task::Node(node) = task { Some(*node) } else { None })
            .collect();
        let ahead = inner.want(&blocked, Vec::new(), Needs::Names, moment);
        for task in &ahead {
            inner.update(*task, |item| item.wanted = item.wanted.max(Some(item.since)));
        }
        self.due.notify_all();
        let mut failed = None;
        for (task, item) in
            tasks.iter().chain(&ahead).filter_map(|task| Some((task, inner.items.get(task)?)))
        {
            match (&item.failure, item.status) {
                (_, Status::Blocked) => {}
                (Some((at, error)), _) if *at > moment && !matches!(error, Error::Offline) => {
                    failed = Some((*task, error.clone()))
                }
                _ => return Progress::Waiting { last_success: inner.last_success },
            }
        }
        match failed {
            Some((task, error)) => Progress::Failed(inner.node_of(task), error),
            None if tasks.is_empty() => Progress::Done,
            None => Progress::Waiting { last_success: inner.last_success },
        }
    }

    /// Says that a writer needs room, and waits a moment for a task to end. Returns how long
    /// none has succeeded, or `None` if nothing is owed.
    pub fn press(&self) -> Option<Duration> {
        let (mut inner, now) = (self.inner.lock(), Instant::now());
        let since = inner
            .pressed
            .map_or(now, |(since, last)| if inner.last_success > last { now } else { since });
        inner.pressed = Some((since, now));
        if inner.items.is_empty() {
            inner.pressed = None;
            return None;
        }
        self.due.notify_all();
        self.ended.wait_for(&mut inner, PRESSURE_LASTS / 6);
        inner.pressed.map(|(since, _)| since.elapsed())
    }

    pub fn pending_ops(&self) -> u64 {
        let inner = self.inner.lock();
        let ops = inner
            .graph
            .ops
            .values()
            .filter(|queued| !queued.cancelled && !matches!(queued.op.action, Action::Barrier));
        let attributes = inner
            .items
            .iter()
            .filter(|(task, item)| matches!(task, Task::Node(_)) && !item.has_data);
        (ops.count() + attributes.count()) as u64
    }

    /// How many files have data waiting, and the age of the oldest work.
    pub fn summary(&self) -> (u64, Duration) {
        let inner = self.inner.lock();
        let oldest = inner.items.values().map(|item| item.since).min();
        (
            inner.items.values().filter(|item| item.has_data).count() as u64,
            oldest.map_or(Duration::ZERO, |since| since.elapsed()),
        )
    }

    /// The nodes whose last attempt failed.
    pub fn failures(&self) -> Vec<(NodeId, Error)> {
        let inner = self.inner.lock();
        inner
            .items
            .iter()
            .filter_map(|(task, item)| {
                Some((inner.node_of(*task), item.failure.as_ref()?.1.clone()))
            })
            .collect()
    }

    /// The position before which no operation needs the journal.
    pub fn oldest_logged(&self) -> Option<Position> {
        self.inner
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
        let mut inner = self.inner.lock();
        for queued in inner
            .graph
            .ops
            .values_mut()
            .filter(|queued| !queued.cancelled && queued.logged_at < before)
        {
            queued.logged_at = log(&queued.op).unwrap_or(queued.logged_at);
        }
    }
}
