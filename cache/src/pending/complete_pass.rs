//! A write-back pass that the journal has announced, and its end: finished or failed.

use std::sync::Arc;

use derive_new::new;
use fcache_store::Extents;
use rustix::thread::CapabilitySet;

use super::changes::PendingChanges;
use super::queue::LoggedOp;
use crate::data::{CachedFile, Plan};
use crate::journal::{Purpose, Record, Reservation};
use crate::names::{Node, State};
use crate::types::{
    Attr, Credentials, Error, Kind, Meta, Result, Stamp, Stat, Unsent, WritebackState, trust,
};

/// The attributes that a pass ends by setting, as they were when it was announced.
#[derive(Clone)]
pub struct Outgoing {
    pub attr: Attr,
    /// Who sets the mode, if it is sent.
    pub mode_by: Option<Credentials>,
    /// Who sets the times, if they are sent.
    pub times_by: Option<Credentials>,
    /// A user chose the times. Otherwise they only date a change.
    pub has_chosen_times: bool,
}

/// A pass that the journal has announced. Dropping it lets go of its blocks.
#[derive(new)]
#[new(visibility = "pub(super)")]
pub struct Announced<'a> {
    pending: &'a PendingChanges,
    node: &'a Node,
    room: Reservation<'a>,
    file: Option<Arc<CachedFile>>,
    plan: Plan,
    outgoing: Outgoing,
    #[new(default)]
    succeeded: bool,
}

impl Drop for Announced<'_> {
    fn drop(&mut self) {
        self.file.iter().for_each(|file| self.pending.data.end_pass(file, self.succeeded));
    }
}

impl Outgoing {
    pub fn of(meta: &Meta, which: Unsent) -> Self {
        let (attr, pending) = (meta.attr, meta.pending.as_deref());
        let owner = || Credentials::of_ids(attr.uid, attr.gid, Vec::new());
        let chooser = pending.and_then(|pending| pending.times_by.clone());
        // The origin would have dated the change by itself, whoever owns the file.
        let dater =
            || meta.dated_by().map_or_else(owner, |writer| writer.with(CapabilitySet::FOWNER));
        Self {
            attr,
            mode_by: which
                .mode
                .then(|| pending.and_then(|pending| pending.mode_by.clone()).unwrap_or_else(owner)),
            has_chosen_times: chooser.is_some(),
            times_by: which.times.then(|| chooser.unwrap_or_else(dater)),
        }
    }
}

impl<'a> Announced<'a> {
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    pub fn outgoing(&self) -> &Outgoing {
        &self.outgoing
    }

    pub fn file(&self) -> Option<&CachedFile> {
        self.file.as_deref()
    }

    /// Records that the origin has synced the plan, or else the operations in `run`, and now has
    /// the file as `stat` says.
    pub fn finish(mut self, stat: &Stat, run: &[LoggedOp]) -> Result<()> {
        let (pending, mut state) = (self.pending, self.node.write());
        let mut cleaned: Extents = self.plan.dirty.iter().chain(self.plan.zeroed.iter()).collect();
        if let Some((last, _)) = run.last() {
            cleaned = run.iter().filter_map(|(op, _)| op.action.touched()).collect();
            pending.queue.touched_after(self.node.id, last.id, |later| cleaned.remove(later));
        }
        state.meta.pending.get_or_insert_default().ops -= run.len() as u32;
        self.record(&mut state, stat);
        (state.created, state.unsynced) = (false, false);
        let done = run.iter().map(|(op, _)| Record::Done(op.id));
        let records = [Record::node(&state.meta)].into_iter().chain(done).collect();
        // A failure has bypassed the cache; the journal's sync that follows reports it.
        match &self.file {
            Some(file) => drop(pending.data.clean(file, cleaned, records, &mut self.room)),
            None => self.room.note(&records),
        }
        state.note_logged();
        self.pending.release_writers(&mut state);
        drop(state);
        // The operations have ended in memory, whatever the sync says.
        let synced = pending.journal.sync();
        self.succeeded = synced.is_ok() || !run.is_empty();
        if run.is_empty() { synced } else { Ok(()) }
    }

    /// Records that the origin has the attributes, and whether it has synced them.
    pub fn finish_attributes(mut self, stat: &Stat, is_synced: bool) {
        let mut state = self.node.write();
        self.record(&mut state, stat);
        self.pending.release_writers(&mut state);
        state.unsynced |= !is_synced;
        state.note_if_unsynced();
        state.log(&mut self.room);
        self.pending.journal.mark_end();
    }

    /// Stamps what a failed pass left, so that outside changes are noticed until the next one.
    pub fn fail(mut self, stat: &Stat, error: &Error) {
        if self.pending.journal.reserve(Purpose::Upkeep, 0).is_ok() {
            let mut state = self.node.write();
            state.meta.stamp = Some(Stamp::of(stat));
            let has_mode = state.meta.attr.mode == stat.attr.mode && state.meta.ops() == 0;
            let pending = state.meta.pending.get_or_insert_default();
            pending.writeback = WritebackState::Unsynced;
            // A mode that the origin has must not be rejected with the data.
            pending.unsent.mode &= !(has_mode && error.is_lasting());
            state.changed = self.pending.names.tick();
            self.pending.names.mark(&mut state);
            state.log(&mut self.room);
        }
    }

    /// Notes what the origin now has. What changed again meanwhile stays unsent.
    fn record(&self, state: &mut State, stat: &Stat) {
        let (names, meta, sent) = (&self.pending.names, &mut state.meta, self.outgoing.attr);
        let attr = meta.attr;
        let pending = meta.pending.get_or_insert_default();
        let sent_mode = self.outgoing.mode_by.is_some() && attr.mode == sent.mode;
        if sent_mode {
            (pending.unsent.mode, pending.mode_by) = (false, None);
        }
        if self.outgoing.times_by.is_some()
            && (attr.atime, attr.mtime, attr.ctime) == (sent.atime, sent.mtime, sent.ctime)
        {
            (pending.unsent.times, pending.times_by) = (false, None);
        }
        pending.writeback = WritebackState::Idle;
        let is_idle = !pending.unsent.times && pending.ops == 0;
        meta.stamp = Some(Stamp::of(stat));
        if meta.ops() == 0 {
            meta.adopt_ownership(stat);
            // Set-id bits that were set after the last write cover nothing that they should not.
            if (sent_mode || is_idle)
                && !meta.unsent().mode
                && (attr.mtime, attr.size) == (sent.mtime, sent.size)
            {
                meta.attr.mode = stat.attr.mode;
            }
        }
        if is_idle {
            meta.attr.blocks = stat.attr.blocks;
            if attr.mtime.secs.abs_diff(stat.attr.mtime.secs) > 2 {
                meta.attr.mtime = stat.attr.mtime;
            }
            if attr.kind != Kind::File {
                meta.attr.size = stat.attr.size;
            }
        }
        if meta.is_orphan() {
            meta.attr.nlink = attr.nlink;
        }
        (meta.checked, meta.expired, meta.racy) = (trust::now(), false, false);
        let is_news = (attr.mtime, attr.rights()) != (meta.attr.mtime, meta.attr.rights());
        state.changed = names.tick();
        names.mark(state);
        if is_news {
            names.forget_attr(state);
        }
    }
}
