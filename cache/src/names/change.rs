//! Changing names: several nodes at once, logged in one journal entry.

use std::ffi::OsStr;

use fcache_store::Position;
use parking_lot::{ArcRwLockWriteGuard, MutexGuard, RawRwLock};
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use super::cache::{NameCache, Structure};
use super::node::{Node, State};
use super::row_key::RowKey;
use crate::journal::{Lag, Purpose, Record, Reservation, encode};
use crate::types::{
    Kind, Link, Links, Meta, Micros, Name, NodeId, Pending, Result, Stamp, Stat, WritebackState,
    cookie, spelling, trust,
};

struct Locked {
    node: Node,
    state: ArcRwLockWriteGuard<RawRwLock, State>,
    edited: bool,
}

/// Holds the structure lock, and the lock of each node that it touches until the next commit.
pub struct Change<'a> {
    pub(super) tree: &'a NameCache,
    locked: Vec<Locked>,
    pub(super) structure: MutexGuard<'a, Structure>,
}

impl NameCache {
    pub fn change(&self) -> Change<'_> {
        Change { tree: self, structure: self.structure.lock(), locked: Vec::new() }
    }
}

impl Change<'_> {
    fn lock(&mut self, node: &Node) -> &mut Locked {
        let found = self
            .locked
            .iter()
            .position(|locked| std::sync::Arc::ptr_eq(&locked.node.state, &node.state));
        let index = found.unwrap_or_else(|| {
            self.locked.push(Locked {
                node: node.clone(),
                state: node.state.write_arc(),
                edited: false,
            });
            self.locked.len() - 1
        });
        &mut self.locked[index]
    }

    /// The node's state, for reading or for changes that are not stored.
    pub fn state(&mut self, node: &Node) -> &mut State {
        &mut self.lock(node).state
    }

    /// The node's stored part, which the commit will save.
    pub fn edit(&mut self, node: &Node) -> &mut Meta {
        let locked = self.lock(node);
        locked.edited = true;
        &mut locked.state.meta
    }

    pub fn child(&mut self, dir: &Node, name: &OsStr) -> Option<Node> {
        self.load(dir);
        self.state(dir).directory_mut().get(name).cloned()
    }

    /// An id for a new node. With a `key` for its file, it comes out the same after the cache has
    /// forgotten the node. With none it is one that no node has had.
    pub fn new_id(&self, link: &Link, kind: Kind, mut key: Option<u64>) -> NodeId {
        loop {
            let unique = || trust::now().wrapping_add(self.tree.tick() << 52);
            let id = NodeId::of_key(key.take().unwrap_or_else(unique));
            let is_taken = self.tree.nodes.contains_key(&id)
                || (kind == Kind::Directory
                    && (self.structure.reaped.contains(&id)
                        || self.tree.has_rows_of_another(id, link)));
            if !is_taken {
                return id;
            }
        }
    }

    /// Puts a node in the table.
    pub fn insert(&mut self, meta: Meta) -> Node {
        let node = Node::new(meta);
        self.tree.take_up_inherited(&mut node.write());
        self.tree.nodes.insert(node.id, node.state.clone());
        self.tree.headroom.count_node();
        self.register(&node.read().meta);
        node
    }

    pub(super) fn register(&mut self, meta: &Meta) {
        let Some(stamp) = meta.stamp.filter(|_| !meta.is_directory()) else { return };
        // A node from an outdated row must not hide the one that already stands for the file.
        let holder = self.structure.identities.get(&stamp.file_key()).filter(|id| **id != meta.id);
        let is_held = holder.and_then(|id| self.tree.get(*id).ok()).is_some_and(|holder| {
            let own = self.state(&holder);
            (!own.meta.is_orphan() || own.awaits_name())
                && own.meta.stamp.is_some_and(|own| own.file_key() == stamp.file_key())
        });
        if !is_held {
            self.structure.identities.insert(stamp.file_key(), meta.id);
        }
    }

    /// A node, with no name yet, for what the origin has at `link`. It `is_new` if we have just
    /// made it. Otherwise the caller must still have it take in `stat`.
    pub fn insert_seen(&mut self, link: &Link, stat: &Stat, checked: Micros, is_new: bool) -> Node {
        let (stamp, kind) = (Stamp::of(stat), stat.attr.kind);
        // A name can have had another file, which keeps its id wherever it has been moved.
        let version = (kind != Kind::Directory).then_some((stamp.size, stamp.mtime));
        let by_name = || (!is_new).then(|| xxh3_64(&encode(&(link, version))));
        let key = if stat.handle != 0 { Some(stamp.file_key()) } else { by_name() };
        let meta = Meta::new(self.new_id(link, kind, key), stat.attr, Some(stamp), checked);
        // The index may know the file by another name, as it was then.
        let meta = if kind == Kind::File { self.tree.follow_handle(meta) } else { meta };
        let node = self.insert(meta);
        node.write().device = stat.device;
        self.structure.unsynced.restore(&link.name, &mut node.write());
        node
    }

    /// Says that a directory is new, and so is empty whatever the index has under its id.
    pub fn start_empty(&mut self, dir: &Node, listed: Micros) {
        let directory = self.state(dir).directory_mut();
        (directory.loaded, directory.listed) = (true, listed);
        self.enqueue(dir);
        self.mark_directory(dir, RowKey::Header(dir.id));
    }

    /// Takes back the removal of a directory, whose entries must be listed anew.
    pub fn revive_directory(&mut self, dir: &Node) {
        self.structure.reaped.remove(&dir.id);
        self.expire_listing(dir);
    }

    /// Gives a node a name in the mount, in place of whatever had it.
    pub fn attach(&mut self, dir: &Node, name: &Name, node: &Node) {
        if let Some(old) = self.child(dir, name) {
            if old.id == node.id {
                return;
            }
            self.remove(dir, name, &old);
        }
        let link = Link { dir: dir.id, name: name.clone() };
        self.mark_directory(dir, RowKey::of(&link));
        let directory = self.state(dir).directory_mut();
        directory.absent.remove(name);
        directory.insert(name.clone(), node.clone());
        self.state(node).named = self.tree.round();
        let meta = self.edit(node);
        if !meta.names.contains(&link) {
            meta.names.push(link);
        }
        let (is_tracked, has_rows) = (meta.pending.is_some(), meta.is_directory());
        self.tree.note_new_name(self.state(node));
        if has_rows {
            // Its header says under which name its id is taken.
            self.tree.unsaved.mark([RowKey::Header(node.id)]);
        }
        if is_tracked {
            self.track(dir);
        }
    }

    /// Takes a name from a node in the mount.
    pub fn detach(&mut self, dir: &Node, name: &Name, node: &Node) {
        self.load(dir);
        let link = Link { dir: dir.id, name: name.clone() };
        self.mark_directory(dir, RowKey::of(&link));
        let directory = self.state(dir).directory_mut();
        if directory.get(name).is_some_and(|own| own.id == node.id) {
            directory.remove(name);
            directory.note_absent(name.clone(), trust::now());
        }
        self.edit(node).names.retain(|own| *own != link);
        self.tree.note_lost_name(self.state(node));
    }

    /// Takes a name from a node that the origin no longer has there, with all below it.
    pub fn remove(&mut self, dir: &Node, name: &Name, node: &Node) {
        self.detach(dir, name, node);
        self.set_origin_name(node, &Link { dir: dir.id, name: name.clone() }, false);
        let meta = self.edit(node);
        if meta.names.is_empty() {
            meta.attr.nlink = 0;
            self.state(node).displaced = true;
        }
    }

    /// Records that the origin has, or no longer has, a tracked node under a name.
    pub fn set_origin_name(&mut self, node: &Node, link: &Link, has: bool) {
        if let Some(pending) = &mut self.edit(node).pending {
            pending.origin_names.retain(|own| own != link);
            pending.origin_names.extend(has.then(|| link.clone()));
        }
    }

    /// Has the journal track a node and the directories above it.
    pub fn track(&mut self, node: &Node) {
        let mut open = vec![node.clone()];
        while let Some(node) = open.pop() {
            let state = self.state(&node);
            if state.meta.pending.is_some() {
                // The journal may lack it, and then also a directory above it.
                if state.lag() != Lag::None && !self.lock(&node).edited {
                    let names = self.edit(&node).names.clone();
                    open.extend(names.iter().filter_map(|link| self.tree.get(link.dir).ok()));
                }
                continue;
            }
            let logged_at = self.tree.journal.head();
            let meta = self.edit(&node);
            let origin_names = meta.names.clone();
            meta.pending = Some(Box::new(Pending {
                origin_names: origin_names.clone(),
                logged_at,
                ..Pending::default()
            }));
            self.state(&node).allowance = Some(Box::new(self.tree.journal.allowance(0, 0)));
            self.structure.tracked.insert(node.id);
            open.extend(origin_names.iter().filter_map(|link| self.tree.get(link.dir).ok()));
        }
    }

    /// Has looks at the origin ignore a name until [`Change::release_name`].
    pub fn hold_name(&mut self, dir: &Node, name: &OsStr) {
        self.load(dir);
        let oldest_look = self.tree.oldest_look();
        let directory = self.state(dir).directory_mut();
        if directory.busy.len() >= 8 && directory.busy.len().is_power_of_two() {
            directory.purge_busy(oldest_look);
        }
        let busy = directory.busy.entry(cookie(name)).or_default();
        (busy.key, busy.changes) = (spelling::key(name), busy.changes + 1);
    }

    pub fn release_name(&mut self, dir: &Node, name: &OsStr) {
        let now = self.tree.tick();
        if let Some(busy) = self.state(dir).directory_mut().busy.get_mut(&cookie(name)) {
            (busy.changes, busy.ended) = (busy.changes.saturating_sub(1), now);
        }
    }

    /// The names that a directory is remembered to lack.
    pub fn absent_names(&mut self, dir: &Node) -> Vec<Name> {
        self.state(dir).directory_mut().absent.keys().cloned().collect()
    }

    /// Has the origin asked again which names a directory has.
    pub fn expire_listing(&mut self, dir: &Node) {
        self.load(dir);
        let now = self.tree.tick();
        let state = self.state(dir);
        state.version = state.version.wrapping_add(1);
        let directory = state.directory_mut();
        (directory.expired, directory.spoiled) = (true, now);
        directory.absent.clear();
        self.mark_directory(dir, RowKey::Header(dir.id));
    }

    pub(super) fn mark_directory(&mut self, dir: &Node, key: RowKey) {
        let round = self.tree.unsaved.mark([key]);
        self.state(dir).directory_mut().marked = round;
    }

    /// The room that it takes to log these nodes, with the directories that tracking them adds.
    pub fn record_bytes(&mut self, nodes: &[Node]) -> u64 {
        let (mut open, mut seen, mut bytes) = (nodes.to_vec(), SmallVec::<[NodeId; 8]>::new(), 0);
        while let Some(node) = open.pop() {
            let state = self.state(&node);
            let is_logged = state.meta.pending.is_some() && state.lag() == Lag::None;
            if seen.contains(&node.id) || (is_logged && nodes.iter().all(|own| own.id != node.id)) {
                continue;
            }
            seen.push(node.id);
            // Tracking adds a second list of its names.
            bytes += state.record_bytes() * if is_logged { 1 } else { 2 };
            let names = if is_logged { Links::new() } else { state.meta.names.clone() };
            open.extend(names.iter().filter_map(|link| self.tree.get(link.dir).ok()));
        }
        bytes
    }

    /// Logs the edited nodes that are tracked, in one entry with `also`, and unlocks all nodes.
    /// What has lost its last name and handle loses its data.
    pub fn commit(&mut self, room: &mut Reservation, also: Vec<Record>) -> Result<()> {
        self.commit_with(|records| room.append(records), also)
    }

    fn commit_with(
        &mut self,
        append: impl FnOnce(&[Record]) -> Result<Position>,
        also: Vec<Record>,
    ) -> Result<()> {
        let (logged, mut emptied) = self.commit_once(append, also);
        while let Some(dir) = emptied.pop() {
            self.load(&dir);
            self.structure.reaped.insert(dir.id);
            self.mark_directory(&dir, RowKey::Header(dir.id));
            let entries = self.state(&dir).directory_mut().entries.clone();
            for ((_, name), child) in entries {
                self.remove(&dir, &name, &child);
                let journal = &self.tree.journal;
                emptied.extend(
                    self.commit_once(
                        |records| journal.append(Purpose::Upkeep, records),
                        Vec::new(),
                    )
                    .1,
                );
            }
            self.locked.clear();
        }
        logged
    }

    /// Also returns the directories that have lost their name.
    fn commit_once(
        &mut self,
        append: impl FnOnce(&[Record]) -> Result<Position>,
        also: Vec<Record>,
    ) -> (Result<()>, Vec<Node>) {
        let tree = self.tree;
        let is_exposed = |locked: &&Locked| {
            locked.edited
                && locked.state.meta.pending.is_none()
                && tree.needs_tracking(&locked.state)
        };
        let exposed: Vec<_> =
            self.locked.iter().filter(is_exposed).map(|locked| locked.node.clone()).collect();
        exposed.iter().for_each(|node| self.track(node));
        let mut locked = std::mem::take(&mut self.locked);
        locked.retain(|locked| locked.edited);
        let (mut contents, mut emptied) = (Vec::new(), Vec::new());
        for Locked { node, state, .. } in &mut locked {
            tree.mark_names(state);
            let is_needed = state.is_open()
                || state.meta.pending.as_ref().is_some_and(|pending| pending.replacing > 0);
            if state.meta.is_orphan() && !is_needed {
                contents.push(state.meta.content.take());
                if let Some(pending) = &mut state.meta.pending {
                    pending.unsent = Default::default();
                    // An ordered log still sends its data, and must know its own work.
                    pending.writeback =
                        if pending.ops > 0 { pending.writeback } else { WritebackState::Idle };
                }
            }
            if state.meta.is_orphan() && state.meta.is_directory() {
                emptied.push(node.clone());
            }
        }
        let tracked = locked.iter().filter(|locked| locked.state.meta.pending.is_some());
        let records: Vec<_> =
            tracked.map(|locked| Record::node(&locked.state.meta)).chain(also).collect();
        let logged = if records.is_empty() { Ok(()) } else { append(&records).map(drop) };
        drop(records);
        for Locked { state, .. } in &mut locked {
            match logged {
                _ if state.meta.pending.is_none() => {}
                Ok(()) => state.note_logged(),
                Err(_) => state.fall_behind(Lag::Overdue),
            }
            tree.collect(state);
        }
        drop(locked);
        contents.into_iter().for_each(|content| tree.data.discard(content));
        (logged, emptied)
    }

    /// Unlocks all nodes and logs none, for changes that the journal already has.
    pub(super) fn unlock_marked(&mut self) {
        let (stale, known): (Vec<_>, Vec<_>) =
            self.locked.drain(..).partition(|locked| locked.state.meta.pending.is_none());
        for mut locked in known {
            self.tree.mark_names(&mut locked.state);
            locked.state.note_logged();
        }
        self.locked = stale;
        self.finish();
    }

    /// Commits what is true whether or not it is logged. If the journal has no room, it takes no
    /// new work until a checkpoint has logged this.
    pub fn finish(&mut self) {
        let journal = &self.tree.journal;
        if self.commit_with(|records| journal.append(Purpose::Upkeep, records), Vec::new()).is_err()
        {
            journal.request_checkpoint();
        }
    }
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        self.finish();
    }
}
