//! Changes to one node that the origin makes before they return.
//!
//! The origin's file is compared with the stamp just before it is changed, since the new stamp
//! would otherwise vouch for someone else's change as well.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use fcache_policy::Access;
use rustix::io::Errno;

use crate::data::CachedFile;
use crate::descriptors::{self, Descriptor};
use crate::handle::Handle;
use crate::names::{Node, State};
use crate::options::Mode;
use crate::origin::{LockGuard, OriginFile, Target};
use crate::parts::{Parts, as_either};
use crate::types::{
    AttrChange, Caller, END, Error, Kind, LockKey, LockMode, NodeId, Result, Stamp, Stat, trust,
};
use crate::write::{self, WriteMode};
use crate::writeback::{Needs, settle, settle_log};
use crate::{attrs, capacity, read};

/// Sole use of a node on the origin, with its pending work out of the way.
pub struct Changing<'a> {
    parts: &'a Parts,
    node: &'a Node,
    _guard: LockGuard<'a>,
}

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        let mut state = self.node.write();
        (state.changing, state.unsynced, state.changed) = (false, true, self.parts.names.tick());
    }
}

pub fn begin<'a>(
    parts: &'a Parts,
    caller: &Caller,
    node: &'a Node,
    needs: Needs,
) -> Result<Changing<'a>> {
    parts.may_ask(caller)?;
    settle_log(parts, caller)?;
    loop {
        settle(parts, caller, &[node.id], needs)?;
        let turn = parts.enter(caller, &[(LockKey::Node(node.id), LockMode::Exclusive)])?;
        parts.journal.sync_ends();
        let mut state = node.write();
        let is_owed = needs == Needs::Everything
            && !state.meta.is_directory()
            && parts.names.has_work(&state.meta);
        if !is_owed {
            state.changing = true;
            return Ok(Changing { parts, node, _guard: turn });
        }
    }
}

/// Takes in the origin's attributes after a change of ours that left the data alone.
pub fn absorb(parts: &Parts, state: &mut State, stat: &Stat) {
    absorb_unlogged(parts, state, stat);
    parts.names.save(state);
}

/// The same, for a caller that logs the node along with others.
pub fn absorb_unlogged(parts: &Parts, state: &mut State, stat: &Stat) {
    let stable = parts.origin.traits().stable_identity;
    let is_file = state.meta.attr.kind == Kind::File;
    let is_same = state
        .meta
        .stamp
        .is_none_or(|stamp| (stamp.same_data(stat) || !is_file) && stamp.same_file(stat, stable));
    let shown = state.meta.attr;
    if !is_same {
        state.meta.expired = true;
    } else if parts.names.has_unwritten(&state.meta) || state.meta.ops() > 0 {
        state.meta.stamp = Some(Stamp::of(stat));
        if state.meta.ops() == 0 {
            state.meta.adopt_ownership(stat);
        }
    } else {
        state.meta.adopt(stat);
        (state.meta.checked, state.meta.expired) = (trust::now(), false);
    }
    if shown.rights() != state.meta.attr.rights() {
        parts.names.tell_kernel(state, |kernel| kernel.forget_attr(state.meta.id));
    }
    if !parts.settings.get().exclusive {
        // The new ctime may also stand for someone else's change.
        state.meta.xattrs.expire();
    }
    (state.changed, state.device) = (parts.names.tick(), stat.device);
}

impl Changing<'_> {
    /// Drops the cached data unless the origin still has that version. Says whether it had.
    pub fn compare(&self, stat: &Stat) -> Result<bool> {
        let (mut state, stable) = (self.node.write(), self.parts.origin.traits().stable_identity);
        let is_other = state.meta.stamp.is_some_and(|stamp| !stamp.same_file(stat, stable));
        if (is_other || stat.attr.kind != state.meta.attr.kind) && self.node.id != NodeId::ROOT {
            state.meta.expired = true;
            return Err(Errno::STALE.into());
        }
        let holds = state.meta.stamp.is_some_and(|stamp| stamp.matches(stat, stable));
        if !holds {
            state.meta.xattrs.expire();
        }
        if !holds && !self.parts.names.has_unwritten(&state.meta) {
            let known = state.meta.attr;
            state.meta.adopt(stat);
            self.parts.names.drop_content(&mut state, known);
        }
        Ok(holds)
    }

    /// Takes in the origin's attributes after our change. Without them, or with a size that the
    /// change does not explain, nothing cached can be vouched for.
    pub fn adopt(&self, state: &mut State, stat: &Result<Stat>, size: Option<u64>) {
        let known = state.meta.attr;
        if let Ok(stat) = stat {
            state.meta.adopt(stat);
            state.meta.attr.mtime = stat.attr.mtime;
            state.meta.checked = trust::now();
        }
        state.meta.expired = stat.is_err();
        if stat.as_ref().is_ok_and(|stat| size.is_none_or(|size| size == stat.attr.size)) {
            self.parts.names.save(state);
        } else {
            self.parts.names.drop_content(state, known);
        }
    }

    /// The same after a change to data, which with `writeback_cache` only the kernel dates.
    fn adopt_data(&self, state: &mut State, stat: &Result<Stat>, size: Option<u64>) {
        let mtime = state.meta.attr.mtime;
        self.adopt(state, stat, size);
        if self.parts.settings.get().writeback_cache {
            state.meta.attr.mtime = mtime;
        }
    }

    /// The handle's descriptor, on the version that the node stands for, and that version's size.
    fn descriptor(&self, caller: &Caller, handle: &Handle) -> Result<(Arc<OriginFile>, u64)> {
        let (parts, node) = (self.parts, self.node);
        let own = handle.descriptor.lock().clone();
        if let Some(own) = own.filter(|own| own.is_current(parts, node)) {
            let stat = self.stamp(&own.file)?;
            if self.compare(&stat)? || own.is_current(parts, node) {
                return Ok((own.file, stat.attr.size));
            }
        }
        flush(parts, handle)?;
        let fresh = descriptors::for_writing(parts, caller, node, handle.writer.as_ref())?;
        let stat = self.stamp(&fresh.file)?;
        self.compare(&stat)?;
        handle.keep(parts, fresh.renewed(node));
        Ok((fresh.file, stat.attr.size))
    }

    fn stamp(&self, file: &OriginFile) -> Result<Stat> {
        Ok(file.stamp(false)?)
    }

    /// Tells the journal that cached bytes may fall behind the origin; failing that, drops them.
    fn prepare(&self, range: &Range<u64>, wants_file: bool) -> Option<Arc<CachedFile>> {
        let parts = self.parts;
        if !wants_file && parts.data.get(self.node.read().meta.content).is_none() {
            return None;
        }
        let file = write::logged(parts, self.node).map(|(_, file)| file);
        let prepared = file.and_then(|file| parts.data.begin_through(&file, range).map(|()| file));
        if prepared.is_err() {
            let mut state = self.node.write();
            let content = state.meta.content.take();
            parts.names.save(&mut state);
            parts.data.discard(content);
        }
        prepared.ok()
    }

    /// Origins that we reach as root, or as one remote user, do not do this themselves.
    fn clear_setid(&self, caller: &Caller, file: &OriginFile) {
        let attr = self.node.read().meta.attr;
        let mode = attrs::without_setid(&attr, caller.credentials());
        if mode != attr.mode {
            let change = AttrChange { mode: Some(mode), ..AttrChange::default() };
            let _ = as_either(
                None,
                || Some(caller.credentials()),
                |who| self.parts.origin.change(Target::File(file), &change, who),
            );
            self.parts
                .names
                .tell_kernel(&self.node.read(), |kernel| kernel.forget_attr(self.node.id));
        }
    }

    /// Has the origin change a range in a way that leaves nothing to cache.
    fn void(
        &self,
        file: &OriginFile,
        range: Range<u64>,
        size: u64,
        act: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let cached = self.prepare(&range, false);
        let result = act();
        let stat = self.stamp(file);
        descriptors::refresh_other_names(self.parts, self.node);
        let mut state = self.node.write();
        if let Some(cached) = cached {
            self.parts.data.drop_clean(&cached, range);
        }
        self.adopt_data(&mut state, &stat, result.is_ok().then_some(size));
        result
    }
}

pub fn write(
    parts: &Parts,
    caller: &Caller,
    handle: &Handle,
    offset: u64,
    data: &[u8],
    how: WriteMode,
) -> Result<()> {
    let changing = begin(parts, caller, &handle.node, Needs::Everything)?;
    let (file, size) = changing.descriptor(caller, handle)?;
    let range = write::checked_range(if how.append { size } else { offset }, data.len() as u64)?;
    if how.clear_setid {
        changing.clear_setid(caller, &file);
    }
    handle.unflushed.store(true, Ordering::SeqCst);
    let send = || {
        if how.append { file.append(data) } else { file.write(offset, data) }?;
        parts.counters.origin_write_bytes.add(data.len() as u64);
        if range.start != offset {
            write::misplaced(parts, &mut handle.node.write(), offset);
        }
        Ok(())
    };
    let options = parts.settings.get();
    let caches = options.mode == Mode::Writethrough;
    let Some(cached) = caches.then(|| changing.prepare(&range, true)).flatten() else {
        return changing.void(&file, range.clone(), size.max(range.end), send);
    };
    let result = send();
    let stat = changing.stamp(&file);
    descriptors::refresh_other_names(parts, &handle.node);
    let run = handle.streams.lock().observe(range.start, data.len() as u64);
    capacity::expect(parts, data.len() as u64);
    let rooms = result
        .is_ok()
        .then(|| parts.data.reserve(&cached, &range, Access::Write, read::demand(&options, run)))
        .flatten();
    let mut state = handle.node.write();
    if rooms.is_none() || parts.data.write_clean(&cached, range.start, data).is_err() {
        parts.data.drop_clean(&cached, range.clone());
    }
    parts.data.touch(&cached, &range, Access::Write);
    changing.adopt_data(&mut state, &stat, result.is_ok().then_some(size.max(range.end)));
    result
}

pub fn resize(
    parts: &Parts,
    caller: &Caller,
    node: &Node,
    size: u64,
    clear_setid: bool,
) -> Result<()> {
    let changing = begin(parts, caller, node, Needs::Everything)?;
    let who = Some(caller.credentials());
    let Descriptor { file, .. } = descriptors::for_writing(parts, caller, node, who)?;
    changing.compare(&changing.stamp(&file)?)?;
    if clear_setid {
        changing.clear_setid(caller, &file);
    }
    let change = AttrChange { size: Some(size), ..AttrChange::default() };
    changing.void(&file, size..END, size, || {
        Ok(parts.origin.change(Target::File(&file), &change, who)?)
    })
}

pub fn allocate(
    parts: &Parts,
    caller: &Caller,
    handle: &Handle,
    range: Range<u64>,
    mode: i32,
) -> Result<()> {
    let changing = begin(parts, caller, &handle.node, Needs::Everything)?;
    let (file, size) = changing.descriptor(caller, handle)?;
    let size = if mode & libc::FALLOC_FL_KEEP_SIZE == 0 { size.max(range.end) } else { size };
    let voided = if mode & !libc::FALLOC_FL_KEEP_SIZE == 0 { 0..0 } else { range.clone() };
    changing.void(&file, voided, size, || {
        file.allocate(mode, range.start, range.end - range.start)?;
        if caller.uid() != 0 {
            changing.clear_setid(caller, &file);
        }
        Ok(())
    })
}

/// Has the origin sync a file.
pub fn sync(parts: &Parts, caller: &Caller, handle: &Handle) -> Result<()> {
    let node = &handle.node;
    let _guard = parts.enter(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
    let own = handle.descriptor.lock().clone();
    let is_stale =
        |own: &Descriptor| !own.is_current(parts, node) && !handle.unflushed.load(Ordering::SeqCst);
    let descriptor = match own.filter(|own| !is_stale(own)) {
        Some(own) => own,
        None => descriptors::for_reading(parts, caller, node)?,
    };
    descriptor.file.sync().map_err(|error| disown(parts, node, error.into()))?;
    let mut state = node.write();
    (state.unsynced, state.created) = (false, false);
    Ok(())
}

/// Closes a copy of the handle's descriptor, which is when some origins report failed writes.
pub fn flush(parts: &Parts, handle: &Handle) -> Result<()> {
    let own = handle.descriptor.lock().clone();
    match own.filter(|_| handle.unflushed.swap(false, Ordering::SeqCst)) {
        Some(own) => own.file.flush().map_err(|error| disown(parts, &handle.node, error.into())),
        None => Ok(()),
    }
}

/// The origin has lost writes that the cache holds as clean.
fn disown(parts: &Parts, node: &Node, error: Error) -> Error {
    let mut state = node.write();
    state.meta.expired = true;
    let known = state.meta.attr;
    match parts.data.get(state.meta.content).filter(|file| file.has_unwritten()) {
        Some(file) => parts.data.drop_clean(&file, 0..END),
        None => parts.names.drop_content(&mut state, known),
    }
    error
}
