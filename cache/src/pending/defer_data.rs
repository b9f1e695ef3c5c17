//! Logging changes to a file's data.

use std::ops::Range;
use std::sync::Arc;

use fcache_policy::Access;
use fcache_store::{PAGE, Position};
use parking_lot::{MutexGuard, RwLockWriteGuard};

use super::changes::PendingChanges;
use super::submission::{Attempt, Submission};
use crate::data::{CachedFile, Demand, DirtyWrite, EDIT_BYTES, Written};
use crate::journal::{Lag, Purpose, Record, entry_bytes};
use crate::names::{Node, State};
use crate::types::{Action, END, Edit, Error, Op, Result, Time, checked_range};

type Locked<'a> = (RwLockWriteGuard<'a, State>, Arc<CachedFile>);

impl PendingChanges {
    /// Has the journal describe the node and its cached file, and returns both, the node locked.
    pub(super) fn logged<'a>(
        &self,
        node: &'a Node,
        purpose: Purpose,
        least_lag: Lag,
    ) -> Result<Locked<'a>> {
        loop {
            self.journal.usable()?;
            let mut state = node.write();
            if state.meta.pending.is_some() && state.lag() < least_lag {
                let file = self.names.content_of(&mut state)?;
                if self.data.start_log(&file, &state.meta, purpose)? {
                    state.note_logged();
                }
                return Ok((state, file));
            }
            drop(state);
            let mut change = self.names.change();
            let mut room =
                self.journal.reserve(purpose, change.record_bytes(std::slice::from_ref(node)))?;
            change.track(node);
            change.commit(&mut room, Vec::new())?;
        }
    }

    /// Tells the journal that a range of a node's cached bytes may fall behind the origin, which
    /// is about to change them. Failing that, drops them all.
    pub fn begin_write_through(&self, node: &Node, range: &Range<u64>) -> Option<Arc<CachedFile>> {
        let file = self.logged(node, Purpose::NewWork, Lag::Overdue).map(|(_, file)| file);
        let prepared = file.and_then(|file| self.data.begin_through(&file, range).map(|()| file));
        if prepared.is_err() {
            let mut state = node.write();
            let content = state.meta.content.take();
            self.names.save(&mut state);
            let had_bytes = self.data.get(content).is_some_and(|file| file.holds_any(0..END));
            self.data.discard(content);
            drop(state);
            if had_bytes {
                // The journal or the index still names them. A failure has bypassed the cache.
                let _ = self.data.empty_trash();
            }
        }
        prepared.ok()
    }

    /// Locks the node for a change, and logs whose it is and what it does to the mode.
    fn begin_data<'a>(
        &self,
        submission: &Submission<'a>,
    ) -> Result<std::result::Result<Locked<'a>, Attempt>> {
        let Submission { who, node, clears_setid, .. } = *submission;
        let (mut state, file) = self.logged(node, Purpose::NewWork, Lag::Behind)?;
        if let Some(obstacle) = self.obstacle(submission, &state) {
            return Ok(Err(obstacle));
        }
        let attr = state.meta.attr;
        let mode = if clears_setid { who.mode_after_write(&attr) } else { attr.mode };
        let is_read_only = attr.mode & 0o200 == 0;
        let is_known = state.meta.pending.as_ref().is_some_and(|pending| {
            pending.writers.contains(who) && (pending.overrides_mode || !is_read_only)
        });
        if !is_known || mode != attr.mode || state.has_unlogged_risk() {
            let mut room = self
                .journal
                .reserve(Purpose::NewWork, state.record_bytes() + 2 * entry_bytes(who))?;
            state.note_if_unsynced();
            // Write-back clears the bits on the origin, whatever its mode is by then.
            state.meta.attr.mode = mode;
            let has_unwritten = file.has_unwritten();
            let pending = state.meta.pending.get_or_insert_default();
            pending.writers.retain(|writer| has_unwritten || writer == who);
            if !pending.writers.contains(who) {
                pending.writers.push(who.clone());
            }
            pending.dated_by = Some(who.clone());
            pending.overrides_mode |= is_read_only;
            self.names.mark(&mut state);
            state.log(&mut room);
        }
        if mode != attr.mode {
            self.names.forget_attr(&state);
        }
        Ok(Ok((state, file)))
    }

    /// The mtime after a change. With `writeback_cache` the kernel chooses it, and sends it apart.
    fn time_of_change(&self, state: &State) -> Time {
        if self.settings.get().writeback_cache { state.meta.attr.mtime } else { Time::now() }
    }

    /// In an ordered log: the operation, and the right to log it next.
    fn ordered_op(
        &self,
        submission: &Submission,
        action: Action,
    ) -> (Option<Op>, Option<MutexGuard<'_, ()>>) {
        let next = || {
            (self.new_op(submission.node.id, action, submission.who, true), self.queue.sequence())
        };
        self.settings.is_ordered().then(next).unzip()
    }

    pub(super) fn defer_write(
        &self,
        submission: &Submission,
        offset: u64,
        data: &[u8],
        append: bool,
    ) -> Result<Attempt> {
        let len = data.len() as u64;
        let (state, file) = match self.begin_data(submission)? {
            Ok(locked) => locked,
            Err(obstacle) => return Ok(obstacle),
        };
        let place = |state: &State| if append { state.meta.attr.size } else { offset };
        let range = checked_range(place(&state), len)?;
        drop(state);
        self.data.expect(len);
        let _rooms =
            self.data.reserve(&file, &range, Access::Write, Demand::Required).ok_or(Error::Full)?;
        let mut state = match self.begin_data(submission)? {
            Ok((state, own)) if own.id == file.id && place(&state) == range.start => state,
            Ok(_) => return Ok(Attempt::Again),
            Err(obstacle) => return Ok(obstacle),
        };
        let (size_before, time) = (state.meta.attr.size, self.time_of_change(&state));
        let (op, sequence) =
            self.ordered_op(submission, Action::Write { range: range.clone(), size_before });
        let write = DirtyWrite {
            node: submission.node.id,
            offset: range.start,
            data,
            size_before,
            time,
            op: op.as_ref().map(Record::op),
        };
        let Written::At(at) = self.data.write_dirty(&file, write)? else {
            drop((sequence, state));
            submission.caller.may_wait()?;
            return self.journal.sync().map(|()| Attempt::Again);
        };
        let (size, attr) = (size_before.max(range.end), &mut state.meta.attr);
        attr.blocks = (attr.blocks + len.div_ceil(512))
            .min(size.next_multiple_of(PAGE) / 512)
            .max(attr.blocks);
        if let Some(lost) = &mut state.lost {
            lost.remove(range.clone());
        }
        if range.start != offset {
            self.names.note_misplaced_write(&mut state, offset);
        }
        state.meta.note_data_change(size, time);
        self.enqueue_data(&mut state, op.map(|op| (op, at)));
        drop((sequence, state));
        self.data.touch(&file, &range, Access::Write);
        Ok(Attempt::Done(None))
    }

    /// A resize or a punch, which `plan` derives from the size.
    pub(super) fn defer_reshape(
        &self,
        submission: &Submission,
        plan: impl Fn(u64) -> (Edit, Action, u64),
    ) -> Result<Attempt> {
        if self.names.has_unwritten(&submission.node.read().meta) {
            submission.caller.may_wait()?;
        }
        let (mut state, file) = match self.begin_data(submission)? {
            Ok(locked) => locked,
            Err(obstacle) => return Ok(obstacle),
        };
        let mut room = self.journal.reserve(
            Purpose::NewWork,
            state.record_bytes() + entry_bytes(submission.who) + 2 * EDIT_BYTES,
        )?;
        let (edit, action, size) = plan(state.meta.attr.size);
        let ((op, _sequence), at) = (self.ordered_op(submission, action), self.journal.head());
        if let Some(lost) = &mut state.lost {
            lost.remove(edit.removes());
        }
        let time = self.time_of_change(&state);
        state.meta.note_data_change(size, time);
        state.meta.attr.blocks = state.meta.attr.blocks.min(size.next_multiple_of(PAGE) / 512);
        let records =
            [Record::node(&state.meta)].into_iter().chain(op.iter().map(Record::op)).collect();
        let logged = self.data.reshape(&file, edit, records, &mut room);
        self.enqueue_data(&mut state, op.map(|op| (op, at)));
        logged.map(|()| Attempt::Done(None))
    }

    fn enqueue_data(&self, state: &mut State, op: Option<(Op, Position)>) {
        self.names.mark(state);
        self.queue.add(state.meta.id, op.is_none());
        if let Some((op, at)) = op {
            state.meta.pending.get_or_insert_default().ops += 1;
            let allowance = self.allowance_for(&op, state.record_bytes());
            self.queue.push(op, at, true, allowance);
        }
    }
}
