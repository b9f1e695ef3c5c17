//! What keeps the tree bounded: directories leave memory, and walks wait for that.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::cache::NameCache;
use super::change::Change;
use super::node::{Node, State};
use crate::threads::POLL;
use crate::types::{Caller, NodeId, Result};

impl NameCache {
    /// Holds back a caller who needs a directory that is not in memory, while nodes come in faster
    /// than the checkpointer saves and unloads them. The wait is short, so that a checkpoint that
    /// takes long slows a walk and stops nobody.
    pub fn wait_for_room(&self, caller: &Caller, dir: &Node) -> Result<()> {
        let is_loaded = || dir.read().directory.as_ref().is_some_and(|directory| directory.loaded);
        if self.headroom.take_warning() {
            self.journal.request_checkpoint();
        }
        if self.headroom.is_spent() && !is_loaded() {
            caller.may_wait()?;
            self.headroom.wait(POLL);
        }
        Ok(())
    }

    /// Unloads directories while memory holds too many nodes. What the kernel still refers to
    /// stays, and the kernel is asked to let go of it for the next time.
    ///
    /// Only the checkpointer may call this, between two checkpoints: during one, rows that are not
    /// written yet pass for saved.
    pub fn shrink(&self) {
        let most = self.headroom.most_nodes();
        if self.len() > most {
            self.unload_down_to(most);
        }
        self.prune_identities();
        self.parents.drop_if_idle();
        self.headroom.renew(self.len());
    }

    fn unload_down_to(&self, most: usize) {
        let (mut asked, mut waiting) = (0, Vec::new());
        // A directory that was used lately is passed over on the first lap.
        let two_laps = self.structure.lock().loaded.len() * 2;
        for _ in 0..two_laps {
            let mut change = self.change();
            let is_enough = self.len().saturating_sub(asked) <= most;
            let Some(id) = change.structure.loaded.pop_front_if(|_| !is_enough) else { break };
            let Ok(dir) = self.get(id) else { continue };
            match change.unload(&dir) {
                Some(0) => change.structure.loaded.push_back(id),
                Some(count) => {
                    asked += count;
                    waiting.push(id);
                }
                None => {}
            }
        }
        let mut structure = self.structure.lock();
        waiting.into_iter().for_each(|id| structure.loaded.push_front(id));
    }

    /// Forgets the identities of nodes that have left memory.
    fn prune_identities(&self) {
        let mut structure = self.structure.lock();
        if structure.identities.len() > self.len() / 2 * 3 + 1024 {
            structure.identities.retain(|identity, id| {
                self.get(*id).is_ok_and(|node| {
                    node.read().meta.stamp.is_some_and(|stamp| stamp.file_key() == *identity)
                })
            });
            structure.identities.shrink_to_fit();
        }
    }
}

impl Change<'_> {
    /// Drops a directory's idle entries. Returns how many more the kernel was asked to forget,
    /// or `None` if the directory has left memory.
    fn unload(&mut self, dir: &Node) -> Option<usize> {
        let (tree, round) = (self.tree, self.tree.unsaved.round());
        let mut own = dir.write();
        let is_tracked = own.meta.pending.is_some();
        let directory = own.directory.as_mut()?;
        let oldest_look = tree.oldest_look();
        directory.purge_busy(oldest_look);
        // The table holds it, and so do we and its parent, if it has one.
        let is_held = Arc::strong_count(&dir.state) > 2 + usize::from(dir.id != NodeId::ROOT);
        let is_used = directory.used.swap(false, Ordering::Relaxed);
        if is_used
            || is_tracked
            || directory.marked >= round
            || !directory.busy.is_empty()
            || is_held
        {
            return Some(0);
        }
        let mut asked = 0;
        directory.loaded = false;
        (directory.absent, directory.spellings) = Default::default();
        directory.entries.retain(|(_, name), child| {
            let mut state = child.write();
            if !may_leave(&state) || state.marked >= round || state.changed > oldest_look {
                return true;
            }
            if state.lookups > 0 {
                // A directory stays: it may be a working directory, or have something mounted on
                // it.
                if !state.meta.is_directory() && tree.kernel.is_some() {
                    tree.tell_kernel(&state, |kernel| kernel.release(child.id, dir.id, name));
                    asked += 1;
                }
                return true;
            }
            if state.meta.names.len() > 1 {
                state.meta.names.retain(|link| link.dir != dir.id || link.name != *name);
                return false;
            }
            state.collected =
                tree.nodes.remove_if(&child.id, |_, state| Arc::strong_count(state) == 2).is_some();
            if state.collected {
                self.structure.unsynced.remember(name, &state);
            }
            !state.collected
        });
        if directory.entries.is_empty() {
            own.directory = None;
            return None;
        }
        Some(asked)
    }
}

/// Whether the index and the origin can tell all that matters of a node, once it is saved.
fn may_leave(state: &State) -> bool {
    let meta = &state.meta;
    let has_hidden_links = state.has_hidden_links && meta.names.len() > 1;
    !state.is_open() && meta.pending.is_none() && state.directory.is_none() && !has_hidden_links
}
