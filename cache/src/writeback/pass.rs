//! The frame of every write to an origin file: compare, announce, write, sync, record.
//!
//! The caller holds the node's gate, and keeps other passes on the node out.

use std::borrow::Cow;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use fcache_store::Extents;
use rustix::io::Errno;

use super::conflict;
use crate::data::CachedFile;
use crate::descriptors::{self, Loan};
use crate::journal::Record;
use crate::names::{Node, State};
use crate::origin::{OriginFile, Target, Who};
use crate::parts::{Parts, as_either};
use crate::types::{
    Attr, AttrChange, Caller, Credentials, END, Error, Kind, Meta, NewTime, OpId, Result, Stamp,
    Stat, Time, Unsent, WritebackState, pieces, trust,
};

/// A pass that a crash cut short is taken to have ended within this many seconds.
const LONGEST_PASS_SECS: i64 = 3600;
const MOST_WRITE_BYTES: u64 = 1 << 20;

/// Whether the origin's file is the one that our changes were made to, or what we left of it.
pub fn is_ours(parts: &Parts, meta: &Meta, stat: &Stat) -> bool {
    let Some(stamp) = meta.stamp else { return false };
    let Attr { kind, size, mtime, ctime, .. } = stat.attr;
    let stable = parts.origin.traits().stable_identity;
    let explained = match meta.writeback() {
        WritebackState::Idle | WritebackState::Unsynced => false,
        // Undoing only takes a file back in time; anyone's change would have a later ctime.
        // Origins without identities have no ctime either, and give the mtime in its place.
        WritebackState::MaybeUndone => ctime <= stamp.ctime && (stable || size == 0),
        WritebackState::InProgress { since, least, most, .. } => {
            (least..=most).contains(&size)
                && mtime.secs
                    <= since.secs.max(meta.attr.mtime.secs).saturating_add(LONGEST_PASS_SECS)
        }
    };
    kind == meta.attr.kind
        && stamp.same_file(stat, stable)
        && (kind != Kind::File || stamp.same_data(stat) || explained)
}

/// Has a file whose first name someone else took go by another, if one still leads to it.
pub fn prefer_surviving_name(parts: &Parts, node: &Node, writer: Who) -> Result<bool> {
    let names = node.read().meta.origin_names().clone();
    for (index, link) in names.iter().enumerate().filter(|_| names.len() > 1) {
        let stat = parts.at_path(&Caller::daemon(), &parts.names.get(link.dir)?, |dir| {
            let path = dir.join(&*link.name);
            as_either(None, || writer, |who| parts.origin.stat(Target::Path(&path), who))
        });
        let mut state = node.write();
        match stat {
            Ok(stat) if is_ours(parts, &state.meta, &stat) => {
                state.meta.prefer_name(link);
                // What was opened by the name that is lost may be someone else's file.
                state.version = state.version.wrapping_add(u32::from(index > 0));
                parts.names.save(&mut state);
                return Ok(index > 0);
            }
            Err(Error::Offline) => return Err(Error::Offline),
            _ => {}
        }
    }
    Ok(false)
}

/// Logs that we are about to change the origin's file, keeping its size within `sizes`.
pub fn announce(parts: &Parts, state: &mut State, sizes: RangeInclusive<u64>) {
    let pending = state.meta.pending.get_or_insert_default();
    let (least, most, unsynced) = match pending.writeback {
        WritebackState::Idle => (*sizes.start(), *sizes.end(), false),
        WritebackState::Unsynced | WritebackState::MaybeUndone => (0, *sizes.end(), true),
        WritebackState::InProgress { least, most, unsynced, .. } => {
            (least.min(*sizes.start()), most.max(*sizes.end()), unsynced)
        }
    };
    pending.writeback = WritebackState::InProgress { since: Time::now(), least, most, unsynced };
    parts.names.save(state);
}

/// The same for a change to data, which the origin will date by its own clock.
pub fn announce_data(parts: &Parts, state: &mut State, sizes: RangeInclusive<u64>) {
    // An ordered log still sends the data of a file that nobody can see any more.
    if !state.meta.is_orphan() || state.handles > 0 {
        state.meta.pending.get_or_insert_default().unsent.times = true;
        parts.backlog.add(state.meta.id, false);
    }
    announce(parts, state, sizes);
}

/// The attributes that were sent, and the values that they had.
pub struct Sent {
    which: Unsent,
    attr: Attr,
}

impl Sent {
    /// Gives the origin a node's times and mode. It stores what it can: the lack of a right or
    /// of a feature must not hold up data.
    pub fn send(parts: &Parts, node: &Node, target: Target, which: Unsent) -> Result<Self> {
        let state = node.read();
        let (attr, writer) = (
            state.meta.attr,
            state.meta.pending.as_ref().and_then(|pending| pending.writer.clone()),
        );
        drop(state);
        let owner = Credentials { uid: attr.uid, gid: attr.gid, groups: Vec::new() };
        let owner = writer.filter(|writer| writer.uid == attr.uid).unwrap_or(owner);
        let times = AttrChange {
            atime: Some(NewTime::At(attr.atime)),
            mtime: Some(NewTime::At(attr.mtime)),
            ..AttrChange::default()
        };
        let mode = AttrChange { mode: Some(attr.mode), ..AttrChange::default() };
        for change in
            [which.mode.then_some(mode), which.times.then_some(times)].into_iter().flatten()
        {
            match as_either(None, || Some(&owner), |who| parts.origin.change(target, &change, who))
            {
                Err(error)
                    if error.is_denial()
                        || error.is(Errno::OPNOTSUPP)
                        || error.is(Errno::NOSYS)
                        || error.is(Errno::INVAL) =>
                {
                    if change.mode.is_some() {
                        parts.counters.writeback_errors.add(1);
                        tracing::warn!(
                            "the origin keeps its own mode: {}",
                            parts.locate(error, node)
                        );
                    }
                }
                result => result?,
            }
        }
        Ok(Self { which, attr })
    }

    /// Notes what the origin now has. What changed again meanwhile stays unsent.
    pub fn record(&self, parts: &Parts, state: &mut State, stat: &Stat) {
        let (meta, shown) = (&mut state.meta, self.attr);
        let attr = meta.attr;
        let pending = meta.pending.get_or_insert_default();
        pending.unsent.mode &= !(self.which.mode && attr.mode == shown.mode);
        pending.unsent.times &= !(self.which.times
            && (attr.atime, attr.mtime, attr.ctime) == (shown.atime, shown.mtime, shown.ctime));
        pending.writeback = WritebackState::Idle;
        let is_settled = !pending.unsent.times && pending.ops == 0;
        meta.stamp = Some(Stamp::of(stat));
        if meta.ops() == 0 {
            meta.adopt_ownership(stat);
        }
        if is_settled {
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
        let is_news = (attr.mtime, attr.mode, attr.uid, attr.gid)
            != (meta.attr.mtime, meta.attr.mode, meta.attr.uid, meta.attr.gid);
        state.changed = parts.names.tick();
        parts.names.mark(state);
        if is_news {
            parts.names.tell_kernel(state, |kernel| kernel.forget_attr(state.meta.id));
        }
    }
}

/// An origin file that is open for write-back.
pub struct Pass<'a> {
    parts: &'a Parts,
    node: &'a Node,
    file: Arc<OriginFile>,
    _loan: Option<Loan<'a>>,
    writer: Option<Credentials>,
    /// Its size, as our writes have left it.
    pub size: u64,
    mode: u16,
}

impl<'a> Pass<'a> {
    /// Opens the node's file. If someone else has changed it, that is a conflict copy instead.
    pub fn open(parts: &'a Parts, node: &'a Node, made: Option<OriginFile>) -> Result<Self> {
        let caller = &Caller::daemon();
        let state = node.read();
        let (writer, is_orphan) = (
            state.meta.pending.as_ref().and_then(|pending| pending.writer.clone()),
            state.meta.origin_names().is_empty(),
        );
        drop(state);
        let pass = |file, _loan, Attr { size, mode, .. }| {
            Ok(Self { parts, node, file, _loan, writer: writer.clone(), size, mode })
        };
        let fresh = |made: OriginFile| {
            made.stamp(false)
                .map_err(Error::from)
                .and_then(|stat| pass(Arc::new(made), None, stat.attr))
        };
        if let Some(made) = made {
            return fresh(made);
        }
        let (opened, stat) = match descriptors::for_writing(parts, caller, node, writer.as_ref()) {
            Ok(descriptor) => (Ok(descriptor.clone()), Some(descriptor.file.stamp(true)?)),
            Err(error @ Error::Refused(_)) if !is_orphan => {
                let stat = parts.at_path(caller, node, |path| {
                    as_either(
                        None,
                        || writer.as_ref(),
                        |who| parts.origin.stat(Target::Path(path), who),
                    )
                });
                (
                    Err(error),
                    stat.map(Some)
                        .or_else(|error| if error.is_absence() { Ok(None) } else { Err(error) })?,
                )
            }
            Err(error) => return Err(error),
        };
        let state = node.read();
        let (meta, content) = (&state.meta, parts.data.get(state.meta.content));
        if let Some(stat) = stat.filter(|stat| is_orphan || is_ours(parts, meta, stat)) {
            // No conflict, but whatever moved the ctime may have changed bytes too.
            let has_moved = meta.writeback() == WritebackState::Idle
                && meta.stamp.is_some_and(|stamp| stamp.ctime != stat.attr.ctime);
            if let Some(content) = content.filter(|_| has_moved && !is_orphan) {
                parts.data.drop_clean(&content, 0..END);
            }
            drop(state);
            if has_moved {
                node.write().meta.xattrs.expire();
            }
            let opened = opened?;
            return pass(
                opened.file.clone(),
                Some(parts.descriptors.lend(node, opened)),
                stat.attr,
            );
        }
        let may_be_undone = matches!(
            meta.writeback(),
            WritebackState::MaybeUndone | WritebackState::InProgress { unsynced: true, .. }
        );
        let is_whole = content
            .map_or(meta.attr.size == 0, |content| content.absent(meta.attr.size).is_empty());
        drop(state);
        if prefer_surviving_name(parts, node, writer.as_ref())? {
            return Self::open(parts, node, None);
        }
        let made = match stat {
            None if may_be_undone && is_whole => conflict::make_again(parts, node)?,
            None => conflict::divert(parts, node, "removed")?,
            Some(_) => conflict::divert(parts, node, "changed")?,
        };
        fresh(made)
    }

    /// Data must not be open to those whom an unsent mode already shuts out.
    fn narrow_mode(&mut self) -> Result<()> {
        let state = self.node.read();
        let narrowed = self.mode & (state.meta.attr.mode | !0o077);
        let is_due = narrowed != self.mode && state.meta.unsent().mode;
        drop(state);
        if is_due {
            let (change, target) = (
                AttrChange { mode: Some(narrowed), ..AttrChange::default() },
                Target::File(&self.file),
            );
            match as_either(
                None,
                || self.writer.as_ref(),
                |who| self.parts.origin.change(target, &change, who),
            ) {
                Err(Error::Offline) => return Err(Error::Offline),
                // A refusal is reported when the mode itself is sent.
                _ => self.mode = narrowed,
            }
        }
        Ok(())
    }

    pub fn resize(&mut self, size: u64) -> Result<()> {
        if size != self.size {
            let change = AttrChange { size: Some(size), ..AttrChange::default() };
            as_either(
                self.writer.as_ref(),
                || None,
                |who| self.parts.origin.change(Target::File(&self.file), &change, who),
            )?;
            self.size = size;
        }
        Ok(())
    }

    /// Makes a range read as zeros, with a hole if the origin has those.
    pub fn zero(&mut self, range: Range<u64>) -> Result<()> {
        let range = range.start..range.end.min(self.size);
        if range.is_empty() {
            return Ok(());
        }
        let hole = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
        match self.file.allocate(hole, range.start, range.end - range.start).map_err(Error::from) {
            Err(error) if error.is(Errno::OPNOTSUPP) || error.is(Errno::NOSYS) => {
                let zeros = vec![0; MOST_WRITE_BYTES as usize];
                pieces(range, MOST_WRITE_BYTES).try_for_each(|piece| {
                    self.write(piece.start, &zeros[..(piece.end - piece.start) as usize])
                })
            }
            result => result,
        }
    }

    /// The size of one write: smaller under a low `migration_threshold`, to keep the rate even.
    pub fn write_bytes(&self) -> u64 {
        match self.parts.settings.get().migration_threshold {
            0 => MOST_WRITE_BYTES,
            rate => (rate / 16).next_power_of_two().clamp(4096, MOST_WRITE_BYTES),
        }
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        let parts = self.parts;
        parts.throttle.take(data.len() as u64, || {
            parts.activity.running().map(|()| parts.settings.get().migration_threshold)
        })?;
        self.narrow_mode()?;
        self.file.write(offset, data)?;
        parts.counters.origin_write_bytes.add(data.len() as u64);
        self.size = self.size.max(offset + data.len() as u64);
        Ok(())
    }

    /// Has the origin sync what was `written`, then records the `cleaned` ranges as clean and
    /// the operations in `done` as done. The caller syncs the journal and ends the block pass.
    pub fn finish(
        self,
        written: Result<()>,
        which: Unsent,
        content: Option<&CachedFile>,
        cleaned: impl FnOnce() -> Extents,
        done: &[OpId],
    ) -> Result<()> {
        let (parts, node) = (self.parts, self.node);
        let (sent, stat) =
            written.and_then(|()| self.sync(which)).inspect_err(|_| self.note_failure())?;
        let mut state = node.write();
        state.meta.pending.get_or_insert_default().ops -= done.len() as u32;
        sent.record(parts, &mut state, &stat);
        (state.created, state.unsynced) = (false, false);
        let records = [Record::Node(Cow::Borrowed(&state.meta))]
            .into_iter()
            .chain(done.iter().copied().map(Record::Done))
            .collect();
        // A failure has bypassed the cache; the journal's sync that follows reports it.
        match content {
            Some(content) => drop(parts.data.clean(content, cleaned(), records)),
            None => parts.journal.note(&records),
        }
        Ok(())
    }

    fn sync(&self, which: Unsent) -> Result<(Sent, Stat)> {
        let (parts, node) = (self.parts, self.node);
        let sent = Sent::send(parts, node, Target::File(&self.file), which)?;
        self.file.sync()?;
        self.file.flush()?;
        descriptors::refresh_other_names(parts, node);
        let state = node.read();
        let is_new =
            matches!(state.meta.writeback(), WritebackState::InProgress { unsynced: true, .. });
        let link = state.meta.origin_names().first().cloned().filter(|_| is_new);
        drop(state);
        if let Some(link) = link {
            let sync = |path: &std::path::Path| {
                Ok(parts.origin.sync_directory(path, self.writer.as_ref())?)
            };
            parts.at_path(&Caller::daemon(), &parts.names.get(link.dir)?, sync)?;
        }
        Ok((sent, self.file.stamp(false)?))
    }

    /// Stamps what a failed pass left, so that outside changes are noticed until the next one.
    fn note_failure(&self) {
        let _ = self.file.flush();
        let Ok(stat) = self.file.stamp(true) else { return };
        let mut state = self.node.write();
        state.meta.stamp = Some(Stamp::of(&stat));
        state.meta.pending.get_or_insert_default().writeback = WritebackState::Unsynced;
        state.changed = self.parts.names.tick();
        self.parts.names.save(&mut state);
    }
}
