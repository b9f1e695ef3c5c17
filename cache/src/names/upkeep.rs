//! How nodes leave the journal, and the way back in for those that it held at mount.

use std::sync::atomic::Ordering;

use fcache_store::{FileId, Position};
use rustc_hash::FxHashSet;

use super::cache::NameCache;
use super::change::Change;
use super::node::{Node, State};
use crate::data::Round;
use crate::journal::{Lag, Purpose, Record};
use crate::types::{Error, Link, Meta, NodeId, Result, trust};

/// The rounds before which a node and its file must have last changed to count as saved.
#[derive(Clone, Copy, Default)]
pub struct Saved {
    pub names: Round,
    pub blocks: Round,
}

/// A node that was logged again, with this cached file.
pub struct Renewed {
    node: Node,
    content: Option<FileId>,
    at: Position,
}

impl NameCache {
    pub fn round(&self) -> Round {
        self.unsaved.round()
    }

    /// Puts the root and the journal's nodes in the tree. The names in `changing` are those of
    /// pending operations, about which the index has no say.
    pub fn graft(&self, root: Meta, mut tracked: Vec<Meta>, changing: &[Link]) {
        let mut change = self.change();
        let has_root = tracked.iter().any(|meta| meta.id == NodeId::ROOT);
        // If two claim one name, the later takes it, and that must be the one with work pending.
        tracked.sort_by_key(|meta| self.has_work(meta));
        let nodes: Vec<Node> = tracked.into_iter().map(|meta| change.insert(meta)).collect();
        if !has_root {
            change.insert(root);
        }
        change.structure.tracked.extend(nodes.iter().map(|node| node.id));
        for node in &nodes {
            let state = change.state(node);
            state.allowance = Some(Box::new(self.journal.allowance(0, 0)));
            state.note_logged();
            let meta = &state.meta;
            if meta.is_directory() && meta.stamp.is_none() {
                change.start_empty(node, trust::now());
            }
            change.finish();
        }
        for link in changing {
            let Ok(dir) = self.get(link.dir) else { continue };
            if let Some(stale) = change
                .child(&dir, &link.name)
                .filter(|node| !change.structure.tracked.contains(&node.id))
            {
                change.remove(&dir, &link.name, &stale);
            }
            change.finish();
        }
        for node in &nodes {
            for link in change.state(node).meta.names.clone() {
                if let Ok(dir) = self.get(link.dir) {
                    change.attach(&dir, &link.name, node);
                }
            }
            change.unlock_marked();
        }
    }

    /// Stops tracking the nodes that have no work left and that the index durably describes.
    /// `discharge` says whether write-back has let go of one: its id may then be given out again.
    pub fn retire(&self, saved: Saved, discharge: impl Fn(NodeId) -> bool) {
        self.saved_before.fetch_max(saved.names, Ordering::SeqCst);
        let (files, dirs): (Vec<_>, Vec<_>) =
            self.tracked().into_iter().partition(|node| !node.read().meta.is_directory());
        for batch in files.chunks(256) {
            let mut change = self.change();
            batch.iter().for_each(|node| change.retire(node, saved, &discharge));
        }
        if dirs.is_empty() {
            return;
        }
        let mut change = self.change();
        let is_idle = |node: &Node| {
            let state = node.read();
            state.meta.is_directory() && self.may_retire(&state, saved)
        };
        let tracked = change.structure.tracked.iter().filter_map(|id| self.get(*id).ok());
        let mut open: Vec<Node> = tracked.filter(|node| !is_idle(node)).collect();
        let mut needed: FxHashSet<NodeId> = open.iter().map(|node| node.id).collect();
        while let Some(node) = open.pop() {
            let meta = &node.read().meta;
            let above = meta.names.iter().chain(meta.origin_names()).map(|link| link.dir);
            open.extend(
                above.filter(|dir| needed.insert(*dir)).filter_map(|dir| self.get(dir).ok()),
            );
        }
        // One entry, so that recovery never meets a directory without its parent.
        let idle: Vec<Node> = dirs.into_iter().filter(|dir| !needed.contains(&dir.id)).collect();
        let mut states: Vec<_> = idle.iter().map(Node::write).collect();
        if states.iter().any(|state| self.has_work(&state.meta) || !discharge(state.meta.id)) {
            return;
        }
        self.journal
            .draw_on_allowance()
            .note(&idle.iter().map(|dir| Record::Retired(dir.id)).collect::<Vec<_>>());
        for state in &mut states {
            (state.meta.pending, state.allowance) = (None, None);
            change.structure.tracked.remove(&state.meta.id);
            self.collect(state);
        }
    }

    fn may_retire(&self, state: &State, saved: Saved) -> bool {
        let is_exposed = state.meta.is_orphan() && self.needs_tracking(state);
        state.marked < saved.names && !self.has_work(&state.meta) && !is_exposed
    }

    /// Logs again the tracked nodes whose records lie before `before`, within a budget of bytes.
    /// Once the data is committed, pass the result to [`NameCache::oldest_logged`].
    pub fn log_again(&self, before: Position, most_bytes: u64) -> Result<Vec<Renewed>> {
        let logged_at =
            |node: &Node| node.read().meta.pending.as_ref().map(|pending| pending.logged_at);
        let mut old: Vec<_> =
            self.tracked().into_iter().filter_map(|node| Some((logged_at(&node)?, node))).collect();
        old.retain(|(at, _)| *at < before);
        old.sort_unstable_by_key(|(at, _)| *at);
        let (mut logged, limit) = (Vec::new(), self.journal.head().0 + most_bytes);
        for (_, node) in old.into_iter().take_while(|_| self.journal.head().0 < limit) {
            let mut state = node.write();
            if state.meta.pending.is_none() {
                continue;
            }
            let file = self.data.get(state.meta.content);
            let at = match self.data.log_again(file.as_deref(), Record::node(&state.meta)) {
                Err(Error::Full) => break,
                logged => logged?,
            };
            state.note_logged();
            let content = state.meta.content;
            drop(state);
            logged.push(Renewed { node, content, at });
        }
        Ok(logged)
    }

    /// Logs the tracked nodes whose records are behind. False if the journal has no room for that.
    pub fn log_lagging(&self) -> bool {
        let mut lagging = self.tracked();
        lagging.retain(|node| node.read().lag() != Lag::None);
        // Changes of names that belong together go first, and mostly in one entry.
        lagging.sort_by_cached_key(|node| std::cmp::Reverse(node.read().lag()));
        lagging.chunks(256).all(|batch| {
            let mut change = self.change();
            let Ok(mut room) = self.journal.reserve(Purpose::Upkeep, change.record_bytes(batch))
            else {
                return false;
            };
            let states = batch
                .iter()
                .map(|node| change.state(node).meta.clone())
                .filter(|meta| meta.pending.is_some());
            let metas: Vec<Meta> = states.collect();
            room.note(&metas.iter().map(Record::node).collect::<Vec<_>>());
            batch.iter().for_each(|node| change.state(node).note_logged());
            true
        })
    }

    /// The position before which no node needs the journal.
    pub fn oldest_logged(&self, change: &Change, renewed: Vec<Renewed>) -> Position {
        for Renewed { node, content, at } in renewed {
            let meta = &mut node.write().meta;
            // Unless it has taken on data that was logged elsewhere meanwhile.
            if let Some(pending) = meta.pending.as_mut().filter(|_| meta.content == content) {
                pending.logged_at = pending.logged_at.max(at);
            }
        }
        let head = self.journal.head();
        let tracked = change.structure.tracked.iter().filter_map(|id| self.get(*id).ok());
        tracked
            .filter_map(|node| Some(node.read().meta.pending.as_ref()?.logged_at))
            .fold(head, Position::min)
    }

    /// Has the kernel ask again about all that it was told, which it might believe too long.
    pub fn recall_from_kernel(&self) {
        let inherited: Vec<_> = self.inherited.lock().keys().copied().collect();
        inherited.into_iter().for_each(|id| drop(self.find(id)));
        self.in_memory().iter().for_each(|node| self.recall(&node.read()));
    }
}

impl Change<'_> {
    fn retire(&mut self, node: &Node, saved: Saved, discharge: impl Fn(NodeId) -> bool) {
        let (tree, mut state) = (self.tree, node.write());
        if !state.changing
            && tree.may_retire(&state, saved)
            && discharge(node.id)
            && tree
                .data
                .get(state.meta.content)
                .is_none_or(|file| tree.data.stop_log(&file, saved.blocks))
        {
            (state.meta.pending, state.allowance) = (None, None);
            tree.journal.draw_on_allowance().note(&[Record::Retired(node.id)]);
            self.structure.tracked.remove(&node.id);
            tree.collect(&mut state);
        }
    }
}
