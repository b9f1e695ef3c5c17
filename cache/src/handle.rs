//! Open files.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use fcache_policy::Streams;
use parking_lot::Mutex;
use rustix::io::Errno;

use crate::descriptors::{self, Descriptor};
use crate::names::{Node, State};
use crate::parts::Parts;
use crate::types::{Caller, Credentials, LockKey, LockMode, NodeId, Result};
use crate::{namespace, revalidate};

/// One opening of a file. It must be given to [`crate::Engine::release`].
pub struct Handle {
    pub(crate) node: Node,
    /// The opener, if the handle can write. Writes from a mapping come with no caller.
    pub(crate) writer: Option<Credentials>,
    /// For writes that go straight to the origin. It is this handle's own, so that what the
    /// origin reports at close reaches the one who wrote.
    pub(crate) descriptor: Mutex<Option<Descriptor>>,
    pub(crate) unflushed: AtomicBool,
    pub(crate) streams: Mutex<Streams>,
    /// Where the last prefetch ended.
    pub(crate) ahead: AtomicU64,
    pub(crate) has_read: AtomicBool,
    released: AtomicBool,
    /// The epoch at which the kernel dropped the file's pages for this opening, if it did.
    pub(crate) drops_pages: Option<u32>,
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

    /// `None` while the file is being removed, and once nothing is left of it to open.
    pub(crate) fn if_present(
        parts: &Parts,
        caller: &Caller,
        node: &Node,
        flags: i32,
    ) -> Option<Self> {
        let mut state = node.write();
        let is_gone = state.leaving || (state.meta.is_orphan() && state.handles == 0);
        (!is_gone).then(|| Self::new(parts, caller, node, &mut state, flags))
    }

    pub(crate) fn new(
        parts: &Parts,
        caller: &Caller,
        node: &Node,
        state: &mut State,
        flags: i32,
    ) -> Self {
        let writer = can_write(flags).then(|| caller.credentials().clone());
        state.handles += 1;
        state.writers += u32::from(writer.is_some());
        Self {
            node: node.clone(),
            writer,
            descriptor: Mutex::default(),
            unflushed: false.into(),
            streams: Mutex::default(),
            ahead: 0.into(),
            has_read: false.into(),
            released: false.into(),
            drops_pages: state.kernel_cache.epoch_to_open_at(),
            wants_flush: match flags & libc::O_ACCMODE {
                libc::O_RDONLY => false,
                libc::O_WRONLY => !parts.settings.is_writeback(),
                // A close is also when the kernel sends what was written to a mapping.
                _ => true,
            },
        }
    }

    /// Keeps a descriptor for this handle's writes, and lends it to the node's misses.
    pub(crate) fn keep(&self, parts: &Parts, descriptor: Descriptor) {
        if descriptor.file.can_read() {
            parts.descriptors.keep(&self.node, descriptor.clone());
        }
        let _replaced = self.descriptor.lock().replace(descriptor);
    }
}

fn can_write(flags: i32) -> bool {
    flags & libc::O_ACCMODE != libc::O_RDONLY
}

pub fn open(parts: &Arc<Parts>, caller: &Caller, node: &Node, flags: i32) -> Result<Handle> {
    if can_write(flags) {
        namespace::check_writable(parts)?;
    }
    // Outside writeback the origin decides now whether the file may be written.
    let opens_origin = can_write(flags) && !parts.settings.is_writeback();
    if opens_origin {
        parts.may_ask(caller)?;
    }
    revalidate::node(parts, caller, node)?;
    let gate = [(LockKey::Node(node.id), LockMode::Shared)];
    let mut handle = loop {
        if let Some(handle) = Handle::if_present(parts, caller, node, flags) {
            break handle;
        }
        let state = node.read();
        if state.meta.is_orphan() && !state.leaving {
            // The kernel answers this by looking the name up again.
            return Err(Errno::STALE.into());
        }
        drop(state);
        drop(parts.enter(caller, &gate)?);
    };
    if parts.settings.trust().ttl.is_zero() && !parts.origin.traits().local {
        // A failure leaves the node as the check above found it.
        let _ = revalidate::by_opening(parts, caller, node);
        handle.drops_pages = node.read().kernel_cache.epoch_to_open_at();
    }
    let is_on_origin = node.read().meta.stamp.is_some();
    if opens_origin && is_on_origin {
        let opened = parts.enter(caller, &gate).and_then(|_guard| {
            descriptors::for_writing(parts, caller, node, handle.writer.as_ref())
        });
        match opened {
            Ok(descriptor) => handle.keep(parts, descriptor),
            Err(error) => {
                release(parts, &Caller::daemon(), &handle)?;
                let meta = &mut node.write().meta;
                meta.expired = true;
                let is_gone = error.is_absence() || meta.is_orphan();
                return Err(if is_gone { Errno::STALE.into() } else { error });
            }
        }
    }
    Ok(handle)
}

pub fn release(parts: &Parts, caller: &Caller, handle: &Handle) -> Result<()> {
    let node = &handle.node;
    if !handle.released.swap(true, Ordering::SeqCst) {
        let mut state = node.write();
        state.handles -= 1;
        state.writers -= u32::from(handle.writer.is_some());
        let (is_last, is_orphan) = (state.handles == 0, state.meta.is_orphan());
        if is_last {
            state.lost = None;
            state.kernel_cache.close();
        }
        drop(state);
        if is_last && is_orphan {
            namespace::reap(parts, &mut parts.names.change(), node);
        }
    }
    let closes_shared = node.read().handles == 0 && parts.descriptors.has(node);
    if closes_shared || handle.descriptor.lock().is_some() {
        caller.may_wait()?;
        let _closed = handle.descriptor.lock().take();
        descriptors::close_if_unused(parts, node);
    }
    Ok(())
}
