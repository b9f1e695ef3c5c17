//! The table of nodes, and the paths between them.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use dashmap::DashMap;
use derive_new::new;
use parking_lot::{Mutex, RwLock};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use rustix::io::Errno;

use super::directory::{Directory, Tick};
use super::headroom::Headroom;
use super::kernel_cache::Kernel;
use super::node::{Inherited, Node, State};
use super::parents::Parents;
use super::pins::PinList;
use super::placement::PlacementQueue;
use super::row_key::RowKey;
use super::unsynced::Unsynced;
use crate::data::{CachedFile, DataCache, Unsaved};
use crate::journal::{Journal, Lag};
use crate::options::Settings;
use crate::types::{Attr, Cookie, Meta, Name, NodeId, Result};

#[derive(Default)]
pub(super) struct Structure {
    pub(super) tracked: FxHashSet<NodeId>,
    /// Finds the other names of a file by its [`Stamp::file_key`].
    pub(super) identities: FxHashMap<u64, NodeId>,
    /// Directories with entries in memory, the next to unload first.
    pub(super) loaded: VecDeque<NodeId>,
    /// Removed directories whose rows are still in the index.
    pub(super) reaped: FxHashSet<NodeId>,
    pub(super) unsynced: Unsynced,
}

#[derive(new)]
pub struct NameCache {
    pub(super) settings: Arc<Settings>,
    pub(super) journal: Arc<Journal>,
    pub(super) data: Arc<DataCache>,
    pub(super) kernel: Option<Arc<dyn Kernel>>,
    pub(super) headroom: Headroom,

    #[new(default)]
    pub(super) nodes: DashMap<NodeId, Arc<RwLock<State>>, FxBuildHasher>,
    /// Taken before any node's lock.
    #[new(default)]
    pub(super) structure: Mutex<Structure>,
    #[new(default)]
    pub(super) unsaved: Unsaved<RowKey>,
    #[new(value = "1.into()")]
    clock: AtomicU64,
    #[new(default)]
    pub(super) looks: Mutex<BTreeSet<Tick>>,
    /// The index durably has what was marked before this round.
    #[new(value = "1.into()")]
    pub(super) saved_before: AtomicU64,
    /// The kernel's references to nodes that are not in memory. Taken after any other lock.
    #[new(default)]
    pub(super) inherited: Mutex<FxHashMap<NodeId, Inherited>>,
    #[new(default)]
    pub(super) parents: Parents,
    /// Taken after any node's lock.
    #[new(default)]
    pub(super) pins: RwLock<PinList>,
    #[new(default)]
    pub(super) placement: PlacementQueue,
    /// What was matched before this must be matched again.
    #[new(default)]
    pub(super) epoch: AtomicU32,
}

impl NameCache {
    /// The node's cached file, made if it has none.
    pub fn content_of(&self, state: &mut State) -> Result<Arc<CachedFile>> {
        if let Some(file) = self.data.get(state.meta.content) {
            return Ok(file);
        }
        let file = self.data.create()?;
        self.data.set_pinned(&file, state.meta.pinned);
        state.meta.content = Some(file.id);
        self.mark(state);
        Ok(file)
    }

    pub fn get(&self, id: NodeId) -> Result<Node> {
        let state = self.nodes.get(&id).ok_or(Errno::STALE)?.clone();
        Ok(Node { id, state })
    }

    /// The same, for a node that another thread may be bringing into memory.
    pub(super) fn get_once_inserted(&self, id: NodeId) -> Result<Node> {
        self.get(id).or_else(|_| {
            drop(self.structure.lock());
            self.get(id)
        })
    }

    pub fn in_memory(&self) -> Vec<Node> {
        self.nodes.iter().map(|entry| Node { id: *entry.key(), state: entry.clone() }).collect()
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn tracked(&self) -> Vec<Node> {
        self.structure.lock().tracked.iter().filter_map(|id| self.get(*id).ok()).collect()
    }

    pub fn tick(&self) -> Tick {
        self.clock.fetch_add(1, Ordering::SeqCst)
    }

    /// Runs `look` on a loaded directory. It must lock no other node.
    pub fn in_directory<T>(
        &self,
        dir: &Node,
        look: impl FnOnce(&State, &Directory<Node>) -> T,
    ) -> Result<T> {
        loop {
            let state = dir.read();
            if !state.meta.is_directory() {
                return Err(Errno::NOTDIR.into());
            }
            if let Some(directory) = state.directory.as_deref().filter(|directory| directory.loaded)
            {
                return Ok(look(&state, directory));
            }
            drop(state);
            self.change().load(dir);
        }
    }

    /// Up to `most` entries, from a cookie on.
    pub fn children(
        &self,
        dir: &Node,
        first: Cookie,
        most: usize,
    ) -> Result<Vec<(Cookie, Name, Node)>> {
        self.in_directory(dir, |_, directory| {
            let entries = directory.starting_at(first).take(most);
            entries.map(|(cookie, name, node)| (cookie, name.clone(), node.clone())).collect()
        })
    }

    /// Has the next checkpoint save a node whose stored part has changed.
    pub fn mark(&self, state: &mut State) {
        if state.marked != self.unsaved.round() {
            self.mark_names(state);
        }
    }

    pub(super) fn mark_names(&self, state: &mut State) {
        state.was_linked |= state.meta.is_linked();
        let own = match state.meta.id {
            NodeId::ROOT => Some(RowKey::Header(NodeId::ROOT)),
            id => state.was_linked.then_some(RowKey::Linked(id)),
        };
        state.marked = self.unsaved.mark(state.meta.names.iter().map(RowKey::of).chain(own));
    }

    /// Like [`NameCache::mark`], for a change that the journal's record of a tracked node must
    /// not lack once new work is logged for it.
    pub fn save(&self, state: &mut State) {
        self.mark(state);
        state.fall_behind(Lag::Behind);
    }

    /// Whether the node has data that the origin lacks.
    pub fn has_unwritten(&self, meta: &Meta) -> bool {
        meta.pending.is_some()
            && self.data.get(meta.content).is_some_and(|file| file.has_unwritten())
    }

    /// Whether write-back has anything to do for the node.
    pub fn has_work(&self, meta: &Meta) -> bool {
        meta.ops() > 0 || meta.unsent().any() || meta.is_being_written() || self.has_unwritten(meta)
    }

    /// Forgets a node's cached data, here and in the kernel, which has the attributes `known`.
    pub fn drop_content(&self, state: &mut State, known: Attr) {
        let content = state.meta.content.take();
        state.meta.racy = false;
        state.version = state.version.wrapping_add(1);
        state.lost = None;
        self.save(state);
        self.data.discard(content);
        self.outdate_pages(state, &known);
    }

    /// Whether a successor would find the node only if the journal tracks it.
    pub(super) fn needs_tracking(&self, state: &State) -> bool {
        self.settings.expects_successor()
            && state.is_referenced()
            && (state.meta.is_orphan() || state.named >= self.saved_before.load(Ordering::SeqCst))
    }

    /// Gives a node that comes into memory the references that it has from an earlier engine.
    pub(super) fn take_up_inherited(&self, state: &mut State) {
        let mut all = self.inherited.lock();
        let Some(own) = all.remove(&state.meta.id) else { return };
        if all.len() < all.capacity() / 8 {
            all.shrink_to_fit();
        }
        (state.lookups, state.openers) = (own.lookups, own.openers);
        state.unsynced = own.unsynced && state.meta.stamp.is_some() && !state.meta.is_orphan();
        state.kernel_cache.assume_kept();
    }

    /// Takes a node out of the table once nothing can reach it.
    pub(super) fn collect(&self, state: &mut State) {
        let is_reachable = state.is_referenced() || state.meta.pending.is_some();
        if state.meta.is_orphan() && !is_reachable && !state.collected {
            state.collected = true;
            self.nodes.remove(&state.meta.id);
        }
    }
}
