//! Which rules and pins hold for a node.
//!
//! A node keeps the answer until its names change or a new epoch begins: when the rules, the pins
//! or the options change, or a directory moves. A mount that has had no rule and no pin stays in
//! epoch 0, and matches nothing. No call here may be made with a node's lock held, unless it takes
//! the [`State`].

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::cache::NameCache;
use super::node::{Node, State};
use super::paths::MOST_DEPTH;
use super::pins::{PinList, PinState};
use super::placement::PlacementQueue;
use crate::options::{Matched, Mode};
use crate::types::{Kind, NodeId, Trust};

impl State {
    /// What held for it when that was last asked.
    pub fn last_matched(&self) -> Matched {
        self.matched.as_deref().copied().unwrap_or_default()
    }

    /// A file that was left pinned for its unknown names is matched again once it has none.
    fn is_matched_in(&self, epoch: u32) -> bool {
        let has_spare_pin = || !self.last_matched().is_pinned() && !self.has_unknown_names();
        self.matched_in >= epoch && !(self.meta.pinned && has_spare_pin())
    }

    fn has_unknown_names(&self) -> bool {
        self.meta.is_linked() && self.meta.attr.nlink as usize > self.meta.names.len()
    }
}

impl NameCache {
    /// For a change of the rules, the pins or the options.
    pub fn begin_epoch(&self) {
        self.epoch.fetch_add(1, SeqCst);
    }

    pub fn has_rules(&self) -> bool {
        self.epoch.load(SeqCst) != 0
    }

    pub fn pins<T>(&self, look: impl FnOnce(&PinList) -> T) -> T {
        look(&self.pins.read())
    }

    /// The caller must then have the nodes that this is about [follow](Self::follow_rules).
    pub fn change_pins<T>(&self, change: impl FnOnce(&mut PinList) -> T) -> T {
        let changed = change(&mut self.pins.write());
        self.begin_epoch();
        changed
    }

    pub fn placement(&self) -> &PlacementQueue {
        &self.placement
    }

    /// Has all that is known at and below a node follow the rules, in the background.
    pub fn match_later(&self, top: NodeId) {
        let mut pins = self.pins.write();
        pins.set_applied(None);
        self.placement.add(|work| _ = work.to_match.insert(top));
    }

    /// Notes that this has been done, unless more has come.
    pub fn note_matched(&self) {
        let mut pins = self.pins.write();
        if !self.placement.has_matching_left() {
            pins.set_applied(Some(self.settings.rules().placement_digest()));
        }
    }

    pub(super) fn note_lost_name(&self, state: &mut State) {
        state.matched_in = 0;
        // Its next use would leave it pinned, for the names that it may have elsewhere.
        if state.meta.pinned && state.meta.is_linked() {
            self.match_later(state.meta.id);
        }
    }

    pub(super) fn note_new_name(&self, state: &mut State) {
        state.matched_in = 0;
        if state.matched.is_some() && state.meta.is_directory() {
            self.begin_epoch();
            self.match_later(state.meta.id);
        }
    }

    pub fn matched(&self, node: &Node) -> Matched {
        if self.has_rules() { *self.shared_match(node) } else { Matched::default() }
    }

    /// What would hold for a node with this name.
    pub fn matched_at(&self, dir: &Node, name: &OsStr, is_directory: bool) -> Matched {
        match self.has_rules().then(|| self.path(dir)).flatten() {
            Some(path) => self.match_path(&path.join(name), is_directory, &self.matched(dir)),
            None => self.matched(dir),
        }
    }

    pub fn mode_of(&self, node: &Node) -> Mode {
        self.settings.mode(&self.matched(node))
    }

    pub fn is_writeback(&self, node: &Node) -> bool {
        self.mode_of(node) == Mode::Writeback
    }

    /// Whether what is read of it may be stored.
    pub fn is_cacheable(&self, node: &Node) -> bool {
        let matched = self.matched(node);
        matched.excluding_line().is_none() && self.settings.mode(&matched) != Mode::Cleaner
    }

    pub fn trust_in(&self, node: &Node) -> Trust {
        self.settings.trust(&self.matched(node))
    }

    /// The same for a name that may come to be a file's or a directory's.
    pub fn trust_in_name(&self, dir: &Node, name: &OsStr) -> Trust {
        let trust = |is_directory| self.settings.trust(&self.matched_at(dir, name, is_directory));
        let as_file = trust(false);
        match self.has_rules() && self.settings.rules().has_ttl_for_directories() {
            true => Trust { ttl: as_file.ttl.min(trust(true).ttl), ..as_file },
            false => as_file,
        }
    }

    /// Has a node's data follow its paths now. Unlike [`Self::matched`], this also unpins a file that
    /// has names which the cache does not know, and drops data. The engine must be active.
    pub fn follow_rules(&self, node: &Node) -> Matched {
        if !self.has_rules() {
            return Matched::default();
        }
        let matched = self.matched(node);
        let mut state = node.write();
        if state.meta.pinned && state.has_unknown_names() && !state.last_matched().is_pinned() {
            self.set_pinned(&mut state, false);
            // One of those names may be pinned.
            self.placement.add(|work| work.refreshes = true);
        }
        drop(state);
        self.drop_if_excluded(node);
        matched
    }

    /// Drops the clean data of a file that a rule keeps out of the cache.
    pub fn drop_if_excluded(&self, node: &Node) {
        if self.matched(node).excluding_line().is_some() {
            let content = Some(node.read())
                .filter(|state| !state.meta.pinned)
                .and_then(|state| state.meta.content);
            self.data.get(content).inspect(|file| self.data.evict_clean(file));
        }
    }

    fn match_path(&self, path: &Path, is_directory: bool, above: &Matched) -> Matched {
        let mut matched = self.settings.rules().at(path, is_directory, above);
        match self.pins.read().get(path) {
            Some(PinState::Pinned) => matched.is_pinned_by_command = true,
            Some(PinState::Unpinned) => matched.is_pinned_by_command = false,
            Some(PinState::Found) | None => {}
        }
        matched
    }

    /// Matches the directories above the node first, with no recursion: a tree may be very deep.
    fn shared_match(&self, node: &Node) -> Arc<Matched> {
        let epoch = self.epoch.load(SeqCst);
        let current = |node: &Node| {
            let state = node.read();
            state.matched.clone().filter(|_| state.is_matched_in(epoch))
        };
        loop {
            if let Some(matched) = current(node) {
                return matched;
            }
            let above = self.ancestry(node).skip(1).take_while(|dir| current(dir).is_none());
            let stale: Vec<Node> = above.take(MOST_DEPTH).collect();
            stale.iter().rev().chain([node]).for_each(|node| self.match_anew(node, epoch));
        }
    }

    fn match_anew(&self, node: &Node, epoch: u32) {
        let state = node.read();
        let (links, is_directory) = (state.meta.names.clone(), state.meta.is_directory());
        drop(state);
        let places = links.iter().filter_map(|link| {
            let dir = self.get(link.dir).ok()?;
            Some((self.path(&dir)?.join(&*link.name), self.shared_match(&dir)))
        });
        let root = (node.id == NodeId::ROOT).then(|| (PathBuf::new(), Arc::default()));
        let each = places.chain(root).map(|(path, above)| {
            let own = self.match_path(&path, is_directory, &above);
            if own.pinning_line().is_some() && above.pinning_line().is_none() {
                let mut pins = self.pins.write();
                let state = pins.get(&path).unwrap_or(PinState::Found);
                pins.set(&path, Some(state));
            }
            if own == *above { above } else { Arc::new(own) }
        });
        let matched = each.reduce(|one, other| {
            let options = self.settings.get();
            Arc::new(one.stricter(*other, options.mode, options.usual_ttl()))
        });
        let mut state = node.write();
        if state.meta.names == links && !state.is_matched_in(epoch) {
            // A file that has lost its names keeps what it had.
            let matched = matched.or_else(|| state.matched.clone()).unwrap_or_default();
            self.take_on(&mut state, matched, epoch);
        }
    }

    fn take_on(&self, state: &mut State, matched: Arc<Matched>, epoch: u32) {
        let (is_pinned, ttl) = (matched.is_pinned(), matched.ttl());
        if state.matched.replace(matched).is_some_and(|old| old.ttl() != ttl) {
            self.recall(state);
        }
        state.matched_in = epoch;
        let meta = &state.meta;
        let pins = is_pinned && meta.attr.kind == Kind::File;
        let lacks_data = match meta.attr.kind {
            _ if pins != meta.pinned && (pins || !state.has_unknown_names()) => {
                self.set_pinned(state, pins);
                state.meta.attr.size > 0
            }
            Kind::Directory => {
                state.directory.as_ref().is_none_or(|own| own.listed == 0) && meta.stamp.is_some()
            }
            _ => false,
        };
        if is_pinned && lacks_data {
            self.placement.add(|work| _ = work.to_fetch.insert(state.meta.id));
        }
    }

    fn set_pinned(&self, state: &mut State, pinned: bool) {
        state.meta.pinned = pinned;
        self.save(state);
        self.data.get(state.meta.content).inspect(|file| self.data.set_pinned(file, pinned));
    }
}
