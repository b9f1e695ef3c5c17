//! Changes to a file's data, and making them safe.

use std::ops::Range;
use std::sync::Arc;

use derive_new::new;
use rustix::io::Errno;
use rustix::thread::CapabilitySet;

use super::handle::Handle;
use super::heat::HeatRecorder;
use super::stream::{LEAST_PIECE, ends_a_stretch};
use super::submitter::{Submitter, Way};
use crate::data::DataCache;
use crate::fetch::{Revalidator, demand};
use crate::names::{NameCache, Node};
use crate::options::{Mode, Settings};
use crate::origin::Origin;
use crate::pending::{Needs, PendingChanges, Request};
use crate::stats::Counters;
use crate::types::{Caller, LockKey, LockMode, Opener, Result, checked_range, widen};
use crate::writeback::{DataChange, Direct, DirectFile};

/// What a write does besides storing its bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct WriteMode {
    /// Goes to the end of the file, wherever the origin has that.
    pub append: bool,
    pub clear_setid: bool,
    /// Comes from a kernel's dirty pages, rather than from a call that is waiting.
    pub from_pages: bool,
}

#[derive(new)]
#[allow(clippy::too_many_arguments)]
pub struct Writes {
    settings: Arc<Settings>,
    counters: Arc<Counters>,
    data: Arc<DataCache>,
    names: Arc<NameCache>,
    origin: Arc<Origin>,
    pending: Arc<PendingChanges>,
    revalidator: Arc<Revalidator>,
    direct: Arc<Direct>,
    submitter: Arc<Submitter>,
    heat: Arc<HeatRecorder>,
}

fn change_through<'a>(
    caller: &'a Caller,
    handle: &'a Handle,
    clears_setid: bool,
) -> Result<DataChange<'a>> {
    let change = DataChange { caller, node: &handle.node, file: &handle.file, clears_setid };
    if handle.file.opener().can_write() { Ok(change) } else { Err(Errno::BADF.into()) }
}

impl Writes {
    pub fn write(
        &self,
        caller: &Caller,
        handle: &Handle,
        offset: u64,
        data: &[u8],
        how: WriteMode,
    ) -> Result<()> {
        let (change, node) = (change_through(caller, handle, how.clear_setid)?, &handle.node);
        let range = checked_range(offset, data.len() as u64)?;
        if range.is_empty() {
            return Ok(());
        }
        handle.file.opener().set_closing(false);
        let state = node.read();
        if !how.from_pages {
            state.kernel_cache.begin_write();
        }
        let content = state.meta.content;
        drop(state);
        let was_cached = self
            .data
            .get(content)
            .is_some_and(|file| file.holds_any(widen(&range, self.data.block_size())));
        let request = Request::Write { offset, data, append: how.append };
        if self.try_cached(change, &request, &range)? {
            self.sync_ahead(handle, &range);
        } else {
            self.origin.may_ask(caller)?;
            let run = handle.streams.lock().observe(offset, data.len() as u64);
            let demand = demand(&self.settings.get(), run);
            self.on_origin(change, &request, || {
                self.direct.write(change, offset, data, how.append, demand)
            })?;
            self.keep_kernel_time(change);
            if !handle.wants_flush() {
                self.direct.flush(node, &handle.file)?;
            }
        }
        node.end_write(range.end);
        if was_cached { &self.counters.write_hits } else { &self.counters.write_misses }.add(1);
        self.heat.record(node, &range, true);
        Ok(())
    }

    /// With the rights of the `handle`, if it is done through one that can write.
    pub fn resize(
        &self,
        caller: &Caller,
        node: &Node,
        handle: Option<&Handle>,
        size: u64,
        clears_setid: bool,
    ) -> Result<()> {
        checked_range(size, 0)?;
        let own = DirectFile::new(Opener::new(caller, libc::O_WRONLY));
        let file = handle
            .map(|handle| &handle.file)
            .filter(|file| file.opener().can_write())
            .unwrap_or(&own);
        let change = DataChange { caller, node, file, clears_setid };
        if self.try_cached(change, &Request::Resize(size), &(0..0))? {
            return Ok(());
        }
        self.on_origin(change, &Request::Resize(size), || self.direct.resize(change, size))
    }

    pub fn allocate(
        &self,
        caller: &Caller,
        handle: &Handle,
        offset: u64,
        len: u64,
        mode: i32,
    ) -> Result<()> {
        let change = change_through(caller, handle, caller.credentials().clears_setid())?;
        let range = checked_range(offset, len)?;
        let request = Request::Allocate { range: range.clone(), mode };
        if self.try_cached(change, &request, &(0..0))? {
            return Ok(());
        }
        self.on_origin(change, &request, || self.direct.allocate(change, range.clone(), mode))?;
        self.keep_kernel_time(change);

        Ok(())
    }

    /// Submits a change. False means that the origin must make it.
    fn try_cached(
        &self,
        change: DataChange,
        request: &Request,
        written: &Range<u64>,
    ) -> Result<bool> {
        let DataChange { caller, node, file, clears_setid } = change;
        let (mode, is_ordered) = (self.names.mode_of(node), self.settings.is_ordered());
        let is_writeback = mode == Mode::Writeback;
        // A change that the origin refuses is taken back, and no other may go with it.
        let _alone = if is_ordered && !is_writeback {
            self.origin.may_ask(caller)?;
            let guard =
                self.origin.lock(caller, &[(LockKey::Logging(node.id), LockMode::Exclusive)])?;
            self.pending.flush(caller, &[node.id], Needs::Everything)?;
            Some(guard)
        } else {
            None
        };
        // A write to a version that is long gone would only become a conflict.
        if (is_writeback || is_ordered) && !self.names.has_unwritten(&node.read().meta) {
            self.revalidator.node(caller, node)?;
        }
        // The handle may have been passed to someone with fewer rights.
        let opener = file.opener().credentials();
        let lesser =
            (clears_setid && !opener.clears_setid()).then(|| opener.without(CapabilitySet::FSETID));
        match self.submitter.submit_for(
            caller,
            lesser.as_ref().unwrap_or(opener),
            node,
            request.clone(),
            clears_setid,
        )? {
            Way::Now(_) => return Ok(false),
            Way::Deferred(_) => return Ok(true),
            Way::Logged => self.pending.flush_or_take_back(caller, node)?,
        }
        let content = node.read().meta.content;
        if let Some(file) = self.data.get(content).filter(|_| mode != Mode::Writethrough) {
            self.data.drop_clean(&file, written.clone());
        }
        Ok(true)
    }

    /// Has the origin make a change. A file with several names may have lost the one that it was
    /// to be opened by, and then goes by another.
    fn on_origin(
        &self,
        change: DataChange,
        request: &Request,
        make: impl Fn() -> Result<()>,
    ) -> Result<()> {
        let who = change.file.opener().credentials();
        let make = || self.submitter.forecast().learning(who, change.node, request, &make);
        let first_name = || change.node.read().meta.origin_names().first().cloned();
        match make() {
            Err(error)
                if (error.is_absence() || error.is(Errno::STALE))
                    && change.node.read().meta.names.len() > 1 =>
            {
                let tried = first_name();
                self.revalidator.check_node(change.caller, change.node)?;
                if first_name() == tried { Err(error) } else { make() }
            }
            made => made,
        }
    }

    /// With `writeback_cache`, the kernel's mtime must follow a change that the origin has dated.
    fn keep_kernel_time(&self, change: DataChange) {
        if self.settings.get().writeback_cache {
            // The change stands whether or not its time can be put right.
            let _ = self.submitter.submit_for(
                change.caller,
                change.file.opener().credentials(),
                change.node,
                Request::Date(None),
                false,
            );
        }
    }

    /// Has a file synced in the background if this write is part of a long one.
    fn sync_ahead(&self, handle: &Handle, written: &Range<u64>) {
        // In an ordered log, `fsync` does not wait for data files.
        let is_due = written.end - written.start >= LEAST_PIECE
            && !self.settings.is_ordered()
            && ends_a_stretch(&mut handle.streams.lock(), written);
        if is_due && let Some(file) = self.data.get(handle.node.read().meta.content) {
            self.data.note_stream(&file);
        }
    }

    /// Makes what was written safe: in the cache under writeback, and on the origin otherwise.
    /// Fails once after the origin has rejected a change to the file.
    pub fn sync(&self, caller: &Caller, handle: &Handle) -> Result<()> {
        caller.may_wait()?;
        let synced = self.sync_data(caller, handle);
        self.pending.report_rejection(&handle.node).and(synced)
    }

    fn sync_data(&self, caller: &Caller, handle: &Handle) -> Result<()> {
        let (node, state) = (&handle.node, handle.node.read());
        let (file, is_tracked) = (self.data.get(state.meta.content), state.meta.pending.is_some());
        let (has_work, unsynced) =
            (self.names.has_work(&state.meta), state.unsynced || (state.created && !is_tracked));
        drop(state);
        if !self.names.is_writeback(node) {
            self.pending.flush(caller, &[node.id], Needs::Everything)?;
            self.pending.flush_path(caller, node)?;
            return self.direct.sync(caller, node, &handle.file);
        }
        if unsynced {
            self.direct.sync(caller, node, &handle.file)?;
        }
        if has_work {
            if let Some(file) = &file {
                self.data.commit_file(file).map_err(|error| self.names.locate(error, node))?;
            }
            self.pending.commit()?;
        }
        Ok(())
    }

    /// Returns what the origin reports at close to the handle that wrote there.
    pub fn flush(&self, caller: &Caller, handle: &Handle) -> Result<()> {
        handle.file.opener().set_closing(true);
        if !handle.file.is_unflushed() {
            return Ok(());
        }
        caller.may_wait()?;
        self.direct.flush(&handle.node, &handle.file)
    }
}
