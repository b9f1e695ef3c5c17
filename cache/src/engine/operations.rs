//! The engine's interface for a filesystem: operations on nodes and handles.
//!
//! Each [`Entry`] that [`Engine::lookup`] or a change to names returns counts as one reference,
//! which keeps its id valid until [`Engine::forget`].

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fcache_store::RealDisk;
use rustix::io::Errno;

use super::open::Running;
use super::startup::{Seams, Startup};
use crate::data::Backing;
use crate::fetch::Found;
use crate::files::{Entry, Handle, WriteMode, copy_range};
use crate::names::{Kernel, NameCache, Node};
use crate::options::{Locks, Options};
use crate::origin::Usage;
use crate::threads::Active;
use crate::types::{AttrChange, Caller, NewNode, NodeId, OpenError, Opening, RenameMode, Result};

/// The names that a kernel has been told are missing are not all remembered, so they cannot be
/// recalled when a `ttl` gets shorter.
const LONGEST_ABSENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub enum Lookup {
    Found(Entry),
    Absent { valid_for: Duration },
}

/// A cache in front of one origin.
#[derive(Clone)]
pub struct Engine(pub(super) Arc<Running>);

/// A change to a node, or to a name in it. If its caller does not wait for its end, the kernel
/// takes it to have failed, and must be told.
struct Changing<'a> {
    _active: Active<'a>,
    names: &'a NameCache,
    caller: &'a Caller,
    node: Node,
    name: Option<&'a OsStr>,
}

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        if self.caller.has_left() {
            self.names.announce_late_change(&self.node, self.name);
        }
    }
}

impl Engine {
    /// Opens and recovers the cache that `options` names, for the canonical path `origin`.
    pub fn open(
        origin: &Path,
        options: Options,
        kernel: Option<Arc<dyn Kernel>>,
    ) -> std::result::Result<Self, OpenError> {
        Self::start(origin, options, Startup { kernel, ..Startup::default() })
    }

    /// The same, with all that a mount may add.
    pub fn start(
        origin: &Path,
        options: Options,
        startup: Startup,
    ) -> std::result::Result<Self, OpenError> {
        let seams = Seams { disk: Arc::new(RealDisk), faults: None, limits: Default::default() };
        Self::open_with(origin, options, startup, seams)
    }

    pub(crate) fn open_with(
        origin: &Path,
        options: Options,
        startup: Startup,
        seams: Seams,
    ) -> std::result::Result<Self, OpenError> {
        Running::start(origin, options, startup, seams).map(|running| Self(Arc::new(running)))
    }

    /// Commits and marks a clean stop. Unwritten data stays in the cache.
    pub fn close(&self) -> Result<()> {
        self.0.close()
    }

    pub(super) fn node(&self, id: NodeId) -> Result<Node> {
        self.0.activity.note_use();
        self.0.names.referenced(id)
    }

    /// The node that a caller's request is about. The request then waits no longer than its volume
    /// answers.
    pub(super) fn node_for(&self, caller: &Caller, id: NodeId) -> Result<Node> {
        self.node(id).inspect(|node| caller.set_volume(self.0.names.volume_of(node)))
    }

    pub(super) fn handle_for<'a>(&self, caller: &Caller, handle: &'a Handle) -> &'a Handle {
        self.0.activity.note_use();
        caller.set_volume(self.0.names.volume_of(handle.open_node()));
        handle
    }

    pub(super) fn describe(&self, node: &Node) -> Entry {
        self.0.files.directories.describe(node)
    }

    pub(super) fn begin_change(&self) -> Result<Active<'_>> {
        self.0.activity.begin()
    }

    fn change<'a>(
        &'a self,
        caller: &'a Caller,
        id: NodeId,
        name: Option<&'a OsStr>,
    ) -> Result<Changing<'a>> {
        let (_active, node) = (self.begin_change()?, self.node_for(caller, id)?);
        Ok(Changing { _active, names: &self.0.names, caller, node, name })
    }

    fn change_through<'a>(&'a self, caller: &'a Caller, handle: &Handle) -> Result<Changing<'a>> {
        let node = self.handle_for(caller, handle).open_node().clone();
        Ok(Changing {
            _active: self.begin_change()?,
            names: &self.0.names,
            caller,
            node,
            name: None,
        })
    }

    /// Describes a node in an answer that is sure to reach the kernel.
    fn show(&self, caller: &Caller, node: &Node) -> Entry {
        let entry = self.describe(node);
        node.tell_size(caller, entry.attr.size);
        entry
    }

    /// Shows a node and counts a reference to it.
    fn refer(&self, caller: &Caller, node: &Node) -> Result<Entry> {
        self.0.names.count_reference(node).map(|()| self.show(caller, node))
    }

    /// `.` finds any node that the cache knows by its id alone, and `..` its directory.
    pub fn lookup(&self, caller: &Caller, parent: NodeId, name: &OsStr) -> Result<Lookup> {
        if name == "." || name == ".." {
            return self.lookup_by_id(caller, parent, name == "..").map(Lookup::Found);
        }
        let dir = self.node_for(caller, parent)?;
        self.0.names.wait_for_room(caller, &dir)?;
        loop {
            let (node, is_exact) = match self.0.revalidator.entry(caller, &dir, name)? {
                Found::Exact(node) => (node, true),
                Found::SpelledAs(_, node) => (node, false),
                // A lock could not take this back from the kernel.
                Found::Absent(_) if self.0.settings.service().locks == Locks::Origin => {
                    return Ok(Lookup::Absent { valid_for: Duration::ZERO });
                }
                Found::Absent(valid_for) => {
                    return Ok(Lookup::Absent { valid_for: valid_for.min(LONGEST_ABSENCE) });
                }
            };
            if let Ok(entry) = self.refer(caller, &node) {
                // The kernel would keep this spelling when the name is removed under another.
                let valid_for = if is_exact { entry.valid_for } else { Duration::ZERO };
                return Ok(Lookup::Found(Entry { valid_for, ..entry }));
            }
        }
    }

    fn lookup_by_id(&self, caller: &Caller, id: NodeId, wants_parent: bool) -> Result<Entry> {
        let names = &self.0.names;
        let node = self.node(id).or_else(|_| caller.may_wait().and_then(|()| names.find(id)))?;
        let node = names.parent(&node).filter(|_| wants_parent).unwrap_or(node);
        caller.set_volume(names.volume_of(&node));
        self.0.files.attributes.revalidate(caller, &node)?;
        if node.read().meta.is_orphan() {
            return Err(Errno::STALE.into());
        }
        self.refer(caller, &node)
    }

    pub fn forget(&self, id: NodeId, count: u64) {
        self.0.names.forget(id, count);
    }

    pub fn attr(&self, caller: &Caller, id: NodeId) -> Result<Entry> {
        let node = self.node_for(caller, id)?;
        self.0.files.attributes.revalidate(caller, &node)?;
        Ok(self.describe(&node))
    }

    /// The same, in answer to a kernel. If that is `about_to_read`, its pages are made right.
    pub fn attr_for_kernel(
        &self,
        caller: &Caller,
        id: NodeId,
        about_to_read: bool,
    ) -> Result<Entry> {
        let node = self.node_for(caller, id)?;
        match about_to_read {
            true => self.0.revalidator.node(caller, &node)?,
            false => self.0.files.attributes.revalidate(caller, &node)?,
        }
        let entry = self.describe(&node);
        if node.tell_size(caller, entry.attr.size) && about_to_read {
            self.0.names.drop_stale_pages(caller, &node)?;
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
        let Changing { node, .. } = &self.change(caller, id, None)?;
        self.0.files.attributes.set(caller, node, None, change, clear_setid)?;
        Ok(self.show(caller, node))
    }

    /// The same for an open file, whose size is changed with the rights that it was opened with.
    pub fn set_attr_through(
        &self,
        caller: &Caller,
        handle: &Handle,
        change: AttrChange,
        clear_setid: bool,
    ) -> Result<Entry> {
        let Changing { node, .. } = &self.change_through(caller, handle)?;
        self.0.files.attributes.set(caller, node, Some(handle), change, clear_setid)?;
        Ok(self.show(caller, node))
    }

    pub fn read_link(&self, caller: &Caller, id: NodeId) -> Result<OsString> {
        self.0.revalidator.read_link(caller, &self.node_for(caller, id)?)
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
        let Changing { node: dir, .. } = &self.change(caller, parent, Some(name))?;
        let (node, _) = self.0.files.namespace.make(
            caller,
            dir,
            name,
            &what,
            (mode, umask),
            Opening::WriteOnly,
        )?;
        self.refer(caller, &node)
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
        let (dir, files) = (self.change(caller, parent, Some(name))?, &self.0.files);
        let (node, made) = match files.namespace.make(
            caller,
            &dir.node,
            name,
            &NewNode::FILE,
            (mode, umask),
            if flags & libc::O_ACCMODE == libc::O_WRONLY {
                Opening::WriteOnly
            } else {
                Opening::Write
            },
        ) {
            // The kernel answers this by looking the name up again and opening what it finds, with
            // the permission check that it skips for a new file.
            Err(error) if error.is(Errno::EXIST) && flags & libc::O_EXCL == 0 => {
                return Err(Errno::STALE.into());
            }
            made => made?,
        };
        let handle = files.handles.open_created(caller, &node, made, flags)?;
        Ok((self.refer(caller, &node)?, handle))
    }

    pub fn tmpfile(
        &self,
        caller: &Caller,
        parent: NodeId,
        mode: u16,
        umask: u16,
        flags: i32,
    ) -> Result<(Entry, Handle)> {
        let node =
            self.0.files.namespace.tmpfile(caller, &self.node_for(caller, parent)?, mode, umask)?;
        let handle = self.0.files.handles.open_unnamed(caller, &node, flags)?;
        Ok((self.refer(caller, &node)?, handle))
    }

    pub fn link(&self, caller: &Caller, id: NodeId, parent: NodeId, name: &OsStr) -> Result<Entry> {
        let (file, dir) =
            (self.change(caller, id, None)?, self.change(caller, parent, Some(name))?);
        self.0.files.namespace.link(caller, &file.node, &dir.node, name)?;
        self.refer(caller, &file.node)
    }

    pub fn unlink(&self, caller: &Caller, parent: NodeId, name: &OsStr) -> Result<()> {
        let dir = self.change(caller, parent, Some(name))?;
        self.0.files.namespace.remove(caller, &dir.node, name, false)
    }

    pub fn remove_dir(&self, caller: &Caller, parent: NodeId, name: &OsStr) -> Result<()> {
        let dir = self.change(caller, parent, Some(name))?;
        self.0.files.namespace.remove(caller, &dir.node, name, true)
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
        let to = self.change(caller, new_parent, Some(new_name))?;
        let from = self.change(caller, parent, Some(name))?;
        self.0.files.namespace.rename(caller, (&from.node, name), (&to.node, new_name), mode)
    }

    /// `O_TRUNC` is left to [`Engine::set_attr`].
    pub fn open_file(&self, caller: &Caller, id: NodeId, flags: i32) -> Result<Handle> {
        self.0.files.handles.open(caller, &self.node_for(caller, id)?, flags)
    }

    /// Short only at the end of the file.
    pub fn read(
        &self,
        caller: &Caller,
        handle: &Handle,
        offset: u64,
        buf: &mut [u8],
    ) -> Result<usize> {
        self.0.files.reads.read(caller, self.handle_for(caller, handle), offset, buf)
    }

    pub fn write(
        &self,
        caller: &Caller,
        handle: &Handle,
        offset: u64,
        data: &[u8],
        how: WriteMode,
    ) -> Result<()> {
        let _changing = self.change_through(caller, handle)?;
        self.0.files.writes.write(caller, handle, offset, data, how)
    }

    /// Whether a kernel may have taken `offset` for the end of a file. If not, a write there is no
    /// append, whatever the flags of its handle say.
    pub fn may_end_at(&self, handle: &Handle, offset: u64) -> bool {
        handle.open_node().may_end_at(offset)
    }

    /// For each close of a descriptor.
    pub fn flush(&self, caller: &Caller, handle: &Handle) -> Result<()> {
        self.0.files.writes.flush(caller, self.handle_for(caller, handle))
    }

    pub fn sync(&self, caller: &Caller, handle: &Handle) -> Result<()> {
        let _active = self.begin_change()?;
        self.0.files.writes.sync(caller, self.handle_for(caller, handle))
    }

    /// Must be repeated with a caller that can wait if it gives [`crate::Error::WouldWait`].
    pub fn release(&self, caller: &Caller, handle: &Handle) -> Result<()> {
        self.0.files.handles.release(caller, self.handle_for(caller, handle))
    }

    pub fn allocate(
        &self,
        caller: &Caller,
        handle: &Handle,
        offset: u64,
        len: u64,
        mode: i32,
    ) -> Result<()> {
        let _changing = self.change_through(caller, handle)?;
        self.0.files.writes.allocate(caller, handle, offset, len, mode)
    }

    /// The next hole, or the next data, at or after `offset`.
    pub fn seek(&self, caller: &Caller, handle: &Handle, offset: u64, hole: bool) -> Result<u64> {
        self.0.files.reads.seek(caller, self.handle_for(caller, handle), offset, hole)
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
        let _changing = self.change_through(caller, to)?;
        copy_range(
            &self.0.files.reads,
            &self.0.files.writes,
            caller,
            (from, offset),
            (to, to_offset),
            len,
        )
    }

    /// The data file of a handle's file, if that is wholly cached and has been verified.
    pub fn backing(&self, caller: &Caller, handle: &Handle) -> Result<Option<Backing>> {
        self.0.files.reads.backing(caller, self.handle_for(caller, handle).open_node())
    }

    /// Passes all of a new handle's file to `store`, if it is worth putting into a kernel's pages
    /// before the open returns. The file cannot change until `store` has. If the kernel has pages
    /// of the file already, the open counts towards its temperature.
    pub fn preload(&self, caller: &Caller, handle: &Handle, store: impl FnOnce(&[u8])) {
        self.0.files.reads.preload(caller, self.handle_for(caller, handle), store);
    }

    /// Has the kernel look a file up again, under each of its names.
    pub fn recall(&self, id: NodeId) {
        self.node(id).iter().for_each(|node| self.0.names.recall(&node.read()));
    }

    /// Returns whether a listing that a kernel has kept is still right.
    pub fn open_dir(&self, caller: &Caller, id: NodeId) -> Result<bool> {
        self.0.files.directories.open_dir(caller, id)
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
        self.0.files.directories.read_dir(caller, id, offset, plus, each)
    }

    /// The origin's space, less what is on its way there. During an outage, as it was last seen.
    pub fn usage(&self, caller: &Caller) -> Result<Usage> {
        self.usage_at(caller, NodeId::ROOT)
    }

    /// The same for the filesystem beneath the origin that holds a node.
    pub fn usage_at(&self, caller: &Caller, id: NodeId) -> Result<Usage> {
        self.0.revalidator.usage(caller, &self.node_for(caller, id)?)
    }

    pub fn xattr_names(&self, caller: &Caller, id: NodeId) -> Result<Vec<OsString>> {
        self.0.files.attributes.xattr_names(caller, &self.node_for(caller, id)?)
    }

    pub fn sync_dir(&self, caller: &Caller, id: NodeId) -> Result<()> {
        let _active = self.begin_change()?;
        self.0.files.namespace.sync(caller, &self.node_for(caller, id)?)
    }

    pub fn xattr(&self, caller: &Caller, id: NodeId, name: &OsStr) -> Result<Vec<u8>> {
        self.0.files.attributes.xattr(caller, &self.node_for(caller, id)?, name)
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
        let changing = self.change(caller, id, None)?;
        self.0.files.attributes.set_xattr(caller, &changing.node, name, value, flags)
    }
}
