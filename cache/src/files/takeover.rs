//! Taking over the open files of an earlier engine.

use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::handle::{Handle, Handles};
use super::locks::Locks;
use crate::names::{NameCache, Node};
use crate::origin::Origin;
use crate::resolver::{Descriptor, Label, Purpose, Resolver};
use crate::types::{Caller, NodeId, Opener};

pub struct Takeover<'a> {
    pub names: &'a NameCache,
    pub origin: &'a Origin,
    pub resolver: &'a Resolver,
    pub handles: &'a Handles,
    pub locks: &'a Locks,
}

impl Takeover<'_> {
    /// Handles for the `openers`, which their nodes have inherited.
    pub fn handles(&self, openers: Vec<(u64, NodeId, Arc<Opener>)>) -> Vec<(u64, Handle)> {
        let resume = |(key, id, opener)| {
            let node = self.names.referenced(id).ok()?;
            let handle = self.handles.resume(&node, opener);
            if is_partial_copy(&node) {
                // Only the earlier engine knew which ranges the handle must not read as zeros.
                let _ = self.handles.release(&Caller::daemon(), &handle);
                return None;
            }
            // That engine may have had a notice queued.
            self.names.announce_change(&mut node.write());
            Some((key, handle))
        };
        openers.into_iter().filter_map(resume).collect()
    }

    /// Puts a descriptor back to its use, or closes it.
    pub fn adopt(&self, label: &[u8], file: OwnedFd) -> Option<()> {
        let Label { node, provenance, purpose } = Label::parse(label)?;
        let file = self.origin.adopt(file, provenance).ok()?;
        let node = self.names.get(node).ok()?;
        let descriptor = Descriptor::new(&node, file);
        match purpose {
            Purpose::Kept => self.resolver.descriptors().keep(&node, descriptor),
            Purpose::Locks { .. } if !node.read().is_open() => {}
            Purpose::Locks { owner, handle, held } => {
                self.locks.adopt(&node, descriptor, owner, handle, held)
            }
        }
        self.resolver.close_if_unused(&node);
        Some(())
    }
}

fn is_partial_copy(node: &Node) -> bool {
    node.read().meta.names.iter().any(|link| {
        link.name.as_bytes().ends_with(b".partial")
            && link.name.to_string_lossy().contains(".fcache-conflict-")
    })
}
