//! Taking in what the origin says about names and attributes.
//!
//! A look at the origin holds no lock, so it may be overtaken. It is ignored for each name and
//! node that we changed, or that a later look reported on, after it began. Nothing with unwritten
//! data is given up here: it is handed back as contested, for write-back to resolve.

use std::ffi::OsString;
use std::time::Duration;

use rustc_hash::FxHashSet;

use super::cache::NameCache;
use super::change::Change;
use super::directory::Tick;
use super::node::{Node, State};
use super::row_key::RowKey;
use crate::types::{FileFlags, Kind, Link, Micros, Name, NodeId, Stamp, Stat, trust};

/// Under a shorter `ttl`, the date of a check is of no use after a remount.
const DATES_MATTER: Duration = Duration::from_secs(5);

/// One question to the origin, from before it is asked until its answer is taken in.
pub struct Look<'a> {
    pub(super) tree: &'a NameCache,
    pub(super) tick: Tick,
    at: Micros,
    saves_dates: bool,
    contested: Vec<NodeId>,
}

enum Seen {
    Same,
    /// The name now leads to another file.
    Replaced,
    Contested,
}

impl NameCache {
    pub fn look(&self, ttl: Duration) -> Look<'_> {
        let mut looks = self.looks.lock();
        let tick = self.tick();
        looks.insert(tick);
        Look {
            tree: self,
            tick,
            at: trust::now(),
            saves_dates: ttl >= DATES_MATTER,
            contested: Vec::new(),
        }
    }

    pub(super) fn oldest_look(&self) -> Tick {
        self.looks.lock().first().copied().unwrap_or(Tick::MAX)
    }
}

impl Drop for Look<'_> {
    fn drop(&mut self) {
        self.tree.looks.lock().remove(&self.tick);
    }
}

impl Look<'_> {
    /// The nodes whose unwritten data no longer fits the origin.
    pub fn into_contested(mut self) -> Vec<NodeId> {
        std::mem::take(&mut self.contested)
    }

    /// Whether our own work on a node makes this look worthless for it.
    pub(super) fn is_overtaken(&self, state: &State) -> bool {
        state.changing || state.changed > self.tick || state.meta.is_being_written()
    }

    /// Takes in the attributes of the root, or of an open file.
    pub fn saw_node(&mut self, node: &Node, stat: &Stat) {
        self.refresh(&mut node.write(), stat);
    }

    /// Takes in what the origin has under one name, if anything.
    pub fn saw_name(&mut self, dir: &Node, name: &Name, stat: Option<&Stat>) {
        let mut change = self.tree.change();
        self.merge(&mut change, dir, name, stat);
    }

    /// Takes in a whole directory, which may be one that `folds` names.
    pub fn saw_listing(&mut self, dir: &Node, mut listing: Vec<(OsString, Stat)>, folds: bool) {
        if folds {
            self.respell(dir, &mut listing);
        }
        let mut seen = FxHashSet::default();
        // The structure lock is let go now and then, so that a huge directory stalls nobody.
        for batch in listing.chunks(512) {
            let mut change = self.tree.change();
            for (name, stat) in batch {
                self.merge(&mut change, dir, &Name::from(name.as_os_str()), Some(stat));
                seen.insert(name.as_os_str());
            }
        }
        let mut change = self.tree.change();
        change.load(dir);
        let known = change.state(dir).directory_mut().entries.keys().map(|(_, name)| name);
        let gone: Vec<Name> = known.filter(|name| !seen.contains(&***name)).cloned().collect();
        for name in gone {
            self.merge(&mut change, dir, &name, None);
        }
        let directory = change.state(dir).directory_mut();
        if directory.spoiled < self.tick && directory.listed < self.at {
            let is_news = directory.complete_at() == 0;
            (directory.listed, directory.expired) = (self.at, false);
            directory.absent.retain(|_, when| *when > self.at);
            if is_news || self.saves_dates {
                change.mark_directory(dir, RowKey::Header(dir.id));
            }
        }
    }

    fn merge(&mut self, change: &mut Change, dir: &Node, name: &Name, stat: Option<&Stat>) {
        let known = change.child(dir, name);
        if known.is_some() && stat.is_some_and(|stat| stat.flags.contains(FileFlags::UNREADABLE)) {
            return change.finish();
        }
        let state = change.state(dir);
        if state.meta.is_orphan() || state.directory_mut().outdates(name, self.tick) {
            return change.finish();
        }
        let seen = match (&known, stat) {
            (None, _) => Seen::Replaced,
            (Some(node), _) if self.has_lost(change.state(node), dir, name, stat) => Seen::Replaced,
            (Some(node), Some(stat)) => self.refresh(change.state(node), stat),
            (Some(node), None) if self.is_overtaken(change.state(node)) => Seen::Same,
            (Some(_), None) => Seen::Replaced,
        };
        match (seen, known) {
            (Seen::Same, node) => {
                if let Some((node, stat)) =
                    node.zip(stat).filter(|(_, stat)| stat.attr.kind != Kind::Directory)
                {
                    self.confirm_name(change, dir, name, node, stat);
                }
            }
            (Seen::Contested, node) => self.contested.extend(node.map(|node| node.id)),
            (Seen::Replaced, Some(node)) if self.is_contested(change, &node) => {}
            (Seen::Replaced, node) => self.replace(change, dir, name, node, stat),
        }
        change.finish();
    }

    /// Whether one of a node's further names no longer leads to it. Our work on the node and
    /// later looks at it go by its first name, so they say nothing about this one.
    fn has_lost(&self, state: &State, dir: &Node, name: &Name, stat: Option<&Stat>) -> bool {
        let mut further = state.meta.names.iter().skip(1);
        let is_same = |stat| state.meta.stamp.is_none_or(|stamp| stamp.same_file(stat));
        further.any(|link| link.dir == dir.id && link.name == *name)
            && !state.changing
            && !stat.is_some_and(is_same)
    }

    /// Keeps one node for a file with several names, and has it use the name seen last, since
    /// any of the others may be gone.
    fn confirm_name(
        &mut self,
        change: &mut Change,
        dir: &Node,
        name: &Name,
        node: Node,
        stat: &Stat,
    ) {
        let has_duplicate =
            self.other_name_of(change, dir, stat).is_some_and(|same| same.id != node.id);
        let state = change.state(&node);
        if has_duplicate && !state.is_open() && !state.changing && !self.tree.has_work(&state.meta)
        {
            // Its other names must be checked too, which has them follow this one.
            state.meta.expired = true;
            return self.replace(change, dir, name, Some(node), Some(stat));
        }
        state.meta.prefer_name(&Link { dir: dir.id, name: name.clone() });
        change.structure.identities.insert(Stamp::of(stat).file_key(), node.id);
    }

    fn replace(
        &mut self,
        change: &mut Change,
        dir: &Node,
        name: &Name,
        old: Option<Node>,
        stat: Option<&Stat>,
    ) {
        if let Some(old) = &old {
            change.remove(dir, name, old);
            self.tree.tell_kernel(change.state(old), |kernel| kernel.forget_name(dir.id, name));
            change.finish();
        }
        let link = Link { dir: dir.id, name: name.clone() };
        let state = change.state(dir);
        if old.is_some() || stat.is_some() {
            state.version = state.version.wrapping_add(1);
        }
        let Some(stat) = stat else {
            state.directory_mut().note_absent(name.clone(), self.at);
            if self.saves_dates {
                change.mark_directory(dir, RowKey::Header(dir.id));
            }
            return;
        };
        if stat.flags.contains(FileFlags::UNREADABLE) {
            let node = change.insert_seen(&link, stat, 0, false);
            return change.attach(dir, name, &node);
        }
        let node = self
            .other_name_of(change, dir, stat)
            .unwrap_or_else(|| change.insert_seen(&link, stat, self.at, false));
        let left = change.state(&node).meta.names.clone();
        change.attach(dir, name, &node);
        change.set_origin_name(&node, &link, true);
        change.edit(&node).prefer_name(&link);
        change.state(&node).displaced = false;
        // It has been renamed.
        for Link { dir, name } in
            left.into_iter().filter(|_| stat.attr.nlink == 1 && stat.handle != 0)
        {
            let Ok(dir) = self.tree.get(dir) else { continue };
            change.remove(&dir, &name, &node);
            let state = change.state(&dir);
            state.version = state.version.wrapping_add(1);
            self.tree.tell_kernel(state, |kernel| kernel.forget_name(dir.id, &name));
        }
        self.refresh(change.state(&node), stat);
        if stat.attr.kind != Kind::Directory {
            change.structure.identities.insert(Stamp::of(stat).file_key(), node.id);
        }
    }

    /// Whether removing a name would strand unwritten work, which is then noted as contested.
    fn is_contested(&mut self, change: &mut Change, node: &Node) -> bool {
        let meta = &change.state(node).meta;
        if meta.pending.is_none() || meta.names.len() > 1 {
            return false;
        }
        change.finish();
        let before = self.contested.len();
        for id in &change.structure.tracked {
            let Ok(other) = self.tree.get(*id) else { continue };
            let state = other.read();
            let has_work = state.meta.ops() > 0 || self.tree.has_unwritten(&state.meta);
            drop(state);
            if has_work && self.tree.is_only_under(&other, node.id) {
                self.contested.push(*id);
            }
        }
        self.contested.len() > before
    }

    fn refresh(&self, state: &mut State, stat: &Stat) -> Seen {
        let tree = self.tree;
        let Some(stamp) =
            state.meta.stamp.filter(|_| !self.is_overtaken(state) && state.meta.ops() == 0)
        else {
            return Seen::Same;
        };
        let has_long_ttl = state.last_matched().ttl().is_some_and(|ttl| ttl >= DATES_MATTER);
        let is_held = state.is_referenced();
        let (before, meta) = (state.meta.attr, &mut state.meta);
        let is_racy_link = before.kind == Kind::Symlink && meta.racy;
        let same_data = stamp.same_data(stat) || state.is_in_burst;
        // The kernel keeps a symlink's target for the node's life. And where identities are
        // not to be had, names that stop agreeing are no longer one file.
        let parted = (is_racy_link || !same_data)
            && (before.kind == Kind::Symlink
                || (meta.names.len() > 1 && stamp.identity != stat.identity));
        // A changed file may be another there, which a file handle must not open. A bind mount or a
        // descriptor cannot look it up again, so one that the kernel holds stays.
        let may_be_other = !same_data
            && before.kind == Kind::File
            && !(stamp.can_tell(stat) || is_held || meta.pending.is_some());
        let is_other =
            before.kind != stat.attr.kind || parted || may_be_other || !stamp.same_file(stat);
        if is_other && meta.id != NodeId::ROOT {
            return Seen::Replaced;
        }
        if state.is_in_burst {
            return Seen::Same;
        }
        let has_unwritten = tree.has_unwritten(meta);
        if has_unwritten && !meta.has_same_bytes(stat) {
            return Seen::Contested;
        }
        let moved = !stamp.matches(stat);
        let was_trusted = meta.checked != 0 && !meta.expired;
        (meta.checked, meta.expired) = (self.at, false);
        (state.changed, state.device) = (self.tick, stat.device);
        if moved {
            meta.xattrs.expire();
            state.writable_by.clear();
        }
        if has_unwritten {
            meta.adopt_ownership(stat);
        } else {
            if !same_data
                && let Some(pending) = meta.pending.as_mut().filter(|_| before.kind == Kind::File)
            {
                pending.unsent.times = false;
            }
            meta.adopt(stat);
        }
        if before.kind == Kind::File && !has_unwritten && (moved || meta.racy) {
            tree.drop_content(state, before);
        } else if before.rights() != meta.attr.rights() {
            tree.save(state);
            if state.kernel_cache.is_believed() {
                tree.tell_kernel(state, |kernel| kernel.forget_attr(state.meta.id));
            }
        } else if moved || self.saves_dates || has_long_ttl || !was_trusted {
            tree.mark(state);
        }
        Seen::Same
    }
}
