//! The component itself, and what it can tell of the changes that it holds.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use derive_new::new;
use fcache_store::Position;
use rustc_hash::FxHashSet;

use super::queue::Queue;
use super::rejections::Rejections;
use super::tasks::Task;
use crate::data::{DataCache, EDIT_BYTES};
use crate::journal::{Allowance, Journal, Purpose, Record, Reservation, entry_bytes};
use crate::names::{NameCache, Node, Saved, State};
use crate::options::Settings;
use crate::threads::Activity;
use crate::types::{Action, Caller, Credentials, Error, Meta, NodeId, Op, Result, VolumeId};

#[derive(new)]
pub struct PendingChanges {
    pub(super) settings: Arc<Settings>,
    pub(super) activity: Arc<Activity>,
    pub(super) journal: Arc<Journal>,
    pub(super) data: Arc<DataCache>,
    pub(super) names: Arc<NameCache>,
    pub(super) queue: Queue,
    /// Nobody waits for write-back to a volume that is away.
    is_origin_offline: Box<dyn Fn(VolumeId) -> bool + Send + Sync>,
    #[new(default)]
    pub(super) rejections: Rejections,
}

impl PendingChanges {
    /// Where write-back gets its jobs.
    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    /// The data that is on its way to the origin. Rejected data is not.
    pub fn dirty_bytes(&self) -> u64 {
        self.data.dirty_bytes().saturating_sub(self.rejections.kept_bytes())
    }

    /// The part of that which is for one volume.
    pub fn dirty_bytes_for(&self, volume: VolumeId) -> u64 {
        let nodes = self
            .names
            .tracked()
            .into_iter()
            .filter(|node| self.names.volume_of(node).may_be(volume));
        nodes
            .filter_map(|node| self.data.get(node.read().meta.content))
            .map(|file| file.dirty_bytes())
            .sum()
    }

    /// Whether write-back should not wait for `writeback_delay`.
    pub fn is_urgent(&self) -> bool {
        let options = self.settings.get();
        let most_dirty = self.data.capacity().size() / 100 * u64::from(options.dirty_percent);
        !self.settings.may_write_back()
            || self.data.dirty_bytes() > most_dirty
            || self.journal.is_fuller_than(options.gc_percent.max(80))
    }

    /// Makes the work due that has been left on paths which are not in `writeback` mode any more.
    pub fn expedite_written_through(&self) {
        if self.names.has_rules() {
            let nodes = self.names.tracked().into_iter().filter(|node| {
                !self.names.is_writeback(node) && self.has_own_work(&node.read().meta)
            });
            self.queue.expedite(&nodes.map(|node| node.id).collect::<Vec<_>>());
        }
    }

    /// Whether any of these tasks is for a volume that is away, or has found it missing.
    pub(super) fn waits_for_outage(&self, tasks: &[Task]) -> bool {
        let nodes = self.queue.nodes_of(tasks).into_iter().filter_map(|id| self.names.get(id).ok());
        let volumes: FxHashSet<_> =
            nodes.map(|node| self.names.volume_of(&node)).chain([VolumeId::ROOT]).collect();
        volumes.into_iter().any(&self.is_origin_offline) || self.queue.has_met_outage(tasks)
    }

    pub(super) fn may_wait_for_origin(&self, caller: &Caller) -> Result<()> {
        if (self.is_origin_offline)(caller.volume()) {
            Err(Error::Offline)
        } else {
            caller.may_wait()
        }
    }

    pub fn new_op(&self, node: NodeId, action: Action, who: &Credentials, is_deferred: bool) -> Op {
        Op { id: self.queue.next_id(), node, action, who: who.clone(), is_deferred }
    }

    /// An ordered log is not logged again, so all that ends it must fit behind it.
    pub(super) fn allowance_for(&self, op: &Op, node_bytes: u64) -> Allowance {
        let bytes = entry_bytes(op);
        match self.settings.is_ordered() {
            true => self.journal.allowance(0, 2 * node_bytes + 4 * EDIT_BYTES + 2 * bytes),
            false => self.journal.allowance(bytes, 0),
        }
    }

    /// Reserves room for the records that announce and end a piece of write-back, waiting for a
    /// checkpoint to make some if need be. The caller holds no node's lock.
    pub(super) fn reserve_completion(&self, bytes: u64) -> Result<Reservation<'_>> {
        let began = Instant::now();
        loop {
            match self.journal.reserve(Purpose::Completion, bytes) {
                Err(Error::Full) if began.elapsed() < self.settings.get().origin_timeout => {
                    self.activity.running()?;
                    self.journal.request_room();
                    std::thread::sleep(CHECKPOINT_POLL);
                }
                reserved => return reserved,
            }
        }
    }

    /// Whether a node has data or attributes to send, its operations aside.
    pub fn has_own_work(&self, meta: &Meta) -> bool {
        meta.unsent().any() || meta.is_being_written() || self.names.has_unwritten(meta)
    }

    /// Once their bytes are on the origin, it need not let them write any more.
    pub fn release_writers(&self, state: &mut State) {
        let meta = &state.meta;
        // An ordered log also sends what leaves nothing unwritten: the data of a deleted file, or
        // a hole past the end.
        let is_in_log = self.settings.is_ordered() && meta.ops() > 0;
        let has_writers = meta
            .pending
            .as_ref()
            .is_some_and(|pending| !pending.writers.is_empty() || pending.overrides_mode);
        if has_writers && !self.names.has_unwritten(meta) && !is_in_log {
            let pending = state.meta.pending.get_or_insert_default();
            pending.writers.clear();
            // The origin's file may stay read-only until it gets the unsent mode.
            pending.overrides_mode &= pending.unsent.mode;
            self.names.save(state);
        }
    }

    /// Drops a node's task if it has nothing left to send.
    pub fn discharge(&self, node: &Node) {
        let state = node.read();
        // The id of a collected node may be another's by now.
        if !state.collected && !self.has_own_work(&state.meta) {
            self.queue.discharge(node.id);
        }
    }

    /// Syncs the journal. In an ordered log, nothing later may now overtake anything earlier.
    pub fn commit(&self) -> Result<()> {
        if self.settings.is_ordered() && self.queue.needs_barrier() {
            let op = self.new_op(NodeId::ROOT, Action::Barrier, Credentials::daemon(), true);
            let _sequence = self.queue.sequence();
            if self.queue.needs_barrier() {
                let at = self.journal.draw_on_allowance().append(&[Record::op(&op)])?;
                self.queue.push(op, at, true, self.journal.allowance(0, EDIT_BYTES));
            }
        }
        self.journal.sync()
    }

    /// Must precede each change that goes straight to the origin, over which recovery would
    /// otherwise repeat work that has ended.
    pub fn sync_ends(&self) {
        self.journal.sync_ends();
    }

    /// Lets the journal forget the nodes that have no work left and that the index describes.
    pub fn retire(&self, saved: Saved) {
        self.names.retire(saved, |node| self.queue.discharge(node));
    }

    /// Logs again what is still needed from before `before`, within about twice `most_bytes`.
    /// Returns the position before which nothing needs the journal.
    pub fn log_again(&self, mut before: Position, most_bytes: u64) -> Result<Position> {
        if self.settings.is_ordered() {
            before = self.queue.oldest_logged().map_or(before, |oldest| oldest.min(before));
        } else {
            let (_structure, limit) = (self.names.change(), self.journal.head().0 + most_bytes);
            self.queue.log_again(before, |op| {
                (self.journal.head().0 < limit)
                    .then(|| self.journal.append(Purpose::Relog, &[Record::op(op)]).ok())?
            });
        }
        let nodes = self.names.log_again(before, most_bytes)?;
        let rejections = self.rejections.log_again(before, |rejection| {
            let file = self.data.get(rejection.data.as_ref().map(|data| data.file));
            self.data.log_again(file.as_deref(), Record::Rejected(Cow::Borrowed(rejection))).ok()
        });
        if !nodes.is_empty() || !rejections.is_empty() {
            self.data.commit_all()?;
        }
        // Data passes between a node and a rejection under this lock.
        let structure = self.names.change();
        let oldest = self.names.oldest_logged(&structure, nodes);
        let others = [self.rejections.oldest_logged(rejections), self.queue.oldest_logged()];
        Ok(others.into_iter().flatten().fold(oldest, Position::min))
    }
}

/// How often one who needs room looks whether a checkpoint has made any.
pub const CHECKPOINT_POLL: Duration = Duration::from_millis(5);
