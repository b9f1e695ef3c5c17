//! Waiting for write-back: for some nodes, for a tree, or for room.

use std::time::Instant;

use derive_new::new;
use fcache_store::PAGE;

use super::changes::{CHECKPOINT_POLL, PendingChanges};
use super::effects;
use super::tasks::{Needs, Task};
use super::watch::Progress;
use crate::data::EDIT_BYTES;
use crate::journal::Record;
use crate::names::Node;
use crate::threads::POLL;
use crate::types::{Caller, Error, NodeId, Result};

/// After this many, it is the disk that is full: the attempts themselves fill the journal.
const MOST_RECLAIMS: u32 = 3;

/// One caller's wait for room.
#[derive(new)]
pub(super) struct Waiting {
    #[new(value = "Instant::now()")]
    last_pending: Instant,
    /// Write-back may have made room, and run out of work, just after an attempt.
    #[new(value = "true")]
    has_spare_attempt: bool,
    /// How often a checkpoint has made room in the journal, with nothing pending.
    #[new(default)]
    reclaims: u32,
}

impl PendingChanges {
    /// Returns once the origin has the nodes' work so far, or has rejected it. Fails at once if
    /// the origin is away.
    pub fn flush(&self, caller: &Caller, nodes: &[NodeId], needs: Needs) -> Result<()> {
        if !self.queue.has_work_for(nodes, needs) {
            return Ok(());
        }
        self.may_wait_for_origin(caller)?;
        let moment = Instant::now();
        self.wait(self.queue.want(nodes, false, needs, moment), moment, |_| {
            self.may_wait_for_origin(caller)
        })
    }

    /// The same for the moves of the directories above a node, so that the origin has it at its path.
    pub fn flush_path(&self, caller: &Caller, node: &Node) -> Result<()> {
        if !self.settings.may_defer_names() {
            return Ok(());
        }
        let has_moved = |dir: &Node| {
            let meta = &dir.read().meta;
            meta.names != *meta.origin_names()
        };
        let dirs = self.names.parents(node).into_iter().filter_map(|id| self.names.get(id).ok());
        let moved = dirs.flat_map(|dir| self.names.ancestry(&dir)).filter(has_moved);
        self.flush(caller, &moved.map(|dir| dir.id).collect::<Vec<_>>(), Needs::Names)
    }

    /// The same for all that lies at or below `top`.
    pub fn flush_under(&self, caller: &Caller, top: NodeId) -> Result<()> {
        self.flush(caller, &self.tracked_under(top), Needs::Everything)
    }

    /// Under `journal=data`, a change that bypasses the log must not overtake it.
    pub fn flush_log(&self, caller: &Caller) -> Result<()> {
        if !self.settings.is_ordered() {
            return Ok(());
        }
        let moment = Instant::now();
        self.wait(self.queue.want(&[], true, Needs::Names, moment), moment, |_| {
            self.may_wait_for_origin(caller)
        })
    }

    fn wait(
        &self,
        mut tasks: Vec<Task>,
        moment: Instant,
        mut go_on: impl FnMut(&[Task]) -> Result<()>,
    ) -> Result<()> {
        loop {
            match self.queue.watch(&mut tasks, moment, POLL) {
                Progress::Done => return Ok(()),
                Progress::Failed(node, error) => {
                    return Err(self
                        .names
                        .get(node)
                        .map_or(error.clone(), |node| self.names.locate(error, &node)));
                }
                Progress::Waiting { last_success } => {
                    self.activity.running()?;
                    let stalled = last_success.max(moment).elapsed();
                    if stalled >= self.settings.get().origin_timeout
                        && self.waits_for_outage(&tasks)
                    {
                        return Err(Error::Offline);
                    }
                    go_on(&tasks)?;
                }
            }
        }
    }

    /// The tracked nodes at or below `top`. Nobody waits for a deleted file that is still open.
    pub(super) fn tracked_under(&self, top: NodeId) -> Vec<NodeId> {
        let matters = |node: &Node| {
            let meta = &node.read().meta;
            !meta.is_orphan() || meta.ops() > 0
        };
        let tracked = self.names.tracked().into_iter().filter(matters);
        tracked
            .filter(|node| top == NodeId::ROOT || self.names.is_under(node, top))
            .map(|node| node.id)
            .collect()
    }

    /// Returns once all that was written below `top` is on the origin or rejected. `progress` gets
    /// the bytes and operations that are left, and may end the wait.
    pub fn drain(&self, top: NodeId, progress: &mut dyn FnMut(u64, u64) -> bool) -> Result<()> {
        let (moment, nodes) = (Instant::now(), self.tracked_under(top));
        if nodes.len() > 64 {
            // One sync for all, in place of one for each pass. A failure shows in the passes.
            let _ = self.data.commit_all();
        }
        let tasks = self.queue.want(&nodes, top == NodeId::ROOT, Needs::Everything, moment);
        self.wait(tasks, moment, |tasks| {
            let ops = tasks.iter().filter(|task| matches!(task, Task::Op(_))).count() as u64;
            let content =
                |id: &NodeId| self.data.get(self.names.get(*id).ok()?.read().meta.content);
            let bytes = match top {
                NodeId::ROOT => self.dirty_bytes(),
                _ => nodes.iter().filter_map(content).map(|file| file.dirty_bytes()).sum(),
            };
            if progress(bytes, ops) { Ok(()) } else { Err(Error::Abandoned) }
        })?;
        // A node that someone else has removed loses its unsent attributes, but not its task.
        self.names.tracked().iter().for_each(|node| self.discharge(node));
        // Others may use the origin now, and a power cut must not have us repeat work over theirs.
        self.journal.sync_ends();
        Ok(())
    }

    /// Waits a moment for room in the cache and the journal. False if waiting cannot help: `bytes`
    /// will never fit, or nothing has made room for `origin_timeout`.
    pub(super) fn wait_for_room(
        &self,
        caller: &Caller,
        bytes: u64,
        waiting: &mut Waiting,
    ) -> Result<bool> {
        caller.may_wait()?;
        self.activity.running()?;
        self.data.refresh_capacity();
        let is_journal_full = self.journal.is_fuller_than(60);
        if is_journal_full {
            self.journal.request_room();
        }
        let timeout = self.settings.get().origin_timeout;
        let can_fit = !self.journal.is_bypassed()
            && (bytes == 0 || bytes + 2 * PAGE <= self.data.unpinned_capacity());
        let may_help = can_fit
            && match self.queue.apply_backpressure() {
                Some(stalled) => {
                    waiting.last_pending = Instant::now();
                    stalled < timeout
                }
                // Rejections are all that a checkpoint cannot clear away.
                None if is_journal_full
                    && waiting.reclaims < MOST_RECLAIMS
                    && (self.rejections.is_empty()
                        || waiting.last_pending.elapsed() < 3 * POLL) =>
                {
                    std::thread::sleep(CHECKPOINT_POLL);
                    waiting.reclaims += u32::from(!self.journal.is_fuller_than(60));
                    waiting.last_pending.elapsed() < timeout
                }
                None => false,
            };
        Ok(may_help || std::mem::take(&mut waiting.has_spare_attempt))
    }

    /// Waits for a change that was logged on its way through to the origin. If the origin refuses
    /// it, it is taken back, so that it neither lands later nor stops the log. The caller keeps
    /// other changes to the file's data out until this returns.
    pub fn flush_or_take_back(&self, caller: &Caller, node: &Node) -> Result<()> {
        // What stops the log may be someone else's change, which they are about to take back.
        const TRIES_BEHIND_OTHERS: u32 = 5;
        let mut tries = 0;
        loop {
            let error = match self.flush(caller, &[node.id], Needs::Names) {
                Err(error @ Error::At { .. }) => error,
                result => return result,
            };
            tries += 1;
            if tries <= TRIES_BEHIND_OTHERS
                && self.queue.failures().iter().all(|(id, _)| *id != node.id)
            {
                std::thread::sleep(POLL);
            } else if self.take_back_data(node)? || tries > 2 * TRIES_BEHIND_OTHERS {
                return Err(error);
            }
        }
    }

    /// False if the origin is being asked again at this moment, or has the change after all.
    fn take_back_data(&self, node: &Node) -> Result<bool> {
        let bytes = node.read().record_bytes();
        let mut room = self.reserve_completion(bytes + EDIT_BYTES)?;
        let mut change = self.names.change();
        change.state(node);
        let ops = self.queue.cancel_data(node.id);
        if ops.is_empty() {
            return Ok(false);
        }
        ops.iter().for_each(|op| effects::release(&mut change, op, std::slice::from_ref(node)));
        let meta = change.edit(node);
        let (content, known) = (meta.content.take(), meta.attr);
        let pending = meta.pending.get_or_insert_default();
        (pending.unsent.times, pending.writers) = (false, Vec::new());
        meta.expired = true;
        self.names.outdate_pages(change.state(node), &known);
        change.commit(&mut room, ops.iter().map(|op| Record::Done(op.id)).collect())?;
        drop(change);
        self.data.discard(content);
        self.journal.sync().map(|()| true)
    }
}
