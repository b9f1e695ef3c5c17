//! Asking the origin whether it lets a user change a node, before such a change is deferred.
//!
//! Owners and modes do not tell of root squash, read-only exports and snapshots, or a server's own
//! flags and ACLs. One answer holds until someone else changes the node.

use std::sync::Arc;

use rustix::io::Errno;

use super::revalidate::Revalidator;
use crate::names::Node;
use crate::types::{Caller, Credentials, Error, LockKey, LockMode, NodeId, Opening, Result};

/// What the origin answers to a change that it will not have, besides a denial.
const REFUSALS: [Errno; 3] = [Errno::ROFS, Errno::TXTBSY, Errno::OPNOTSUPP];

impl Revalidator {
    /// False if the origin refuses `who` to write to a file, or to change a directory's names. If
    /// it cannot say, the rights that the mount shows must do.
    pub fn is_writable(
        self: &Arc<Self>,
        caller: &Caller,
        who: &Credentials,
        node: &Node,
    ) -> Result<bool> {
        let state = node.read();
        let (meta, is_user) = (&state.meta, |other: &Credentials| other.uid == who.uid);
        let cannot_say = meta.stamp.is_none()
            || meta.origin_names().is_empty() && node.id != NodeId::ROOT
            || meta.has_pending_rights();
        if cannot_say || state.writable_by.contains(&who.uid) || meta.writers().iter().any(is_user)
        {
            return Ok(true);
        }
        drop(state);
        let (node, who) = (node.clone(), who.clone());
        match self.ask(caller, true, move |own, caller| own.check_writable(caller, &who, &node)) {
            Err(error @ (Error::WouldWait | Error::Abandoned)) => Err(error),
            Err(error) => Ok(!(error.is_denial() || REFUSALS.iter().any(|errno| error.is(*errno)))),
            Ok(()) => Ok(true),
        }
    }

    fn check_writable(&self, caller: &Caller, who: &Credentials, node: &Node) -> Result<()> {
        let is_directory = node.read().meta.is_directory();
        self.with_shown_rights(caller, who, node, || {
            if is_directory {
                return self.resolver.at_path(caller, who, node, |path| {
                    Ok(self.origin.check_directory(path, who)?)
                });
            }
            let _guard = self.origin.lock(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
            let mut look = self.start(node);
            let opened = self.resolver.open_checked(caller, node, Opening::Write, who)?;
            // A write to a version that is gone would only become a conflict.
            look.saw_node(node, &opened.file.stamp(true)?);
            Ok(())
        })?;
        node.write().writable_by.push(who.uid);
        Ok(())
    }
}
