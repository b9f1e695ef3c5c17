//! Waiting on the queue, and what it can tell those who wait.

use std::time::{Duration, Instant};

use super::queue::Queue;
use super::tasks::{BACKPRESSURE_LASTS, Needs, Status, Task};
use crate::types::{Action, Error, NodeId, OpId};

/// How far a wait for some tasks has come.
pub enum Progress {
    Done,
    Waiting {
        last_success: Instant,
    },
    /// Nothing is left to try, and this is why.
    Failed(NodeId, Error),
}

impl Queue {
    pub fn expedite(&self, nodes: &[NodeId]) {
        self.want(nodes, false, Needs::Everything, Instant::now());
    }

    /// For operations of unknown outcome, which keep callers from a path and so must not wait.
    pub fn expedite_ops(&self, ops: Vec<OpId>) {
        self.table.lock().want(&[], ops, Needs::Names, Instant::now());
        self.due.notify_all();
    }

    /// Makes the nodes' work due at once, and with `all_ops` every operation. Returns the tasks.
    pub fn want(
        &self,
        nodes: &[NodeId],
        all_ops: bool,
        needs: Needs,
        moment: Instant,
    ) -> Vec<Task> {
        let mut table = self.table.lock();
        let ops = if all_ops { table.graph.ops.keys().copied().collect() } else { Vec::new() };
        let mut tasks = table.want(nodes, ops, needs, moment);
        if !tasks.is_empty() {
            self.due.notify_all();
        }
        tasks.reverse();
        tasks
    }

    pub fn has_work_for(&self, nodes: &[NodeId], needs: Needs) -> bool {
        let table = self.table.lock();
        let has_task =
            |node| needs == Needs::Everything && table.items.contains_key(&Task::Node(node));
        nodes.iter().any(|node| table.graph.involves(*node) || has_task(*node))
    }

    /// Waits at most `patience` for the work from before `moment` in `tasks`, removing those done.
    pub fn watch(&self, tasks: &mut Vec<Task>, moment: Instant, patience: Duration) -> Progress {
        let (mut table, deadline) = (self.table.lock(), Instant::now() + patience);
        loop {
            while tasks.pop_if(|task| !table.is_pending(*task, moment)).is_some() {}
            if tasks.is_empty() || self.ended.wait_until(&mut table, deadline).timed_out() {
                break;
            }
        }
        tasks.retain(|task| table.is_pending(*task, moment));
        // Data may have come to wait behind operations that are newer than the wait.
        let blocked: Vec<NodeId> = tasks
            .iter()
            .filter_map(|task| if let Task::Node(node) = task { Some(*node) } else { None })
            .collect();
        let ahead = table.want(&blocked, Vec::new(), Needs::Names, moment);
        for task in &ahead {
            table.update(*task, |item| item.wanted = item.wanted.max(Some(item.since)));
        }
        self.due.notify_all();
        let mut failed = None;
        for (task, item) in
            tasks.iter().chain(&ahead).filter_map(|task| Some((task, table.items.get(task)?)))
        {
            match (&item.failure, item.status) {
                (_, Status::Blocked) => {}
                (Some((at, error)), _) if *at > moment && !matches!(error, Error::Offline) => {
                    failed = Some((*task, error.clone()))
                }
                _ => return Progress::Waiting { last_success: table.last_success },
            }
        }
        match failed {
            Some((task, error)) => Progress::Failed(table.node_of(task), error),
            None if tasks.is_empty() => Progress::Done,
            None => Progress::Waiting { last_success: table.last_success },
        }
    }

    /// Says that a writer needs room, and waits a moment for a task to end. Returns how long
    /// none has succeeded, or `None` if nothing is pending.
    pub fn apply_backpressure(&self) -> Option<Duration> {
        let (mut table, now) = (self.table.lock(), Instant::now());
        let since = table
            .backpressure
            .map_or(now, |(since, last)| if table.last_success > last { now } else { since });
        table.backpressure = Some((since, now));
        if table.items.is_empty() {
            table.backpressure = None;
            return None;
        }
        self.due.notify_all();
        self.ended.wait_for(&mut table, BACKPRESSURE_LASTS / 6);
        table.backpressure.map(|(since, _)| since.elapsed())
    }

    pub fn pending_ops(&self) -> u64 {
        let table = self.table.lock();
        let ops = table
            .graph
            .ops
            .values()
            .filter(|queued| !queued.cancelled && !matches!(queued.op.action, Action::Barrier));
        let attributes =
            table.pending().filter(|(task, item)| matches!(task, Task::Node(_)) && !item.has_data);
        (ops.count() + attributes.count()) as u64
    }

    /// How many files have data waiting, and the age of the oldest work.
    pub fn summary(&self) -> (u64, Duration) {
        let table = self.table.lock();
        let oldest = table.pending().map(|(_, item)| item.since).min();
        (
            table.pending().filter(|(_, item)| item.has_data).count() as u64,
            oldest.map_or(Duration::ZERO, |since| since.elapsed()),
        )
    }

    pub(super) fn nodes_of(&self, tasks: &[Task]) -> Vec<NodeId> {
        let table = self.table.lock();
        tasks.iter().map(|task| table.node_of(*task)).collect()
    }

    /// Whether the last attempt at one of these, or at an operation, found its volume away.
    pub(super) fn has_met_outage(&self, tasks: &[Task]) -> bool {
        let table = self.table.lock();
        let ops =
            table.resting.iter().map(|(_, task)| task).filter(|task| matches!(task, Task::Op(_)));
        let mut items = tasks.iter().chain(ops).filter_map(|task| table.items.get(task));
        items.any(|item| matches!(item.failure, Some((_, Error::Offline))))
    }

    /// The nodes whose last attempt failed.
    pub fn failures(&self) -> Vec<(NodeId, Error)> {
        let table = self.table.lock();
        table
            .items
            .iter()
            .filter_map(|(task, item)| {
                Some((table.node_of(*task), item.failure.as_ref()?.1.clone()))
            })
            .collect()
    }
}
