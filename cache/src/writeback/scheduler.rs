//! Starts the jobs of the queue as they fall due.

use std::sync::Arc;
use std::time::Duration;

use derive_new::new;

use super::replay::Replayer;
use super::sender::Sender;
use crate::names::NameCache;
use crate::options::Settings;
use crate::origin::Origin;
use crate::pending::{Job, Pace, PendingChanges, Task};
use crate::threads::{Activity, Pool, descriptor_share, guarded};
use crate::types::{NodeId, VolumeId};

const MOST_RUNNING: usize = 32;

/// How soon a change in the options or in the amount of dirty data is noticed.
const PATIENCE: Duration = Duration::from_millis(200);

#[derive(new)]
pub struct Scheduler {
    settings: Arc<Settings>,
    activity: Arc<Activity>,
    names: Arc<NameCache>,
    origin: Arc<Origin>,
    pending: Arc<PendingChanges>,
    sender: Arc<Sender>,
    replayer: Arc<Replayer>,
    #[new(value = "descriptor_share(MOST_RUNNING)")]
    most_running: usize,
}

impl Scheduler {
    /// Runs until the engine stops.
    pub fn run(self: Arc<Self>) {
        let workers = Pool::new("writeback", self.most_with_stranded());
        let goes_on = || self.activity.running().is_ok();
        while goes_on() {
            if let Some(job) = self.pending.queue().next(&self.pace(), PATIENCE, goes_on) {
                let own = self.clone();
                workers.spawn(move || own.run_job(&job));
            }
        }
    }

    /// Jobs that hang on one volume, or on an earlier mount, must not keep the others from running.
    fn most_with_stranded(&self) -> usize {
        4 * self.most_running
    }

    fn pace(&self) -> Pace {
        Pace {
            delay: if self.pending.is_urgent() {
                Duration::ZERO
            } else {
                self.settings.get().writeback_delay
            },
            most_running: match self.origin.has_hung_calls() {
                _ if self.origin.is_offline(VolumeId::ROOT) => 0,
                true => self.most_with_stranded(),
                false => self.most_running,
            },
        }
    }

    fn run_job(&self, job: &Job) {
        let node = match (job.task, &job.op) {
            (Task::Node(node), _) => node,
            (_, op) => op.as_ref().map_or(NodeId::ROOT, |(op, _)| op.node),
        };
        let result = guarded(|| {
            let _active = self.activity.begin()?;
            match (job.task, &job.op) {
                (Task::Node(node), _) => self.sender.take_turn(node, job.is_needed)?,
                (_, Some((op, _))) if op.action.touched().is_some() => self.sender.send_run(op.id),
                (_, Some((op, _))) => return self.replayer.replay(op),
                (Task::Op(_), None) => {}
            }
            self.names.get(node).iter().for_each(|node| self.names.drop_if_excluded(node));
            Ok(())
        });
        let Err(error) = result else { return };
        self.sender.report(node, &error, self.pending.queue().fail(job.task, error.clone()));
        // An operation that was running, or of unknown outcome, when its node was removed can go
        // now.
        if let Some(node) = self
            .names
            .get(node)
            .ok()
            .filter(|node| job.op.is_some() && node.read().meta.is_orphan())
        {
            self.pending.reap(&node);
        }
    }
}
