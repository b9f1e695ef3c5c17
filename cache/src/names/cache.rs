//! The table of nodes, and the paths between them.

use std::borrow::Cow;
use std::collections::{BTreeSet, VecDeque};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dashmap::DashMap;
use parking_lot::{Mutex, RwLock};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use rustix::io::Errno;

use super::directory::{Directory, Tick};
use super::kernel_cache::Kernel;
use super::node::{Node, State};
use super::row_key::RowKey;
use crate::data::{DataCache, Unsaved};
use crate::journal::{Journal, Record};
use crate::types::{Attr, Cookie, Error, Link, Meta, Name, NodeId, Result};

/// No real path is this deep, but a walk that races with renames could go on for ever.
const MOST_DEPTH: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Structure {
    pub(super) tracked: FxHashSet<NodeId>,
    /// Finds the other names of a file by its identity on the origin.
    pub(super) identities: FxHashMap<u64, NodeId>,
    /// Directories with entries in memory, the next to unload first.
    pub(super) loaded: VecDeque<NodeId>,
    /// Removed directories whose rows are still in the index.
    pub(super) reaped: FxHashSet<NodeId>,
}

pub struct NameCache {
    pub(super) journal: Arc<Journal>,
    pub(super) data: Arc<DataCache>,
    pub(super) kernel: Option<Arc<dyn Kernel>>,
    pub(super) stable_identity: bool,
    pub(super) nodes: DashMap<NodeId, Arc<RwLock<State>>, FxBuildHasher>,
    /// Taken before any node's lock.
    pub(super) structure: Mutex<Structure>,
    pub(super) unsaved: Unsaved<RowKey>,
    pub(super) clock: AtomicU64,
    pub(super) looks: Mutex<BTreeSet<Tick>>,
}

impl NameCache {
    /// A tree with nothing in it; [`NameCache::graft`] adds the root.
    pub fn new(
        journal: Arc<Journal>,
        data: Arc<DataCache>,
        kernel: Option<Arc<dyn Kernel>>,
        stable_identity: bool,
    ) -> Self {
        Self {
            journal,
            data,
            kernel,
            stable_identity,
            nodes: DashMap::default(),
            structure: Mutex::default(),
            unsaved: Unsaved::default(),
            clock: 1.into(),
            looks: Mutex::default(),
        }
    }

    pub fn get(&self, id: NodeId) -> Result<Node> {
        let state = self.nodes.get(&id).ok_or(Errno::STALE)?.clone();
        Ok(Node { id, state })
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

    pub fn parent(&self, node: &Node) -> Option<Node> {
        let link = node.read().meta.names.first().cloned()?;
        self.get(link.dir).ok()
    }

    /// The path in the mount; for a node that was removed there, the one on the origin.
    pub fn path(&self, node: &Node) -> Option<PathBuf> {
        self.walk_up(node, |meta| {
            meta.names.first().or(meta.origin_names().first()).cloned().ok_or(Errno::NOENT.into())
        })
        .ok()
    }

    /// The path at which the origin has the node now.
    pub fn origin_path(&self, node: &Node) -> Result<PathBuf> {
        self.walk_up(node, |meta| match meta.origin_names().first() {
            Some(_) if meta.is_maybe_done() => Err(Error::Offline),
            Some(link) => Ok(link.clone()),
            None if meta.is_directory() => Err(Errno::NOENT.into()),
            None => Err(Errno::STALE.into()),
        })
    }

    pub(super) fn walk_up(
        &self,
        node: &Node,
        step: impl Fn(&Meta) -> Result<Link>,
    ) -> Result<PathBuf> {
        let (mut names, mut at) = (Vec::new(), node.clone());
        while at.id != NodeId::ROOT {
            let link = step(&at.read().meta)?;
            at = self.get(link.dir)?;
            names.push(link.name);
            if names.len() > MOST_DEPTH {
                return Err(Errno::LOOP.into());
            }
        }
        Ok(names.iter().rev().map(|name| &**name).collect())
    }

    /// The directories among `nodes` and above them on the origin, the root aside.
    pub fn origin_directories(&self, nodes: &[NodeId]) -> BTreeSet<NodeId> {
        let (mut open, mut dirs) = (nodes.to_vec(), BTreeSet::new());
        while let Some(id) = open.pop() {
            let Some(node) = self.get(id).ok().filter(|_| id != NodeId::ROOT) else { continue };
            let meta = &node.read().meta;
            if !meta.is_directory() || dirs.insert(id) {
                open.extend(meta.origin_names().iter().map(|link| link.dir));
            }
        }
        dirs
    }

    /// Whether the node is `top`, or has a name below it in the mount or on the origin.
    pub fn is_under(&self, node: &Node, top: NodeId) -> bool {
        let (mut open, mut seen) = (vec![node.id], FxHashSet::default());
        while let Some(id) = open.pop() {
            if id == top {
                return true;
            }
            if let Some(node) = self.get(id).ok().filter(|_| seen.insert(id)) {
                let meta = &node.read().meta;
                open.extend(meta.names.iter().chain(meta.origin_names()).map(|link| link.dir));
            }
        }
        false
    }

    /// Whether the node is `top`, or has names and none outside it.
    pub fn is_only_under(&self, node: &Node, top: NodeId) -> bool {
        let state = node.read();
        let links = state.meta.names.iter().chain(state.meta.origin_names());
        let dirs: Vec<NodeId> = links.map(|link| link.dir).collect();
        drop(state);
        let is_under = |dir: &NodeId| self.get(*dir).is_ok_and(|dir| self.is_under(&dir, top));
        node.id == top || (!dirs.is_empty() && dirs.iter().all(is_under))
    }

    /// Has the next checkpoint save a node whose stored part has changed.
    pub fn mark(&self, state: &mut State) {
        if state.marked != self.unsaved.round() {
            self.mark_names(state);
        }
    }

    pub(super) fn mark_names(&self, state: &mut State) {
        let own = (state.meta.id == NodeId::ROOT).then(|| RowKey::header(NodeId::ROOT));
        state.marked = self.unsaved.mark(state.meta.names.iter().map(RowKey::of).chain(own));
    }

    /// Like [`NameCache::mark`], and logs the node if it is tracked.
    pub fn save(&self, state: &mut State) {
        self.mark(state);
        if state.meta.pending.is_some() {
            self.journal.note(&[Record::Node(Cow::Borrowed(&state.meta))]);
        }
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

    /// Returns references that the kernel held.
    pub fn forget(&self, id: NodeId, count: u64) {
        let Ok(node) = self.get(id) else { return };
        let mut state = node.write();
        state.lookups = state.lookups.saturating_sub(count);
        self.collect(&mut state);
    }

    /// Takes a node out of the table once nothing can reach it.
    pub(super) fn collect(&self, state: &mut State) {
        let is_reachable = state.lookups > 0 || state.handles > 0 || state.meta.pending.is_some();
        if state.meta.is_orphan() && !is_reachable && !state.collected {
            state.collected = true;
            self.nodes.remove(&state.meta.id);
        }
    }
}
