//! Changes to data that the origin makes before they return.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use derive_new::new;
use fcache_policy::Access;
use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::thread::CapabilitySet;

use super::direct::{Changing, Direct};
use super::modes::clear_setid;
use crate::data::{CachedFile, Demand};
use crate::names::{Node, State};
use crate::options::Mode;
use crate::origin::{OriginFile, Target};
use crate::pending::Needs;
use crate::resolver::Descriptor;
use crate::types::{
    Attr, AttrChange, Caller, END, Error, LockKey, LockMode, Opener, Opening, Result, SETGID,
    SETUID, Stat, checked_range,
};

/// The origin's side of one handle.
#[derive(new)]
pub struct DirectFile {
    opener: Arc<Opener>,
    /// It is this handle's own, so that what the origin reports at close reaches the one who wrote.
    #[new(default)]
    descriptor: Mutex<Option<Descriptor>>,
    /// The descriptor is known to have been on the version of the stamp, unlike one just opened.
    #[new(default)]
    was_compared: AtomicBool,
    #[new(default)]
    unflushed: AtomicBool,
}

impl DirectFile {
    pub fn opener(&self) -> &Arc<Opener> {
        &self.opener
    }

    pub fn is_open(&self) -> bool {
        self.descriptor.lock().is_some()
    }

    pub fn is_unflushed(&self) -> bool {
        self.unflushed.load(Ordering::SeqCst)
    }
}

/// One change to a file's data.
#[derive(Clone, Copy)]
pub struct DataChange<'a> {
    pub caller: &'a Caller,
    pub node: &'a Node,
    pub file: &'a DirectFile,
    pub clears_setid: bool,
}

impl Direct {
    /// Has the origin say now whether a handle may write.
    pub fn open(&self, caller: &Caller, node: &Node, file: &DirectFile) -> Result<()> {
        let _guard = self.origin.lock(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
        if self.resolver.unlinked(node).is_some_and(|held| !held.file.can_write()) {
            // A writer that lost the race with a removal is better served by the name.
            return Err(Errno::STALE.into());
        }
        let (opening, who) = (file.opener.writing(), file.opener.credentials());
        self.attach(node, file, self.resolver.open_checked(caller, node, opening, who)?);
        file.was_compared.store(false, Ordering::SeqCst);
        Ok(())
    }

    /// Has the origin say whether the caller may write.
    pub fn check_writable(&self, caller: &Caller, node: &Node) -> Result<()> {
        let _guard = self.origin.lock(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
        self.resolver.open_checked(caller, node, Opening::Write, caller.credentials()).map(drop)
    }

    /// Gives a handle a descriptor on the node's version for its writes, and lends that to its
    /// user's misses.
    pub fn attach(&self, node: &Node, file: &DirectFile, descriptor: Descriptor) {
        self.resolver.descriptors().remember(node, descriptor.clone());
        let _replaced = file.descriptor.lock().replace(descriptor);
        file.was_compared.store(true, Ordering::SeqCst);
    }

    /// Closes a handle's descriptor.
    pub fn close(&self, node: &Node, file: &DirectFile) {
        if file.is_unflushed() {
            self.bursts.try_to_end(node);
        }
        let _closed = file.descriptor.lock().take();
    }

    /// `demand` says what the bytes may do to get room in the cache.
    pub fn write(
        &self,
        change: DataChange,
        offset: u64,
        data: &[u8],
        append: bool,
        demand: Demand,
    ) -> Result<()> {
        let node = change.node;
        let (changing, file, size) = self.begin_data(change)?;
        let range = checked_range(if append { size } else { offset }, data.len() as u64)?;
        change.file.unflushed.store(true, Ordering::SeqCst);
        let caches = self.names.mode_of(node) == Mode::Writethrough;
        let cached = self.begin_cached(node, &range, caches);
        let result = if append { file.append(data) } else { file.write(offset, data) };
        if result.is_ok() {
            self.counters.origin_write_bytes.add(data.len() as u64);
            if range.start != offset {
                self.names.note_misplaced_write(&mut node.write(), offset);
            }
        }
        let size = result.is_ok().then_some(size.max(range.end));
        let burst_size = size.filter(|_| self.may_burst(node, &file));
        let stat = burst_size.is_none().then(|| self.stamp_after(node, &file, result.is_ok()));
        let rooms = cached.as_ref().filter(|_| caches && result.is_ok()).and_then(|cached| {
            self.data.expect(data.len() as u64);
            self.data.reserve(cached, &range, Access::Write, demand)
        });
        let mut state = node.write();
        if let Some(cached) = &cached {
            if rooms.is_none() || self.data.write_clean(cached, range.start, data).is_err() {
                self.data.drop_clean(cached, range.clone());
            }
            self.data.touch(cached, &range, Access::Write);
        }
        burst_size.inspect(|size| self.bursts.extend(node, &mut state, &file, *size));
        self.end_data(&mut state, stat, size);
        drop((state, rooms));
        drop((cached, changing));
        burst_size.inspect(|_| self.bursts.start_watching());
        Ok(result?)
    }

    /// Whether a write may do without a stamp. A local one costs the origin nothing, write-back
    /// needs it, and a write may change a mode with set-id bits.
    fn may_burst(&self, node: &Node, file: &OriginFile) -> bool {
        let (matched, state) = (self.names.matched(node), node.read());
        !file.traits().local
            && self.settings.mode(&matched) != Mode::Writeback
            && !self.settings.is_ordered()
            && state.meta.attr.mode & (SETUID | SETGID) == 0
            && state.validity(&self.settings.trust(&matched)).is_some()
    }

    pub fn resize(&self, change: DataChange, size: u64) -> Result<()> {
        let (changing, file, _) = self.begin_data(change)?;
        let resize = || {
            Ok(self.origin.change(
                Target::File(&file),
                &AttrChange::of_size(size),
                file.opener(),
            )?)
        };
        let result = self.change_uncached(&changing, &file, size..END, size, resize);
        // It may have been resized by name.
        self.resolver.close_if_unused(change.node);
        result
    }

    pub fn allocate(&self, change: DataChange, range: Range<u64>, mode: i32) -> Result<()> {
        let (changing, file, size) = self.begin_data(change)?;
        let size = if mode & libc::FALLOC_FL_KEEP_SIZE == 0 { size.max(range.end) } else { size };
        let changed = if mode & !libc::FALLOC_FL_KEEP_SIZE == 0 { 0..0 } else { range.clone() };
        self.change_uncached(&changing, &file, changed, size, || {
            Ok(file.allocate(mode, range.start, range.end - range.start)?)
        })
    }

    /// Returns the handle's descriptor, on the version that the node stands for, and that
    /// version's size.
    fn begin_data<'a>(
        &'a self,
        change: DataChange<'a>,
    ) -> Result<(Changing<'a>, Arc<OriginFile>, u64)> {
        let changing = self.begin(change.caller, change.node, Needs::Everything)?;
        let (file, attr) = self.descriptor(&changing, change)?;
        change.caller.begin_change()?;
        if change.clears_setid && attr.mode & (SETUID | SETGID) != 0 {
            clear_setid(&self.origin, &file, &attr, &file.opener().without(CapabilitySet::FSETID))?;
            self.names.forget_attr(&change.node.read());
        }
        Ok((changing, file, attr.size))
    }

    fn descriptor(
        &self,
        changing: &Changing,
        change: DataChange,
    ) -> Result<(Arc<OriginFile>, Attr)> {
        let DataChange { caller, node, file, .. } = change;
        let own = file.descriptor.lock().clone();
        if let Some(own) = own.as_ref().filter(|own| self.resolver.is_current(own, node)) {
            if file.was_compared.load(Ordering::SeqCst) && self.needs_no_comparison(node, &own.file)
            {
                return Ok((own.file.clone(), node.read().meta.attr));
            }
            let stat = own.file.stamp(false)?;
            if changing.compare(&stat)? || self.resolver.is_current(own, node) {
                file.was_compared.store(true, Ordering::SeqCst);
                return Ok((own.file.clone(), stat.attr));
            }
        }
        self.flush(node, file)?;
        let fresh = self
            .resolver
            .for_writing(caller, node, file.opener.writing(), file.opener.credentials())
            .or_else(|error| {
                // As on the origin, a change of rights does not close what is open.
                own.filter(|own| error.is_denial() && self.resolver.is_usable(own, node))
                    .ok_or(error)
            })?;
        let stat = fresh.file.stamp(false)?;
        changing.compare(&stat)?;
        self.attach(node, file, fresh.renewed(node));
        Ok((fresh.file, stat.attr))
    }

    /// Within a burst the stamp is behind anyway, and that of an empty file vouches for no data.
    fn needs_no_comparison(&self, node: &Node, file: &OriginFile) -> bool {
        let is_needless = |state: &State| state.is_in_burst || state.meta.attr.size == 0;
        self.may_burst(node, file) && is_needless(&node.read())
    }

    /// The node's cached file, readied for a change to `range`. It gets one only if it `caches`.
    fn begin_cached(
        &self,
        node: &Node,
        range: &Range<u64>,
        caches: bool,
    ) -> Option<Arc<CachedFile>> {
        let is_wanted = caches || self.data.get(node.read().meta.content).is_some();
        is_wanted.then(|| self.pending.begin_write_through(node, range))?
    }

    /// Has the origin change a range in a way that leaves nothing to cache.
    fn change_uncached(
        &self,
        changing: &Changing,
        file: &OriginFile,
        range: Range<u64>,
        size: u64,
        act: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let node = changing.node;
        let cached = self.begin_cached(node, &range, false);
        let result = act();
        let stat = self.stamp_after(node, file, result.is_ok());
        let mut state = node.write();
        if let Some(cached) = cached {
            self.data.drop_clean(&cached, range);
        }
        self.end_data(&mut state, Some(stat), result.is_ok().then_some(size));
        result
    }

    fn stamp_after(&self, node: &Node, file: &OriginFile, has_changed: bool) -> Result<Stat> {
        if self.names.is_writeback(node) || file.traits().guesses_dates() {
            // Deferred writes and later checks must find the file as this leaves it.
            if has_changed { file.hold_new_mtime() } else { file.hold_mtime() }
        }
        let stat = file.stamp(false).map_err(Error::from);
        self.resolver.refresh_other_names(node, file.opener());
        stat
    }

    /// Ends a change to data, which has left this `size` if it succeeded. Within a burst there is
    /// no `stat`.
    fn end_data(&self, state: &mut State, stat: Option<Result<Stat>>, size: Option<u64>) {
        let mtime = state.meta.attr.mtime;
        stat.inspect(|stat| self.names.adopt_change(state, stat, size));
        state.is_refused &= size.is_none();
        state.writable_by.clear();
        if self.settings.get().writeback_cache {
            // Only the kernel dates the file.
            state.meta.attr.mtime = mtime;
        }
    }

    /// Has the origin sync a file.
    pub fn sync(&self, caller: &Caller, node: &Node, file: &DirectFile) -> Result<()> {
        let _guard = self.origin.lock(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
        let own = file.descriptor.lock().clone();
        file.opener.identify_by(caller);
        let descriptor =
            match own.filter(|own| file.is_unflushed() || self.resolver.is_current(own, node)) {
                Some(own) => own,
                None => self.resolver.for_reading(caller, &file.opener, node)?,
            };
        self.deliver(node, &descriptor.file, |file| Ok(file.sync_keeping_mtime()?))?;
        let mut state = node.write();
        (state.unsynced, state.created) = (false, false);
        Ok(())
    }

    /// Closes a copy of the handle's descriptor, which is when some origins report failed writes.
    pub fn flush(&self, node: &Node, file: &DirectFile) -> Result<()> {
        let own = file.descriptor.lock().clone();
        match own.filter(|_| file.unflushed.swap(false, Ordering::SeqCst)) {
            Some(own) => self.deliver(node, &own.file, |file| Ok(file.flush()?)),
            None => Ok(()),
        }
    }

    /// Makes a call that waits for the writes so far, and ends their burst. A FUSE client sends the
    /// stat right behind the writes, so there it costs no round trip if it comes first. A client in
    /// the kernel learns the attributes from delivering them.
    fn deliver(
        &self,
        node: &Node,
        file: &OriginFile,
        call: impl FnOnce(&OriginFile) -> Result<()>,
    ) -> Result<()> {
        if file.traits().is_fuse {
            self.bursts.try_to_end(node);
        }
        let delivered = call(file);
        self.bursts.try_to_end(node);
        delivered.map_err(|error| self.disown(node, error))
    }

    /// The origin has lost writes that the cache holds as clean.
    fn disown(&self, node: &Node, error: Error) -> Error {
        let mut state = node.write();
        state.meta.expired = true;
        let known = state.meta.attr;
        match self.data.get(state.meta.content).filter(|file| file.has_unwritten()) {
            Some(file) => self.data.drop_clean(&file, 0..END),
            None => self.names.drop_content(&mut state, known),
        }
        error
    }
}
