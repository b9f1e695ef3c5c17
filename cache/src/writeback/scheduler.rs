//! Starts the tasks of the backlog as they fall due.

use std::sync::Arc;
use std::time::Duration;

use super::agenda::Task;
use super::backlog::{Job, Pace};
use super::{ordered, replay, send};
use crate::namespace;
use crate::options::Mode;
use crate::parts::Parts;
use crate::threads::{Pool, guarded};
use crate::types::{Action, Error, NodeId, Result};

const MOST_RUNNING: usize = 32;
/// Tasks that hang on an earlier mount of the origin must not keep the others from running.
const MOST_WITH_STRANDED: usize = 4 * MOST_RUNNING;
/// How soon a change in the options or in the amount of dirty data is noticed.
const PATIENCE: Duration = Duration::from_millis(200);

/// Runs until the engine stops.
pub fn schedule(parts: &Arc<Parts>) {
    let senders = Pool::new("writeback", MOST_WITH_STRANDED);
    let goes_on = || parts.activity.running().is_ok();
    while goes_on() {
        if let Some(job) = parts.backlog.next(&pace(parts), PATIENCE, goes_on) {
            let parts = parts.clone();
            senders.spawn(move || run(&parts, &job));
        }
    }
}

fn pace(parts: &Parts) -> Pace {
    let options = parts.settings.get();
    let most_dirty = parts.capacity.size() / 100 * u64::from(options.dirty_percent);
    let hurries = options.mode != Mode::Writeback
        || parts.data.dirty_bytes() > most_dirty
        || parts.journal.is_fuller_than(options.gc_percent.max(80));
    Pace {
        delay: if hurries { Duration::ZERO } else { options.writeback_delay },
        most_running: match parts.origin.stranded_before() {
            _ if parts.origin.is_offline() => 0,
            Some(_) => MOST_WITH_STRANDED,
            None => MOST_RUNNING,
        },
    }
}

fn run(parts: &Parts, job: &Job) {
    let result = guarded(|| {
        let _active = parts.activity.begin()?;
        match (job.task, &job.op) {
            (Task::Node(node), _) => send::take_turn(parts, node, job.is_needed),
            (_, Some((op, _))) if op.action.touched().is_some() => ordered::send_run(parts, op.id),
            (_, Some((op, _))) if matches!(op.action, Action::Barrier) => {
                replay::conclude(parts, op, None)
            }
            (_, Some((op, _))) => replay::replay(parts, op),
            (Task::Op(_), None) => Ok(()),
        }
    });
    if let Err(error) = result {
        let node = job.op.as_ref().map_or_else(
            || if let Task::Node(node) = job.task { node } else { NodeId::ROOT },
            |(op, _)| op.node,
        );
        report(parts, node, &error, parts.backlog.fail(job.task, error.clone()));
        // An operation that was running or in doubt when its node was removed can go now.
        if let Some(node) = parts.names.get(node).ok().filter(|_| job.op.is_some())
            && node.read().meta.is_orphan()
        {
            namespace::reap(parts, &mut parts.names.change(), &node);
        }
    }
}

/// Counts a failure, and logs it ever more rarely while it repeats.
pub fn report(parts: &Parts, node: NodeId, error: &Error, failures: u32) {
    if matches!(error, Error::Abandoned) {
        return;
    }
    parts.counters.writeback_errors.add(1);
    if failures.is_power_of_two() {
        let error: Result<Error> =
            parts.names.get(node).map(|node| parts.locate(error.clone(), &node));
        let (Ok(error) | Err(error)) = error;
        let effect = if parts.settings.is_ordered() {
            "the log is stopped until it succeeds"
        } else {
            "it is kept and tried again"
        };
        tracing::warn!("write-back failed: {error}; {effect}");
    }
}
