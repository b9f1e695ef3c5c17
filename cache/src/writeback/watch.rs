//! Waiting on the backlog, and what it can tell those who wait.

use std::time::{Duration, Instant};

use super::agenda::{Needs, PRESSURE_LASTS, Status, Task};
use super::backlog::Backlog;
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

impl Backlog {
    pub fn hasten(&self, nodes: &[NodeId]) {
        self.want(nodes, false, Needs::Everything, Instant::now());
    }

    /// For operations in doubt, which keep callers from a path and so must not wait their turn.
    pub fn hasten_ops(&self, ops: Vec<OpId>) {
        self.agenda.lock().want(&[], ops, Needs::Names, Instant::now());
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
        let mut agenda = self.agenda.lock();
        let ops = if all_ops { agenda.graph.ops.keys().copied().collect() } else { Vec::new() };
        let mut tasks = agenda.want(nodes, ops, needs, moment);
        if !tasks.is_empty() {
            self.due.notify_all();
        }
        tasks.reverse();
        tasks
    }

    pub fn owes(&self, nodes: &[NodeId], needs: Needs) -> bool {
        let agenda = self.agenda.lock();
        let has_task =
            |node| needs == Needs::Everything && agenda.items.contains_key(&Task::Node(node));
        nodes.iter().any(|node| agenda.graph.involves(*node) || has_task(*node))
    }

    /// Waits at most `patience` for the work from before `moment` in `tasks`, removing what is done.
    pub fn watch(&self, tasks: &mut Vec<Task>, moment: Instant, patience: Duration) -> Progress {
        let (mut agenda, deadline) = (self.agenda.lock(), Instant::now() + patience);
        loop {
            while tasks.pop_if(|task| !agenda.is_owed(*task, moment)).is_some() {}
            if tasks.is_empty() || self.ended.wait_until(&mut agenda, deadline).timed_out() {
                break;
            }
        }
        tasks.retain(|task| agenda.is_owed(*task, moment));
        // Data may have come to wait behind operations that are newer than the wait.
        let blocked: Vec<NodeId> = tasks
            .iter()
            .filter_map(|task| if let Task::Node(node) = task { Some(*node) } else { None })
            .collect();
        let ahead = agenda.want(&blocked, Vec::new(), Needs::Names, moment);
        for task in &ahead {
            agenda.update(*task, |item| item.wanted = item.wanted.max(Some(item.since)));
        }
        self.due.notify_all();
        let mut failed = None;
        for (task, item) in
            tasks.iter().chain(&ahead).filter_map(|task| Some((task, agenda.items.get(task)?)))
        {
            match (&item.failure, item.status) {
                (_, Status::Blocked) => {}
                (Some((at, error)), _) if *at > moment && !matches!(error, Error::Offline) => {
                    failed = Some((*task, error.clone()))
                }
                _ => return Progress::Waiting { last_success: agenda.last_success },
            }
        }
        match failed {
            Some((task, error)) => Progress::Failed(agenda.node_of(task), error),
            None if tasks.is_empty() => Progress::Done,
            None => Progress::Waiting { last_success: agenda.last_success },
        }
    }

    /// Says that a writer needs room, and waits a moment for a task to end. Returns how long
    /// none has succeeded, or `None` if nothing is owed.
    pub fn press(&self) -> Option<Duration> {
        let (mut agenda, now) = (self.agenda.lock(), Instant::now());
        let since = agenda
            .pressed
            .map_or(now, |(since, last)| if agenda.last_success > last { now } else { since });
        agenda.pressed = Some((since, now));
        if agenda.items.is_empty() {
            agenda.pressed = None;
            return None;
        }
        self.due.notify_all();
        self.ended.wait_for(&mut agenda, PRESSURE_LASTS / 6);
        agenda.pressed.map(|(since, _)| since.elapsed())
    }

    pub fn pending_ops(&self) -> u64 {
        let agenda = self.agenda.lock();
        let ops = agenda
            .graph
            .ops
            .values()
            .filter(|queued| !queued.cancelled && !matches!(queued.op.action, Action::Barrier));
        let attributes =
            agenda.owed().filter(|(task, item)| matches!(task, Task::Node(_)) && !item.has_data);
        (ops.count() + attributes.count()) as u64
    }

    /// How many files have data waiting, and the age of the oldest work.
    pub fn summary(&self) -> (u64, Duration) {
        let agenda = self.agenda.lock();
        let oldest = agenda.owed().map(|(_, item)| item.since).min();
        (
            agenda.owed().filter(|(_, item)| item.has_data).count() as u64,
            oldest.map_or(Duration::ZERO, |since| since.elapsed()),
        )
    }

    /// The nodes whose last attempt failed.
    pub fn failures(&self) -> Vec<(NodeId, Error)> {
        let agenda = self.agenda.lock();
        agenda
            .items
            .iter()
            .filter_map(|(task, item)| {
                Some((agenda.node_of(*task), item.failure.as_ref()?.1.clone()))
            })
            .collect()
    }
}
