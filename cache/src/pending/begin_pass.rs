//! The start of a write-back pass.
//!
//! The journal durably announces each pass before it starts, so that recovery can tell what it
//! left on the origin from someone else's change.

use std::ops::{Range, RangeInclusive};

use fcache_store::{PAGE, Position};
use rustix::io::Errno;

use super::changes::PendingChanges;
use super::complete_pass::{Announced, Outgoing};
use super::queue::LoggedOp;
use crate::data::{EDIT_BYTES, Plan};
use crate::journal::{
    DONE_BYTES, ENTRY_OVERHEAD, Purpose, RANGE_BYTES, Record, Reservation, decode, entry_bytes,
};
use crate::names::{Node, State};
use crate::types::{
    Action, Credentials, Error, Kind, NodeId, OpId, PassBounds, Result, SETGID, SETUID, Stamp,
    Stat, Time, Unsent, WritebackState, span,
};

impl PendingChanges {
    fn reserve_pass(&self, node: &Node, more_bytes: u64) -> Result<Reservation<'_>> {
        let state = node.read();
        let cleaned =
            self.data.get(state.meta.content).map_or(0, |file| self.data.pass_record_bytes(&file));
        let bytes = 2 * (state.record_bytes() + EDIT_BYTES) + cleaned + more_bytes;
        drop(state);
        self.reserve_completion(bytes)
    }

    /// Logs that we are about to change the file that the origin `found` has, keeping its size
    /// within `sizes`.
    fn announce(
        &self,
        state: &mut State,
        found: &Stat,
        sizes: RangeInclusive<u64>,
        room: &mut Reservation,
    ) {
        let (mtime, earlier) = (Some(state.meta.attr.mtime), state.meta.writeback());
        let mut bounds = PassBounds {
            began: Time::now(),
            least_size: *sizes.start(),
            most_size: *sizes.end(),
            unsynced: false,
            mtime,
        };
        match earlier {
            WritebackState::Idle => {}
            WritebackState::Unsynced | WritebackState::MaybeUndone => {
                (bounds.least_size, bounds.unsynced) = (0, true)
            }
            WritebackState::InProgress(last) => {
                bounds.least_size = bounds.least_size.min(last.least_size);
                bounds.most_size = bounds.most_size.max(last.most_size);
                bounds.unsynced = last.unsynced;
                // An ordered log that has stopped must not fill up with attempts.
                if last == (PassBounds { began: last.began, ..bounds })
                    && self.journal.reserve(Purpose::Upkeep, 0).is_err()
                {
                    return;
                }
                // What the last pass left is ours, though the new bounds may not explain it.
                state.meta.stamp = Some(Stamp::of(found));
            }
        }
        state.meta.pending.get_or_insert_default().writeback = WritebackState::InProgress(bounds);
        self.names.mark(state);
        state.log(room);
    }

    /// The same for a change to data, which the origin will date by its own clock.
    fn announce_data(
        &self,
        state: &mut State,
        found: &Stat,
        sizes: RangeInclusive<u64>,
        room: &mut Reservation,
    ) {
        // An ordered log still sends the data of a file that nobody can see any more.
        if !state.meta.is_orphan() || state.is_open() {
            state.meta.pending.get_or_insert_default().unsent.times = true;
            self.queue.add(state.meta.id, false);
        }
        self.announce(state, found, sizes, room);
    }

    /// Plans and announces a pass over at most `most_bytes` of a node's data, on behalf of
    /// `own_ops` of its operations. `None` if the data must wait for others.
    pub fn begin_pass<'a>(
        &'a self,
        node: &'a Node,
        found: &Stat,
        most_bytes: u64,
        own_ops: u32,
    ) -> Result<Option<Announced<'a>>> {
        let mut room = self.reserve_pass(node, 0)?;
        let mut state = node.write();
        let (size, has_other_ops) = (state.meta.attr.size, state.meta.ops() > own_ops);
        // In an ordered log, the data of operations goes out only with them.
        let Some(file) = self
            .data
            .get(state.meta.content)
            .filter(|_| !(has_other_ops && self.settings.is_ordered()))
        else {
            return Ok(None);
        };
        let plan = self.data.plan(&file, most_bytes);
        if plan.is_first {
            self.queue.start_lap(node.id);
        }
        let least = plan.cut.unwrap_or(size).min(size).min(found.attr.size);
        self.announce_data(&mut state, found, least..=size.max(found.attr.size), &mut room);
        let is_complete = plan.is_last && plan.dirty.bytes() == file.dirty_bytes();
        let which = Unsent {
            // A mode may only follow the operations before it, such as a change of owner, and
            // set-id bits the last byte.
            mode: state.meta.unsent().mode
                && !has_other_ops
                && if state.meta.attr.mode & (SETUID | SETGID) == 0 {
                    plan.is_last
                } else {
                    is_complete
                },
            // The final mtime on a half-written file would pass it off as whole to a backup.
            times: is_complete,
        };
        let outgoing = Outgoing::of(&state.meta, which);
        drop(state);
        let announced = Announced::new(self, node, room, Some(file.clone()), plan, outgoing);
        self.data.commit_file(&file)?;
        self.journal.sync().map(|()| Some(announced))
    }

    /// Announces a run of a file's operations from an ordered log. If they are its last, the plan
    /// says so.
    pub fn begin_run<'a>(
        &'a self,
        node: &'a Node,
        found: &Stat,
        ops: &[LoggedOp],
    ) -> Result<Announced<'a>> {
        let mut room = self.reserve_pass(node, ops.len() as u64 * (DONE_BYTES + RANGE_BYTES))?;
        let sizes = ops.iter().filter_map(|(op, _)| match &op.action {
            Action::Write { range, .. } => Some(range.end),
            Action::Resize { to, .. } => Some(*to),
            _ => None,
        });
        let mut state = node.write();
        let is_last = state.meta.ops() as usize == ops.len();
        // A power cut may have undone a change of size that was not in the log.
        let sizes = sizes.chain(is_last.then_some(state.meta.attr.size));
        let (least, most) = sizes
            .fold((found.attr.size, found.attr.size), |(least, most), size| {
                (least.min(size), most.max(size))
            });
        self.announce_data(&mut state, found, least..=most, &mut room);
        let outgoing = Outgoing::of(
            &state.meta,
            Unsent { times: is_last, mode: is_last && state.meta.unsent().mode },
        );
        let (file, plan) = (self.data.get(state.meta.content), Plan { is_last, ..Plan::default() });
        drop(state);
        self.journal.sync()?;
        Ok(Announced::new(self, node, room, file, plan, outgoing))
    }

    /// Announces the sending of a node's times and mode alone. `None` if they must wait for data
    /// or operations; `ENOENT` if what the origin has is not the node's file.
    pub fn begin_attributes<'a>(
        &'a self,
        node: &'a Node,
        found: &Stat,
        own_ops: u32,
    ) -> Result<Option<Announced<'a>>> {
        let mut room = self.reserve_pass(node, 0)?;
        let mut state = node.write();
        if self.names.has_unwritten(&state.meta) || state.meta.ops() > own_ops {
            return Ok(None);
        }
        if !state.meta.is_ours(found) {
            return Err(Errno::NOENT.into());
        }
        self.queue.start_lap(node.id);
        if state.meta.attr.kind == Kind::File {
            let has_moved = state.meta.stamp.is_some_and(|stamp| stamp.ctime != found.attr.ctime);
            if has_moved && !state.meta.is_being_written() {
                let known = state.meta.attr;
                self.names.drop_content(&mut state, known);
            }
            self.announce(&mut state, found, found.attr.size..=found.attr.size, &mut room);
        }
        let outgoing = Outgoing::of(&state.meta, state.meta.unsent());
        drop(state);
        // Recovery must not take the new times for someone else's change.
        self.journal.sync()?;
        Ok(Some(Announced::new(self, node, room, None, Plan::default(), outgoing)))
    }

    /// Drops the unsent attributes of a node whose file the origin no longer has. False if it has
    /// come to have data meanwhile.
    pub fn drop_attributes(&self, node: &Node) -> Result<bool> {
        let mut room = self.reserve_pass(node, 0)?;
        let mut state = node.write();
        if self.names.has_unwritten(&state.meta) {
            return Ok(false);
        }
        if let Some(pending) = &mut state.meta.pending {
            (pending.unsent, pending.writeback, pending.writers) = Default::default();
            state.meta.expired = true;
            self.names.mark(&mut state);
            state.log(&mut room);
            self.journal.mark_end();
        }
        Ok(true)
    }

    /// Ends operations of an ordered log whose file the origin has removed.
    pub fn drop_run(&self, node: &Node, ops: &[OpId]) -> Result<()> {
        let mut room = self.reserve_completion(ENTRY_OVERHEAD + ops.len() as u64 * DONE_BYTES)?;
        let mut state = node.write();
        let pending = state.meta.pending.get_or_insert_default();
        (pending.ops, pending.writeback) = (pending.ops - ops.len() as u32, WritebackState::Idle);
        room.append(&ops.iter().copied().map(Record::Done).collect::<Vec<_>>()).map(drop)
    }

    /// Ends a turn of a node's task, which may have completed a lap over its file.
    pub fn end_turn(&self, id: NodeId, completed_lap: bool) {
        let node = self.names.get(id).ok();
        let state = node.as_ref().map(Node::read);
        self.queue.finish_node(
            id,
            state.as_ref().is_some_and(|state| self.has_own_work(&state.meta)),
            completed_lap,
        );
    }

    /// The bytes of a write in an ordered log.
    pub fn read_logged(&self, range: &Range<u64>, at: Position, into: &mut [u8]) -> Result<()> {
        let entry = self.journal.store().journal.read(at).map_err(|_| Error::Corrupt)?;
        let records = decode(&entry).unwrap_or_default();
        let Some(Record::Write(write)) = records.first() else { return Err(Error::Corrupt) };
        into.copy_from_slice(
            write.pages.get(span(range, range.start / PAGE * PAGE)).ok_or(Error::Corrupt)?,
        );
        Ok(())
    }

    /// Logs that a file's owner is about to make it writable for a moment, so that its `mode` is
    /// set again whatever happens. Returns whether it was unsent already.
    pub fn begin_mode_override(
        &self,
        node: &Node,
        found: &Stat,
        owner: &Credentials,
    ) -> Result<bool> {
        let mut room = self.reserve_pass(node, entry_bytes(owner))?;
        let mut state = node.write();
        if state.meta.unsent().mode {
            return Ok(true);
        }
        if state.meta.ops() == 0 {
            state.meta.adopt_ownership(found);
        }
        let pending = state.meta.pending.get_or_insert_default();
        (pending.unsent.mode, pending.mode_by) = (true, Some(owner.clone()));
        state.log(&mut room);
        drop(state);
        self.journal.sync().map(|()| false)
    }

    /// Takes that back, for an origin that would not let them.
    pub fn cancel_mode_override(&self, node: &Node, mode: u16) {
        let mut state = node.write();
        if state.meta.attr.mode == mode {
            state.meta.pending.get_or_insert_default().unsent.mode = false;
            self.names.save(&mut state);
        }
    }
}
