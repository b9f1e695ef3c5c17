//! The kernel's references to nodes, and how they pass from one engine to the next.
//!
//! The next engine is told only ids. It finds each node in the journal or the index, so while a
//! successor is expected, the journal tracks every node in use that the index may lack.

use rustix::io::Errno;

use super::cache::NameCache;
use super::node::{Inherited, Node, State};
use crate::types::{NodeId, Result};

impl NameCache {
    /// Precedes the first node. Each one takes up its share when it comes into memory.
    pub fn inherit(&self, nodes: impl IntoIterator<Item = (NodeId, Inherited)>) {
        self.inherited.lock().extend(nodes);
    }

    /// Counts a reference by the kernel. Fails for a node that has just left the tree.
    pub fn count_reference(&self, node: &Node) -> Result<()> {
        let mut state = node.write();
        if state.collected {
            return Err(Errno::STALE.into());
        }
        state.lookups += 1;
        drop(state);
        self.keep_findable(node);
        Ok(())
    }

    /// Returns references that the kernel held.
    pub fn forget(&self, id: NodeId, count: u64) {
        let mut inherited = self.inherited.lock();
        if let Some(own) = inherited.get_mut(&id) {
            own.lookups = own.lookups.saturating_sub(count);
            if own.lookups == 0 {
                inherited.remove(&id);
            }
            return;
        }
        drop(inherited);
        let Ok(node) = self.get_once_inserted(id) else { return };
        let mut state = node.write();
        state.lookups = state.lookups.saturating_sub(count);
        if state.lookups == 0 {
            state.kernel_cache.forget_pages();
        }
        self.collect(&mut state);
    }

    /// Makes sure that a successor can find a node that is in use.
    pub fn keep_findable(&self, node: &Node) {
        let is_needed = |state: &State| state.meta.pending.is_none() && self.needs_tracking(state);
        if self.settings.expects_successor() && is_needed(&node.read()) {
            self.track_until_saved(node);
        }
    }

    /// Makes sure that a successor knows a directory's new rights. By those it tells which steps of
    /// a path a user has passed by holding something open.
    pub fn keep_rights_known(&self, node: &Node) {
        if self.settings.expects_successor() && node.read().meta.is_directory() {
            self.track_until_saved(node);
        }
    }

    fn track_until_saved(&self, node: &Node) {
        let mut change = self.change();
        change.state(node).named = self.round();
        change.edit(node);
    }

    /// Makes all nodes findable. Returns those that the origin may not have synced.
    pub fn prepare_handover(&self) -> Vec<NodeId> {
        let inherited = self.inherited.lock();
        let mut unsynced: Vec<_> =
            inherited.iter().filter(|(_, own)| own.unsynced).map(|(id, _)| *id).collect();
        drop(inherited);
        for node in self.in_memory() {
            let mut state = node.write();
            unsynced.extend((state.unsynced || state.created).then_some(node.id));
            if state.named == State::SHED && state.is_referenced() {
                // The last checkpoint saves it.
                self.mark_names(&mut state);
            }
            let is_orphan = state.meta.is_orphan();
            drop(state);
            if is_orphan {
                self.keep_findable(&node);
            }
        }
        unsynced
    }
}
