//! The engine's interface for a filesystem: operations on nodes and handles.
//!
//! Each [`Entry`] that [`Engine::lookup`] or a change to names returns counts as one reference,
//! which keeps its id valid until [`Engine::forget`].

mod admin;
mod open;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fcache_store::RealDisk;
use rustix::io::Errno;

pub use self::admin::{Backlog, Stuck};
use self::open::Running;
pub(crate) use self::open::Seams;
use crate::data::Backing;
use crate::handle::{self, Handle};
use crate::names::{Kernel, Node};
use crate::options::Options;
use crate::origin::Usage;
use crate::parts::Parts;
use crate::threads::Active;
use crate::types::{
    Attr, AttrChange, Caller, FIRST_COOKIE, NewNode, NodeId, OpenError, RenameMode, Result,
};
use crate::write::{self, WriteMode};
use crate::{attrs, extent, lookahead, namespace, read, revalidate, xattrs};

/// A node as the mount shows it.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub id: NodeId,
    pub attr: Attr,
    /// How long this may be believed without asking again.
    pub valid_for: Duration,
}

#[derive(Clone, Copy, Debug)]
pub enum Lookup {
    Found(Entry),
    Absent { valid_for: Duration },
}

/// A cache in front of one origin.
#[derive(Clone)]
pub struct Engine(Arc<Running>);

impl Engine {
    /// Opens and recovers the cache that `options` names, for the canonical path `origin`.
    pub fn open(
        origin: &Path,
        options: Options,
        kernel: Option<Arc<dyn Kernel>>,
    ) -> std::result::Result<Self, OpenError> {
        Self::open_with(origin, options, kernel, Seams { disk: Arc::new(RealDisk), faults: None })
    }

    pub(crate) fn open_with(
        origin: &Path,
        options: Options,
        kernel: Option<Arc<dyn Kernel>>,
        seams: Seams,
    ) -> std::result::Result<Self, OpenError> {
        Running::start(origin, options, kernel, seams).map(|running| Self(Arc::new(running)))
    }

    /// Commits and marks a clean stop. Unwritten data stays in the cache.
    pub fn close(&self) -> Result<()> {
        self.0.close()
    }

    pub(crate) fn parts(&self) -> &Arc<Parts> {
        self.0.parts()
    }

    fn node(&self, id: NodeId) -> Result<Node> {
        self.parts().names.get(id)
    }

    fn begin_change(&self) -> Result<Active<'_>> {
        self.parts().activity.begin()
    }

    fn describe(&self, node: &Node) -> Entry {
        let (trust, state) = (self.parts().settings.trust(), node.read());
        let valid_for = revalidate::validity(&state, &trust).unwrap_or_default();
        Entry {
            id: node.id,
            attr: state.meta.attr,
            valid_for: state.kernel_cache.lease(trust.now, valid_for),
        }
    }

    /// Describes a node in an answer that is sure to reach the kernel.
    fn show(&self, caller: &Caller, node: &Node) -> Entry {
        let entry = self.describe(node);
        node.tell_size(caller, entry.attr.size);
        entry
    }

    /// Shows a node and counts a reference to it.
    fn refer(&self, caller: &Caller, node: &Node) -> Result<Entry> {
        Self::count_reference(node).map(|()| self.show(caller, node))
    }

    /// Fails for a node that has just left the tree.
    fn count_reference(node: &Node) -> Result<()> {
        let mut state = node.write();
        if state.collected {
            return Err(Errno::STALE.into());
        }
        state.lookups += 1;
        Ok(())
    }

    pub fn lookup(&self, caller: &Caller, parent: NodeId, name: &OsStr) -> Result<Lookup> {
        let dir = self.node(parent)?;
        loop {
            match revalidate::name(self.parts(), caller, &dir, name)?
                .map(|node| self.refer(caller, &node))
            {
                Ok(Ok(entry)) => return Ok(Lookup::Found(entry)),
                Ok(Err(_)) => {}
                Err(valid_for) => return Ok(Lookup::Absent { valid_for }),
            }
        }
    }

    pub fn forget(&self, id: NodeId, count: u64) {
        self.parts().names.forget(id, count);
    }

    pub fn attr(&self, caller: &Caller, id: NodeId) -> Result<Entry> {
        let node = self.node(id)?;
        revalidate::node(self.parts(), caller, &node)?;
        Ok(self.describe(&node))
    }

    /// The same, in answer to a kernel. If that is `about_to_read`, its pages are made right.
    pub fn attr_for_kernel(
        &self,
        caller: &Caller,
        id: NodeId,
        about_to_read: bool,
    ) -> Result<Entry> {
        let (parts, node) = (self.parts(), self.node(id)?);
        revalidate::node(parts, caller, &node)?;
        let entry = self.describe(&node);
        if node.tell_size(caller, entry.attr.size) && about_to_read {
            parts.names.drop_stale_pages(caller, &node)?;
        }
        Ok(entry)
    }

    pub fn set_attr(
        &self,
        caller: &Caller,
        id: NodeId,
        change: AttrChange,
        clear_setid: bool,
    ) -> Result<Entry> {
        let (_active, node) = (self.begin_change()?, self.node(id)?);
        attrs::set(self.parts(), caller, &node, change, clear_setid)?;
        Ok(self.show(caller, &node))
    }

    pub fn read_link(&self, caller: &Caller, id: NodeId) -> Result<OsString> {
        attrs::read_link(self.parts(), caller, &self.node(id)?)
    }

    pub fn make(
        &self,
        caller: &Caller,
        parent: NodeId,
        name: &OsStr,
        what: NewNode,
        mode: u16,
        umask: u16,
    ) -> Result<Entry> {
        let _active = self.begin_change()?;
        self.refer(
            caller,
            &namespace::make(self.parts(), caller, &self.node(parent)?, name, what, mode, umask)?.0,
        )
    }

    /// Gives `ESTALE` if the name turns out to exist and `flags` lacks `O_EXCL`: look it up again.
    pub fn create(
        &self,
        caller: &Caller,
        parent: NodeId,
        name: &OsStr,
        mode: u16,
        umask: u16,
        flags: i32,
    ) -> Result<(Entry, Handle)> {
        let _active = self.begin_change()?;
        let handle =
            namespace::create(self.parts(), caller, &self.node(parent)?, name, mode, umask, flags)?;
        Ok((self.refer(caller, &handle.node)?, handle))
    }

    pub fn tmpfile(
        &self,
        caller: &Caller,
        parent: NodeId,
        mode: u16,
        umask: u16,
        flags: i32,
    ) -> Result<(Entry, Handle)> {
        let handle =
            namespace::tmpfile(self.parts(), caller, &self.node(parent)?, mode, umask, flags)?;
        Ok((self.refer(caller, &handle.node)?, handle))
    }

    pub fn link(&self, caller: &Caller, id: NodeId, parent: NodeId, name: &OsStr) -> Result<Entry> {
        let (_active, node) = (self.begin_change()?, self.node(id)?);
        namespace::link(self.parts(), caller, &node, &self.node(parent)?, name)?;
        self.refer(caller, &node)
    }

    pub fn unlink(&self, caller: &Caller, parent: NodeId, name: &OsStr) -> Result<()> {
        let _active = self.begin_change()?;
        namespace::remove(self.parts(), caller, &self.node(parent)?, name, false)
    }

    pub fn remove_dir(&self, caller: &Caller, parent: NodeId, name: &OsStr) -> Result<()> {
        let _active = self.begin_change()?;
        namespace::remove(self.parts(), caller, &self.node(parent)?, name, true)
    }

    pub fn rename(
        &self,
        caller: &Caller,
        parent: NodeId,
        name: &OsStr,
        new_parent: NodeId,
        new_name: &OsStr,
        mode: RenameMode,
    ) -> Result<()> {
        let _active = self.begin_change()?;
        namespace::rename(
            self.parts(),
            caller,
            (&self.node(parent)?, name),
            (&self.node(new_parent)?, new_name),
            mode,
        )
    }

    /// `O_TRUNC` is left to [`Engine::set_attr`].
    pub fn open_file(&self, caller: &Caller, id: NodeId, flags: i32) -> Result<Handle> {
        handle::open(self.parts(), caller, &self.node(id)?, flags)
    }

    /// Short only at the end of the file.
    pub fn read(
        &self,
        caller: &Caller,
        handle: &Handle,
        offset: u64,
        buf: &mut [u8],
    ) -> Result<usize> {
        read::read(self.parts(), caller, handle, offset, buf)
    }

    pub fn write(
        &self,
        caller: &Caller,
        handle: &Handle,
        offset: u64,
        data: &[u8],
        how: WriteMode,
    ) -> Result<()> {
        let _active = self.begin_change()?;
        write::write(self.parts(), caller, handle, offset, data, how)
    }

    /// For each close of a descriptor.
    pub fn flush(&self, caller: &Caller, handle: &Handle) -> Result<()> {
        write::flush(self.parts(), caller, handle)
    }

    pub fn sync(&self, caller: &Caller, handle: &Handle) -> Result<()> {
        let _active = self.begin_change()?;
        write::sync(self.parts(), caller, handle)
    }

    /// Must be repeated with a caller that can wait if it gives [`crate::Error::WouldWait`].
    pub fn release(&self, caller: &Caller, handle: &Handle) -> Result<()> {
        handle::release(self.parts(), caller, handle)
    }

    pub fn allocate(
        &self,
        caller: &Caller,
        handle: &Handle,
        offset: u64,
        len: u64,
        mode: i32,
    ) -> Result<()> {
        let _active = self.begin_change()?;
        write::allocate(self.parts(), caller, handle, offset, len, mode)
    }

    /// The next hole, or the next data, at or after `offset`.
    pub fn seek(&self, caller: &Caller, handle: &Handle, offset: u64, hole: bool) -> Result<u64> {
        extent::seek(self.parts(), caller, &handle.node, offset, hole)
    }

    /// May copy less than `len`.
    pub fn copy(
        &self,
        caller: &Caller,
        from: &Handle,
        offset: u64,
        to: &Handle,
        to_offset: u64,
        len: u64,
    ) -> Result<u64> {
        let _active = self.begin_change()?;
        extent::copy(self.parts(), caller, (from, offset), (to, to_offset), len)
    }

    /// The data file of a handle's file, if that is wholly cached and has been verified.
    pub fn backing(&self, caller: &Caller, handle: &Handle) -> Result<Option<Backing>> {
        extent::backing(self.parts(), caller, &handle.node)
    }

    /// Returns whether a listing that a kernel has kept is still right.
    pub fn open_dir(&self, caller: &Caller, id: NodeId) -> Result<bool> {
        let (parts, dir) = (self.parts(), self.node(id)?);
        // The kernel's entries expire with the listing, and reading it again renews them.
        let was_listed = revalidate::is_listed(parts, &dir)?;
        if was_listed || caller.may_wait().is_ok() {
            lookahead::directory_opened(parts, caller, &dir);
        }
        revalidate::listing(parts, caller, &dir)?;
        let mut state = dir.write();
        state.directory_mut().is_unread = true;
        let (version, listed) = (state.version, state.directory_mut().listed as u32);
        let shown = version ^ listed;
        Ok(std::mem::replace(&mut state.kernel_cache.kept, shown) == shown && was_listed)
    }

    /// Passes entries to `each`, with the offset of the next one, until it takes no more. With
    /// `plus`, each one taken but `.` and `..` counts as a reference.
    pub fn read_dir(
        &self,
        caller: &Caller,
        id: NodeId,
        offset: u64,
        plus: bool,
        each: &mut dyn FnMut(&OsStr, &Entry, u64) -> bool,
    ) -> Result<()> {
        const BATCH: usize = 256;
        let (parts, dir) = (self.parts(), self.node(id)?);
        // A listing that is under way goes on from what is known, as long as that is complete.
        let is_complete = parts.names.in_directory(&dir, |_, directory| directory.listed != 0)?;
        // Opening it has just done that; a rewind has not.
        let is_rewind = offset == 0 && !std::mem::take(&mut dir.write().directory_mut().is_unread);
        if !is_complete || is_rewind || (offset == 0 && !parts.settings.trust().ttl.is_zero()) {
            revalidate::listing(parts, caller, &dir)?;
        }
        let parent = parts.names.parent(&dir).unwrap_or_else(|| dir.clone());
        for (position, (name, node)) in (0..FIRST_COOKIE).zip([(".", &dir), ("..", &parent)]) {
            if offset <= position && !each(name.as_ref(), &self.describe(node), position + 1) {
                return Ok(());
            }
        }
        let mut first = offset;
        loop {
            let batch = parts.names.children(&dir, first, BATCH)?;
            for (cookie, name, node) in &batch {
                if plus && Self::count_reference(node).is_err() {
                    continue;
                }
                if !each(name, &self.describe(node), cookie + 1) {
                    self.forget(node.id, plus.into());
                    return Ok(());
                }
            }
            let Some((last, ..)) = batch.get(BATCH - 1) else { return Ok(()) };
            first = last + 1;
        }
    }

    pub fn sync_dir(&self, caller: &Caller, id: NodeId) -> Result<()> {
        let _active = self.begin_change()?;
        namespace::sync(self.parts(), caller, &self.node(id)?)
    }

    /// The origin's space; during an outage, as it was last seen.
    pub fn usage(&self, caller: &Caller) -> Result<Usage> {
        let has_answer = self.parts().usage.lock().is_some();
        revalidate::ask(self.parts(), caller, has_answer, |parts, _| {
            let usage = parts.origin.usage()?;
            *parts.usage.lock() = Some(usage);
            Ok(())
        })?;
        self.parts().usage.lock().ok_or(crate::Error::Offline)
    }

    pub fn xattr(&self, caller: &Caller, id: NodeId, name: &OsStr) -> Result<Vec<u8>> {
        xattrs::get(self.parts(), caller, &self.node(id)?, name)
    }

    pub fn xattr_names(&self, caller: &Caller, id: NodeId) -> Result<Vec<OsString>> {
        let node = self.node(id)?;
        revalidate::node(self.parts(), caller, &node)?;
        xattrs::refresh(self.parts(), caller, &node, false)?;
        let mut names = xattrs::names(&node);
        names.retain(|name| caller.uid() == 0 || !name.as_bytes().starts_with(b"trusted."));
        Ok(names)
    }

    /// Removes the xattr if there is no `value`.
    pub fn set_xattr(
        &self,
        caller: &Caller,
        id: NodeId,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
    ) -> Result<()> {
        let _active = self.begin_change()?;
        xattrs::set(self.parts(), caller, &self.node(id)?, name, value, flags)
    }
}
