//! The write path: changes to a file's data that complete in the cache, and making them safe.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use fcache_policy::Access;
use fcache_store::PAGE;
use parking_lot::{MutexGuard, RwLockWriteGuard};
use rustix::io::Errno;

use crate::data::{CachedFile, Demand, DirtyWrite, Written};
use crate::handle::Handle;
use crate::journal::Record;
use crate::names::{Node, State};
use crate::options::Mode;
use crate::origin::Feature;
use crate::parts::Parts;
use crate::types::{
    Action, Attr, Caller, Credentials, END, Edit, Error, LockKey, LockMode, NodeId, Op, Result,
    Time, overlap, widen,
};
use crate::writeback::{self, Needs};
use crate::{attrs, capacity, committer, namespace, read, revalidate, through};

/// Only the origin knows whether it can hold a file larger than this.
const SURELY_FITS: u64 = 1 << 40;

/// What a write does besides storing its bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct WriteMode {
    /// Goes to the end of the file, wherever the origin has that.
    pub append: bool,
    pub clear_setid: bool,
    /// Comes from a kernel's dirty pages, rather than from a call that is waiting.
    pub from_pages: bool,
}

pub fn write(
    parts: &Arc<Parts>,
    caller: &Caller,
    handle: &Handle,
    offset: u64,
    data: &[u8],
    how: WriteMode,
) -> Result<()> {
    let writer = handle.writer.as_ref().ok_or(Errno::BADF)?;
    let range = checked_range(offset, data.len() as u64)?;
    if range.is_empty() {
        return Ok(());
    }
    let node = &handle.node;
    let state = node.read();
    if !how.from_pages {
        state.kernel_cache.begin_write();
    }
    let content = state.meta.content;
    drop(state);
    let was_cached = parts
        .data
        .get(content)
        .is_some_and(|file| file.holds_any(widen(&range, parts.data.block_size)));
    let change = Change { parts, caller, node, writer, clear_setid: how.clear_setid };
    if change.try_cached(&range, || change.write(offset, data, how.append))? {
        committer::sync_ahead(parts, handle, &range);
    } else {
        change.on_origin(|| through::write(parts, caller, handle, offset, data, how))?;
        if !handle.wants_flush() {
            through::flush(parts, handle)?;
        }
    }
    node.end_write(range.end);
    if was_cached { &parts.counters.write_hits } else { &parts.counters.write_misses }.add(1);
    if parts.settings.get().hot_track {
        parts.heat.record(node.id.0, offset, data.len() as u64, true, parts.now_ms());
    }
    Ok(())
}

/// An append has gone to another place than `offset`, where the kernel has cached it.
pub fn misplaced(parts: &Parts, state: &mut State, offset: u64) {
    let known = Attr { size: offset, ..state.meta.attr };
    parts.names.outdate_pages(state, &known);
}

pub fn checked_range(offset: u64, len: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(len).filter(|end| *end < END - (1 << 30));
    Ok(offset..end.ok_or(Errno::FBIG)?)
}

pub fn resize(
    parts: &Arc<Parts>,
    caller: &Caller,
    node: &Node,
    size: u64,
    clear_setid: bool,
) -> Result<()> {
    checked_range(size, 0)?;
    let change = Change { parts, caller, node, writer: caller.credentials(), clear_setid };
    let reshape = |from| (Edit::Resize { from, to: size }, Action::Resize { from, to: size }, size);
    if size <= SURELY_FITS && change.try_cached(&(0..0), || change.reshape(reshape))? {
        return Ok(());
    }
    through::resize(parts, caller, node, size, clear_setid)
}

pub fn allocate(
    parts: &Arc<Parts>,
    caller: &Caller,
    handle: &Handle,
    offset: u64,
    len: u64,
    mode: i32,
) -> Result<()> {
    let writer = handle.writer.as_ref().ok_or(Errno::BADF)?;
    let range = checked_range(offset, len)?;
    let change =
        Change { parts, caller, node: &handle.node, writer, clear_setid: caller.uid() != 0 };
    let punch = |size| {
        (Edit::Punch(overlap(&range, &(0..size))), Action::Punch(overlap(&range, &(0..size))), size)
    };
    // Space that is promised must be the origin's, so only holes are deferred.
    let is_punch = mode == libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
    if is_punch
        && parts.features.has(Feature::Holes)
        && change.try_cached(&(0..0), || change.reshape(punch))?
    {
        return Ok(());
    }
    change.on_origin(|| through::allocate(parts, caller, handle, range.clone(), mode))?;
    if is_punch {
        parts.features.learn(Feature::Holes);
    }
    Ok(())
}

/// Makes what was written safe: in the cache under writeback, and on the origin otherwise.
pub fn sync(parts: &Parts, caller: &Caller, handle: &Handle) -> Result<()> {
    let node = &handle.node;
    caller.may_wait()?;
    let state = node.read();
    let (file, is_tracked) = (parts.data.get(state.meta.content), state.meta.pending.is_some());
    let (has_work, unsynced) =
        (parts.names.has_work(&state.meta), state.unsynced || (state.created && !is_tracked));
    drop(state);
    if !parts.settings.is_writeback() {
        writeback::settle(parts, caller, &[node.id], Needs::Everything)?;
        return through::sync(parts, caller, handle);
    }
    if unsynced {
        through::sync(parts, caller, handle)?;
    }
    if has_work {
        if let Some(file) = &file {
            parts.data.commit_file(file).map_err(|error| parts.locate(error, node))?;
        }
        commit(parts)?;
    }
    Ok(())
}

/// Syncs the journal. In an ordered log, nothing later may now overtake anything earlier.
pub fn commit(parts: &Parts) -> Result<()> {
    if parts.settings.is_ordered() && parts.backlog.needs_barrier() {
        let op = Op::new(parts, NodeId::ROOT, Action::Barrier, &Credentials::default());
        let _sequence = parts.backlog.sequence();
        let at = parts.journal.append(&[Record::Op(Cow::Borrowed(&op))])?;
        parts.backlog.push(op, at, true);
    }
    parts.journal.sync()
}

/// Has the journal describe the node and its cached file, and returns both with the node locked.
pub fn logged<'a>(
    parts: &Parts,
    node: &'a Node,
) -> Result<(RwLockWriteGuard<'a, State>, Arc<CachedFile>)> {
    loop {
        parts.journal.usable()?;
        let mut state = node.write();
        if state.meta.pending.is_some() {
            let file = read::content_of(parts, &mut state)?;
            parts.data.start_log(&file, Record::Node(Cow::Borrowed(&state.meta)))?;
            return Ok((state, file));
        }
        drop(state);
        if !parts.journal.has_room() {
            return Err(Error::Full);
        }
        let mut change = parts.names.change();
        change.track(node);
        change.commit(Vec::new())?;
    }
}

/// One change to a file's data.
struct Change<'a> {
    parts: &'a Arc<Parts>,
    caller: &'a Caller,
    node: &'a Node,
    writer: &'a Credentials,
    clear_setid: bool,
}

impl Change<'_> {
    /// Makes the change in the cache if the mode says so and the cache can take it, waiting for
    /// room as long as write-back makes any. False means that the origin must take it.
    fn try_cached(&self, written: &Range<u64>, attempt: impl Fn() -> Result<bool>) -> Result<bool> {
        let Self { parts, caller, node, .. } = *self;
        let mode = parts.settings.get().mode;
        if written.end > SURELY_FITS.max(node.read().meta.attr.size) {
            return Ok(false);
        }
        if mode != Mode::Writeback {
            if !parts.settings.is_ordered() {
                return Ok(false);
            }
            parts.may_ask(caller)?;
            // If this change fails it is taken back, and nothing older may go with it.
            writeback::settle(parts, caller, &[node.id], Needs::Everything)?;
        }
        // A write to a version that is long gone would only become a conflict.
        if !parts.names.has_unwritten(&node.read().meta) {
            revalidate::node(parts, caller, node)?;
        }
        if node.read().is_detached() {
            return Ok(false);
        }
        // Write-back may have made room, and run out of work, just after an attempt.
        let mut has_spare_attempt = true;
        loop {
            match attempt() {
                Ok(true) => break,
                Ok(false) => {}
                Err(Error::Full)
                    if writeback::wait_for_room(parts, caller, written.end - written.start)?
                        || std::mem::take(&mut has_spare_attempt) => {}
                Err(Error::Full | Error::Bypassed) => return Ok(false),
                Err(error) => return Err(parts.locate(error, node)),
            }
        }
        if mode != Mode::Writeback {
            writeback::write_through_log(parts, caller, node)?;
            let content = node.read().meta.content;
            if let Some(file) = parts.data.get(content).filter(|_| mode != Mode::Writethrough) {
                parts.data.drop_clean(&file, written.clone());
            }
        }
        Ok(true)
    }

    /// Locks the node for the change; `None` after waiting for a change on the origin.
    fn begin(&self) -> Result<Option<(RwLockWriteGuard<'_, State>, Arc<CachedFile>)>> {
        let (mut state, file) = logged(self.parts, self.node)?;
        if state.changing {
            drop(state);
            self.parts.enter(self.caller, &[(LockKey::Node(self.node.id), LockMode::Shared)])?;
            return Ok(None);
        }
        let (doubts, mode) = (state.note_if_unsynced(), state.meta.attr.mode);
        let cleared = if self.clear_setid {
            attrs::without_setid(&state.meta.attr, self.writer)
        } else {
            mode
        };
        state.meta.attr.mode = cleared;
        let pending = state.meta.pending.get_or_insert_default();
        if doubts || cleared != mode || pending.writer.as_ref() != Some(self.writer) {
            pending.unsent.mode |= cleared != mode;
            pending.writer = Some(self.writer.clone());
            self.parts.names.save(&mut state);
        }
        if cleared != mode {
            self.parts.names.tell_kernel(&state, |kernel| kernel.forget_attr(self.node.id));
        }
        Ok(Some((state, file)))
    }

    /// The mtime after the change. With `writeback_cache` the kernel chooses it, and sends it apart.
    fn time(&self, state: &State) -> Time {
        if self.parts.settings.get().writeback_cache { state.meta.attr.mtime } else { Time::now() }
    }

    /// Has the origin make the change. Where the kernel's mtime counts, that must follow it.
    fn on_origin(&self, change: impl FnOnce() -> Result<()>) -> Result<()> {
        change()?;
        if self.parts.settings.get().writeback_cache {
            // The change stands whether or not its time can be put right.
            let _ = namespace::defer_with(self.parts, self.caller, self.node, None, |meta| {
                let pending = meta.pending.get_or_insert_default();
                pending.unsent.times = true;
                pending.writer.get_or_insert_with(|| self.writer.clone());
            });
        }
        Ok(())
    }

    /// In an ordered log: the operation, and the right to log it next.
    fn op(&self, action: Action) -> (Option<Op>, Option<MutexGuard<'_, ()>>) {
        let Self { parts, node, writer, .. } = *self;
        let next = || (Op::new(parts, node.id, action, writer), parts.backlog.sequence());
        parts.settings.is_ordered().then(next).unzip()
    }

    /// One attempt at a write; false if another is needed.
    fn write(&self, offset: u64, data: &[u8], append: bool) -> Result<bool> {
        let (parts, len) = (self.parts, data.len() as u64);
        let Some((state, file)) = self.begin()? else { return Ok(false) };
        let place = |state: &State| if append { state.meta.attr.size } else { offset };
        let range = checked_range(place(&state), len)?;
        drop(state);
        capacity::expect(parts, len);
        let _rooms = parts
            .data
            .reserve(&file, &range, Access::Write, Demand::Required)
            .ok_or(Error::Full)?;
        let Some((mut state, file)) =
            self.begin()?.filter(|(state, own)| own.id == file.id && place(state) == range.start)
        else {
            return Ok(false);
        };
        let (size_before, time) = (state.meta.attr.size, self.time(&state));
        let (op, sequence) = self.op(Action::Write { range: range.clone(), size_before });
        let record = op.as_ref().map(|op| Record::Op(Cow::Borrowed(op)));
        let write = DirtyWrite {
            node: self.node.id,
            offset: range.start,
            data,
            size_before,
            time,
            op: record,
        };
        let Written::At(at) = parts.data.write_dirty(&file, write)? else {
            drop((sequence, state));
            self.caller.may_wait()?;
            return parts.journal.sync().map(|()| false);
        };
        let attr = &mut state.meta.attr;
        attr.blocks = (attr.blocks + len.div_ceil(512))
            .min(size_before.max(range.end).next_multiple_of(PAGE) / 512)
            .max(attr.blocks);
        if let Some(lost) = &mut state.lost {
            lost.remove(range.clone());
        }
        if range.start != offset {
            misplaced(parts, &mut state, offset);
        }
        state.meta.note_data_change(size_before.max(range.end), time);
        self.enqueue(&mut state, op.map(|op| (op, at)));
        drop((sequence, state));
        parts.data.touch(&file, &range, Access::Write);
        Ok(true)
    }

    /// One attempt at a resize or a punch, which `plan` derives from the size.
    fn reshape(&self, plan: impl Fn(u64) -> (Edit, Action, u64)) -> Result<bool> {
        let parts = self.parts;
        if parts.names.has_unwritten(&self.node.read().meta) {
            self.caller.may_wait()?;
        }
        if !parts.journal.has_room() {
            return Err(Error::Full);
        }
        let Some((mut state, file)) = self.begin()? else { return Ok(false) };
        let (edit, action, size) = plan(state.meta.attr.size);
        let ((op, _sequence), at) = (self.op(action), parts.journal.head());
        if let Some(lost) = &mut state.lost {
            lost.remove(edit.removes());
        }
        let time = self.time(&state);
        state.meta.note_data_change(size, time);
        state.meta.attr.blocks = state.meta.attr.blocks.min(size.next_multiple_of(PAGE) / 512);
        let records = [Record::Node(Cow::Borrowed(&state.meta))].into_iter();
        let logged = parts.data.reshape(
            &file,
            edit,
            records.chain(op.iter().map(|op| Record::Op(Cow::Borrowed(op)))).collect(),
        );
        self.enqueue(&mut state, op.map(|op| (op, at)));
        logged.map(|()| true)
    }

    fn enqueue(&self, state: &mut State, op: Option<(Op, fcache_store::Position)>) {
        self.parts.names.mark(state);
        self.parts.backlog.add(self.node.id, op.is_none());
        if let Some((op, at)) = op {
            state.meta.pending.get_or_insert_default().ops += 1;
            self.parts.backlog.push(op, at, true);
        }
    }
}

/// Returns what the origin reports at close to the handle that wrote there.
pub fn flush(parts: &Parts, caller: &Caller, handle: &Handle) -> Result<()> {
    if !handle.unflushed.load(Ordering::SeqCst) {
        return Ok(());
    }
    caller.may_wait()?;
    through::flush(parts, handle)
}
