//! Open files.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use derive_new::new;
use fcache_policy::Streams;
use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::thread::CapabilitySet;

use crate::data::DataCache;
use crate::fetch::{Readahead, Revalidator};
use crate::names::{NameCache, Node};
use crate::options::{Locks, Settings};
use crate::origin::{Origin, OriginFile};
use crate::pending::{Needs, PendingChanges};
use crate::resolver::{Closing, Descriptor, Resolver};
use crate::types::{Caller, Error, LockKey, LockMode, MAY_READ, MAY_WRITE, NodeId, Opener, Result};
use crate::writeback::{Direct, DirectFile};

/// One opening of a file. It must be given to [`crate::Engine::release`].
pub struct Handle {
    pub(super) node: Node,
    /// Also has the opener. Writes from a mapping come with no caller.
    pub(super) file: DirectFile,
    pub(super) streams: Mutex<Streams>,
    pub(super) readahead: Mutex<Readahead>,
    pub(super) has_read: AtomicBool,
    released: AtomicBool,
    /// Set between a release that could not wait and its repetition.
    closing: Mutex<Option<Closing>>,
    /// The epoch at which the kernel dropped the file's pages for this opening, if it did.
    pub(super) drops_pages: Option<u32>,
    wants_flush: bool,
}

impl Handle {
    pub fn node(&self) -> NodeId {
        self.node.id
    }

    /// Whether pages that a kernel kept from earlier openings are still right.
    pub fn keeps_pages(&self) -> bool {
        self.drops_pages.is_none()
    }

    /// Whether [`crate::Engine::flush`] must be called at each close. If not, a write that goes
    /// to the origin after all gets the error that a close would.
    pub fn wants_flush(&self) -> bool {
        self.wants_flush
    }

    /// What a later engine needs to take it over; see [`crate::Inheritance::handles`].
    pub fn save(&self) -> Vec<u8> {
        self.file.opener().save()
    }

    pub(crate) fn open_node(&self) -> &Node {
        &self.node
    }
}

#[derive(new)]
#[allow(clippy::too_many_arguments)]
pub struct Handles {
    settings: Arc<Settings>,
    data: Arc<DataCache>,
    names: Arc<NameCache>,
    origin: Arc<Origin>,
    resolver: Arc<Resolver>,
    pending: Arc<PendingChanges>,
    revalidator: Arc<Revalidator>,
    direct: Arc<Direct>,
}

impl Handles {
    /// `None` while the file is being removed, and once nothing is left of it to open, unless it
    /// `is_new`.
    fn add(&self, caller: &Caller, node: &Node, flags: i32, is_new: bool) -> Option<Handle> {
        let (opener, mut state) = (Opener::new(caller, flags), node.write());
        if !is_new && (state.leaving || (state.meta.is_orphan() && !state.is_open())) {
            return None;
        }
        state.openers.push(opener.clone());
        let (drops_pages, size, content) =
            (state.kernel_cache.epoch_to_open_at(), state.meta.attr.size, state.meta.content);
        drop(state);
        // The process may change its identity, or end, before the handle reaches the origin.
        if opener.can_write()
            || (size > 0 && !self.data.get(content).is_some_and(|file| file.holds(0..size)))
        {
            opener.credentials();
        }
        self.names.keep_findable(node);
        Some(Handle { drops_pages, ..self.resume(node, opener) })
    }

    /// A handle for one of the node's openers.
    pub fn resume(&self, node: &Node, opener: Arc<Opener>) -> Handle {
        // A close is also when the kernel sends what was written to a mapping.
        let has_writes =
            opener.can_write() && !(opener.is_write_only() && self.names.is_writeback(node));
        Handle {
            node: node.clone(),
            wants_flush: has_writes || self.settings.service().locks == Locks::Origin,
            file: DirectFile::new(opener),
            streams: Mutex::default(),
            readahead: Mutex::default(),
            has_read: false.into(),
            released: false.into(),
            closing: Mutex::default(),
            drops_pages: None,
        }
    }

    /// A handle on a file that was just created, with its descriptor if the origin did that.
    pub fn open_created(
        &self,
        caller: &Caller,
        node: &Node,
        made: Option<OriginFile>,
        flags: i32,
    ) -> Result<Handle> {
        let handle = self.add(caller, node, flags, false).ok_or(Errno::STALE)?;
        node.write().writable_by.push(caller.uid());
        let Some(descriptor) = made.map(|file| Descriptor::new(node, file)) else {
            return Ok(handle);
        };
        if !node.read().meta.permits(descriptor.file.opener(), MAY_READ | MAY_WRITE) {
            self.resolver.descriptors().keep(node, descriptor.clone());
        }
        if self.names.is_writeback(node) {
            // It is closed with the handle, when nobody waits for that.
            self.resolver.descriptors().remember(node, descriptor);
        } else {
            self.direct.attach(node, &handle.file, descriptor);
        }
        Ok(handle)
    }

    /// A handle on a file that has never had a name.
    pub fn open_unnamed(&self, caller: &Caller, node: &Node, flags: i32) -> Result<Handle> {
        Ok(self.add(caller, node, flags, true).ok_or(Errno::STALE)?)
    }

    pub fn open(&self, caller: &Caller, node: &Node, flags: i32) -> Result<Handle> {
        let writes = flags & libc::O_ACCMODE != libc::O_RDONLY;
        if writes && self.origin.is_read_only(caller.volume()) {
            return Err(Errno::ROFS.into());
        }
        if writes && !self.names.is_writeback(node) {
            self.origin.may_ask(caller)?;
        }
        // Other machines make and remove the files that a lock stands for, such as a journal.
        let is_beside_lock = self.settings.service().locks == Locks::Origin
            && self.names.parent(node).is_some_and(|dir| dir.read().locked_files > 0)
            && !self.names.has_work(&node.read().meta);
        if is_beside_lock {
            caller.may_wait()?;
        }
        self.revalidator.node(caller, node)?;
        if writes {
            self.doubt_privilege(caller, node)?;
        }
        let overrides_mode = overrides_mode(caller, node, writes);
        if overrides_mode {
            caller.may_wait()?;
        }
        // Unless its writes can be deferred, the origin decides now whether the file may be
        // written.
        let opens_origin = writes
            && !(self.names.is_writeback(node)
                && self.revalidator.is_writable(caller, caller.credentials(), node)?);
        let mut handle = loop {
            if let Some(handle) = self.add(caller, node, flags, false) {
                break handle;
            }
            let state = node.read();
            if state.meta.is_orphan() && !state.leaving {
                // The kernel answers this by looking the name up again.
                return Err(Errno::STALE.into());
            }
            drop(state);
            drop(self.origin.lock(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?);
        };
        if overrides_mode {
            self.resolver.keep_for_owner(caller, node, handle.file.opener());
        }
        let is_remote = || !self.origin.traits(caller.volume()).local;
        if is_beside_lock || (self.names.trust_in(node).ttl.is_zero() && is_remote()) {
            match self.revalidator.by_opening(caller, handle.file.opener(), node) {
                Err(error) if error.is_absence() || error.is(Errno::STALE) => {
                    return Err(self.refuse(&handle, error));
                }
                // Another failure leaves the node as the check above found it.
                _ => {}
            }
            handle.drops_pages = node.read().kernel_cache.epoch_to_open_at();
        }
        let open = || self.direct.open(caller, node, &handle.file);
        let is_on_origin = node.read().meta.stamp.is_some();
        if opens_origin
            && is_on_origin
            && let Err(error) = self.revalidator.with_shown_rights(
                caller,
                handle.file.opener().credentials(),
                node,
                open,
            )
        {
            return Err(self.refuse(&handle, error));
        }
        Ok(handle)
    }

    /// Takes back a handle that the origin's `error` stands against.
    fn refuse(&self, handle: &Handle, error: Error) -> Error {
        // Only a caller that cannot wait could fail at this.
        let _ = self.release(&Caller::daemon(), handle);
        let meta = &mut handle.node.write().meta;
        meta.expired = true;
        if error.is_absence() || meta.is_orphan() { Errno::STALE.into() } else { error }
    }

    /// A server may not honour a capability, and must then be asked, about the mode that is shown.
    fn doubt_privilege(&self, caller: &Caller, node: &Node) -> Result<()> {
        let (who, state) = (caller.credentials(), node.read());
        let needs_privilege =
            !state.meta.permits(&who.without(CapabilitySet::DAC_OVERRIDE), MAY_WRITE);
        let is_ahead = state.meta.stamp.is_none() || state.meta.has_pending_rights();
        drop(state);
        if !needs_privilege || self.origin.traits(caller.volume()).local {
            return Ok(());
        }
        node.write().writable_by.retain(|uid| *uid != who.uid);
        if is_ahead { self.pending.flush(caller, &[node.id], Needs::Everything) } else { Ok(()) }
    }

    pub fn release(&self, caller: &Caller, handle: &Handle) -> Result<()> {
        let (node, begun) = (&handle.node, handle.closing.lock().take());
        let has_descriptors = || handle.file.is_open() || self.resolver.descriptors().has(node);
        let closing = begun.or_else(|| has_descriptors().then(|| self.resolver.closes().begin()));
        if !handle.released.swap(true, Ordering::SeqCst) {
            let unwanted = handle.readahead.lock().stop();
            unwanted.cancel(&self.data);
            let mut state = node.write();
            state.openers.retain(|opener| !Arc::ptr_eq(opener, handle.file.opener()));
            let (is_last, is_orphan) = (!state.is_open(), state.meta.is_orphan());
            if is_last {
                (state.openers, state.lost) = Default::default();
                state.kernel_cache.close();
            }
            drop(state);
            if is_last && is_orphan {
                self.pending.reap(node);
            }
        }
        let closes_shared = !node.read().is_open() && self.resolver.descriptors().has(node);
        if closes_shared || handle.file.is_open() {
            if let Err(error) = caller.may_wait() {
                *handle.closing.lock() = closing;
                return Err(error);
            }
            self.direct.close(node, &handle.file);
            self.resolver.close_if_unused(node);
        }
        Ok(())
    }
}

/// The NFS server lets an owner open a file whatever its mode, since the client may have had it open
/// from before.
fn overrides_mode(caller: &Caller, node: &Node, writes: bool) -> bool {
    let (attr, needed) = (node.read().meta.attr, if writes { MAY_WRITE } else { MAY_READ });
    attr.uid == caller.uid() && (attr.mode >> 6) & needed == 0 && caller.is_nfs_server()
}
