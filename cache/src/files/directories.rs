//! Showing nodes and listings, with how long they may be believed.

use std::ffi::OsStr;
use std::sync::Arc;
use std::time::Duration;

use derive_new::new;

use crate::fetch::{Lookahead, Revalidator};
use crate::names::{NameCache, Node};
use crate::types::{Attr, Caller, FIRST_COOKIE, NodeId, Result};

/// A node as the mount shows it.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub id: NodeId,
    pub attr: Attr,
    /// How long this may be believed without asking again.
    pub valid_for: Duration,
}

#[derive(new)]
pub struct Directories {
    names: Arc<NameCache>,
    revalidator: Arc<Revalidator>,
    lookahead: Arc<Lookahead>,
}

impl Directories {
    pub fn describe(&self, node: &Node) -> Entry {
        let (trust, state) = (self.names.trust_in(node), node.read());
        // The times of a burst are not known yet, so a program that wants them must ask.
        let valid_for = state.validity(&trust).filter(|_| !state.is_in_burst).unwrap_or_default();
        Entry {
            id: node.id,
            attr: state.meta.attr,
            valid_for: state.kernel_cache.lease(trust.now, valid_for),
        }
    }

    /// Returns whether a listing that a kernel has kept is still right.
    pub fn open_dir(&self, caller: &Caller, id: NodeId) -> Result<bool> {
        let dir = self.names.referenced(id)?;
        self.names.wait_for_room(caller, &dir)?;
        // The kernel's entries expire with the listing, and reading it again renews them.
        let was_listed = self.revalidator.is_listed(&dir)?;
        if was_listed || caller.may_wait().is_ok() {
            self.lookahead.directory_opened(caller, &dir);
        }
        self.revalidator.listing(caller, &dir)?;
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
        let dir = self.names.referenced(id)?;
        // A listing that is under way goes on from what is known, as long as that is complete.
        let is_complete = self.names.in_directory(&dir, |_, directory| directory.listed != 0)?;
        // Opening it has just done that; a rewind has not.
        let is_rewind = offset == 0 && !std::mem::take(&mut dir.write().directory_mut().is_unread);
        if !is_complete || is_rewind || (offset == 0 && !self.names.trust_in(&dir).ttl.is_zero()) {
            self.revalidator.listing(caller, &dir)?;
        }
        let parent = self.names.parent(&dir).unwrap_or_else(|| dir.clone());
        for (position, (name, node)) in (0..FIRST_COOKIE).zip([(".", &dir), ("..", &parent)]) {
            if offset <= position && !each(name.as_ref(), &self.describe(node), position + 1) {
                return Ok(());
            }
        }
        let mut first = offset;
        loop {
            let batch = self.names.children(&dir, first, BATCH)?;
            for (cookie, name, node) in &batch {
                if plus && self.names.count_reference(node).is_err() {
                    continue;
                }
                if !each(name, &self.describe(node), cookie + 1) {
                    self.names.forget(node.id, plus.into());
                    return Ok(());
                }
            }
            let Some((last, ..)) = batch.get(BATCH - 1) else { return Ok(()) };
            first = last + 1;
        }
    }
}
