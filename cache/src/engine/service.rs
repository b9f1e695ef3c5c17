//! The engine's interface for a mount that outlives its daemon, or shares its origin's locks.

use std::ffi::OsStr;
use std::ops::Range;
use std::sync::Arc;

use super::operations::Engine;
use crate::files::Handle;
use crate::options::ServiceOptions;
use crate::origin::Usage;
use crate::resolver::Custodian;
use crate::types::{Caller, FileLock, LockKind, LockOwner, NodeId, Result};

impl Engine {
    pub fn service_options(&self) -> ServiceOptions {
        let rules = self.0.settings.rules().source().map(|(file, _)| file.into());
        ServiceOptions { rules, ..self.0.settings.service().clone() }
    }

    /// The inherited handles, by their keys, for the first who asks. One whose file is lost is
    /// missing.
    pub fn take_handles(&self) -> Vec<(u64, Handle)> {
        std::mem::take(&mut self.0.resumed.lock())
    }

    /// Gives `custodian` the descriptors that the next engine will need, now and from now on.
    pub fn appoint(&self, custodian: Arc<dyn Custodian>) {
        self.0.resolver.descriptors().custody().appoint(custodian);
    }

    /// Precedes [`Engine::close`] if the mount stays, with no call under way. The result is for
    /// [`crate::Inheritance::unsynced`].
    pub fn hand_over(&self) -> Vec<NodeId> {
        self.0.settings.begin_handover();
        self.0.names.prepare_handover()
    }

    /// [`Engine::usage_at`] as the origin last reported it.
    pub fn last_usage(&self, id: NodeId) -> Result<Usage> {
        Ok(self.0.revalidator.last_usage(&self.node(id)?))
    }

    /// Whether the cache's disk has failed.
    pub fn is_bypassed(&self) -> bool {
        self.0.journal.is_bypassed()
    }

    /// The node that the cache has under a name, however long ago the origin said so.
    pub fn cached_entry(&self, parent: NodeId, name: &OsStr) -> Option<NodeId> {
        let dir = self.node(parent).ok()?;
        self.0
            .names
            .in_directory(&dir, |_, directory| directory.get(name).map(|node| node.id))
            .ok()?
    }

    /// Takes, changes or releases a lock on the origin. Gives `EAGAIN` if another is in the way.
    pub fn set_lock(&self, caller: &Caller, handle: &Handle, lock: &FileLock) -> Result<()> {
        self.0.files.locks.set(caller, self.handle_for(caller, handle), lock)
    }

    /// The kind and the range of a lock that stands in the way of this one.
    pub fn lock_in_way(
        &self,
        caller: &Caller,
        handle: &Handle,
        lock: &FileLock,
    ) -> Result<Option<(LockKind, Range<u64>)>> {
        self.0.files.locks.in_way(caller, self.handle_for(caller, handle), lock)
    }

    /// Whether anyone on this machine may hold a lock on a handle's file.
    pub fn has_locks(&self, handle: &Handle) -> bool {
        self.0.files.locks.has_any(handle.open_node())
    }

    /// Releases the locks on a handle's file that `is_closing` picks, by their owner and by their
    /// [`FileLock::handle`].
    pub fn release_locks(
        &self,
        caller: &Caller,
        handle: &Handle,
        is_closing: impl Fn(LockOwner, u64) -> bool,
    ) -> Result<()> {
        self.0.files.locks.release(caller, self.handle_for(caller, handle), is_closing)
    }
}
