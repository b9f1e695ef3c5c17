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
use crate::data::Demand;
use crate::names::{Node, State};
use crate::options::Mode;
use crate::origin::{OriginFile, Target};
use crate::pending::Needs;
use crate::resolver::Descriptor;
use crate::types::{
    AttrChange, Caller, END, Error, LockKey, LockMode, Opener, Opening, Result, SETGID, SETUID,
    Stat, checked_range,
};

/// The origin's side of one handle.
#[derive(new)]
pub struct DirectFile {
    opener: Arc<Opener>,
    /// It is this handle's own, so that what the origin reports at close reaches the one who wrote.
    #[new(default)]
    descriptor: Mutex<Option<Descriptor>>,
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

    pub fn close(&self) {
        let _closed = self.descriptor.lock().take();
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
        self.attach(
            node,
            file,
            self.resolver.open_checked(
                caller,
                node,
                file.opener.writing(),
                file.opener.credentials(),
            )?,
        );
        Ok(())
    }

    /// Has the origin say whether the caller may write.
    pub fn check_writable(&self, caller: &Caller, node: &Node) -> Result<()> {
        let _guard = self.origin.lock(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
        self.resolver.open_checked(caller, node, Opening::Write, caller.credentials()).map(drop)
    }

    /// Gives a handle a descriptor for its writes, and lends that to its user's misses.
    pub fn attach(&self, node: &Node, file: &DirectFile, descriptor: Descriptor) {
        self.resolver.descriptors().remember(node, descriptor.clone());
        let _replaced = file.descriptor.lock().replace(descriptor);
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
        let send = || {
            if append { file.append(data) } else { file.write(offset, data) }?;
            self.counters.origin_write_bytes.add(data.len() as u64);
            if range.start != offset {
                self.names.note_misplaced_write(&mut node.write(), offset);
            }
            Ok(())
        };
        let caches = self.settings.get().mode == Mode::Writethrough;
        let Some(cached) = caches.then(|| self.pending.begin_write_through(node, &range)).flatten()
        else {
            return self.change_uncached(
                &changing,
                &file,
                range.clone(),
                size.max(range.end),
                send,
            );
        };
        let result = send();
        let stat = file.stamp(false).map_err(Error::from);
        self.resolver.refresh_other_names(node, file.opener());
        self.data.expect(data.len() as u64);
        let rooms = result
            .is_ok()
            .then(|| self.data.reserve(&cached, &range, Access::Write, demand))
            .flatten();
        let mut state = node.write();
        if rooms.is_none() || self.data.write_clean(&cached, range.start, data).is_err() {
            self.data.drop_clean(&cached, range.clone());
        }
        self.data.touch(&cached, &range, Access::Write);
        self.end_data(&changing, &mut state, &stat, result.is_ok().then_some(size.max(range.end)));
        result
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
        let (file, stat) = self.descriptor(&changing, change)?;
        if change.clears_setid && stat.attr.mode & (SETUID | SETGID) != 0 {
            clear_setid(
                &self.origin,
                &file,
                &stat.attr,
                &file.opener().without(CapabilitySet::FSETID),
            )?;
            self.names.forget_attr(&change.node.read());
        }
        Ok((changing, file, stat.attr.size))
    }

    fn descriptor(
        &self,
        changing: &Changing,
        change: DataChange,
    ) -> Result<(Arc<OriginFile>, Stat)> {
        let DataChange { caller, node, file, .. } = change;
        let own = file.descriptor.lock().clone();
        if let Some(own) = own.as_ref().filter(|own| self.resolver.is_current(own, node)) {
            let stat = own.file.stamp(false)?;
            if changing.compare(&stat)? || self.resolver.is_current(own, node) {
                return Ok((own.file.clone(), stat));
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
        Ok((fresh.file, stat))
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
        let is_cached = self.data.get(node.read().meta.content).is_some();
        let cached = is_cached.then(|| self.pending.begin_write_through(node, &range)).flatten();
        let result = act();
        if self.settings.is_writeback() {
            // Deferred writes may follow, and must find the file as this leaves it.
            if result.is_ok() { file.hold_new_mtime() } else { file.hold_mtime() }
        }
        let stat = file.stamp(false).map_err(Error::from);
        self.resolver.refresh_other_names(node, file.opener());
        let mut state = node.write();
        if let Some(cached) = cached {
            self.data.drop_clean(&cached, range);
        }
        self.end_data(changing, &mut state, &stat, result.is_ok().then_some(size));
        result
    }

    /// Takes in the attributes after a change to data, which has left this `size` if it succeeded.
    fn end_data(
        &self,
        changing: &Changing,
        state: &mut State,
        stat: &Result<Stat>,
        size: Option<u64>,
    ) {
        let mtime = state.meta.attr.mtime;
        changing.adopt(state, stat, size);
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
        let synced = match self.settings.is_writeback() {
            true => descriptor.file.sync_keeping_mtime(),
            false => descriptor.file.sync(),
        };
        synced.map_err(|error| self.disown(node, error.into()))?;
        let mut state = node.write();
        (state.unsynced, state.created) = (false, false);
        Ok(())
    }

    /// Closes a copy of the handle's descriptor, which is when some origins report failed writes.
    pub fn flush(&self, node: &Node, file: &DirectFile) -> Result<()> {
        let own = file.descriptor.lock().clone();
        match own.filter(|_| file.unflushed.swap(false, Ordering::SeqCst)) {
            Some(own) => own.file.flush().map_err(|error| self.disown(node, error.into())),
            None => Ok(()),
        }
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
