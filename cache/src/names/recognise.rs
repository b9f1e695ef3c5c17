//! Recognising a known file under a name that is new: a hard link, a rename, or another spelling.

use std::ffi::OsString;

use rustc_hash::FxHashSet;

use super::change::Change;
use super::node::{Node, State};
use super::observe::Look;
use crate::types::{Kind, Link, NodeId, Stamp, Stat, spelling};

impl Look<'_> {
    /// Gives entries the spellings of a listing, and takes from that those of names that we are
    /// changing.
    /// Some origins list a name in another case than it was made with.
    pub(super) fn respell(&self, dir: &Node, listing: &mut Vec<(OsString, Stat)>) {
        let listed: FxHashSet<OsString> = listing.iter().map(|(name, _)| name.clone()).collect();
        let mut change = self.tree.change();
        change.load(dir);
        let changing = change.state(dir).directory_mut().outdated_keys(self.tick);
        listing.retain(|(name, _)| {
            let directory = change.state(dir).directory_mut();
            if directory.get(name).is_some() {
                return true;
            }
            if changing.contains(&spelling::key(name)) {
                return false;
            }
            let mut unlisted =
                directory.spelled_like(name).filter(|(own, _)| !listed.contains(&***own));
            if let Some((old, node)) =
                unlisted.next().map(|(own, node)| (own.clone(), node.clone()))
            {
                drop(unlisted);
                let link = Link { dir: dir.id, name: name.as_os_str().into() };
                change.attach(dir, &link.name, &node);
                change.set_origin_name(&node, &link, true);
                change.remove(dir, &old, &node);
                change.finish();
            }
            true
        });
    }

    /// The node that is the same file as `stat` under another name.
    pub(super) fn other_name_of(
        &self,
        change: &mut Change,
        dir: &Node,
        stat: &Stat,
    ) -> Option<Node> {
        if stat.attr.kind == Kind::Directory {
            return None;
        }
        // A stamp of format 1 has no handle.
        let keys = [Stamp::of(stat).file_key(), stat.identity];
        let node = self
            .tree
            .get(*keys.iter().find_map(|key| change.structure.identities.get(key))?)
            .ok()?;
        let state @ State { meta, device, .. } = &*change.state(&node);
        let stamp =
            meta.stamp.filter(|stamp| stamp.identity == stat.identity && stat.identity != 0)?;
        let can_follow =
            stamp.handle != 0 && !self.tree.has_work(meta) && !self.is_overtaken(state);
        let may_gain_name = match meta.is_orphan() {
            true => state.awaits_name() || (state.displaced && can_follow),
            false => stat.attr.nlink >= 2 || stat.may_hide_links || can_follow,
        };
        // Subvolumes and snapshots repeat inode numbers, and an earlier mount may have given them
        // to other files.
        let is_same = match stamp.handle {
            0 => {
                (*device == stat.device || (*device == 0 && meta.pending.is_some()))
                    && (stamp.same_data(stat) || meta.is_being_written())
            }
            handle => handle == stat.handle,
        };
        // The kernel keeps a symlink's target for the node's life.
        let has_same_target =
            meta.attr.kind != Kind::Symlink || (stamp.same_data(stat) && !meta.racy);
        if !(is_same && has_same_target && meta.attr.kind == stat.attr.kind && may_gain_name) {
            return None;
        }
        let home = meta.names.first().and_then(|link| self.tree.get(link.dir).ok());
        let is_copy =
            stat.handle == 0 && home.is_some_and(|home| self.lie_in_copies(change, &home, dir));
        (!is_copy).then_some(node)
    }

    /// Whether the way from one directory to another enters a subvolume that repeats inode numbers,
    /// beginning with that of its top directory.
    fn lie_in_copies(&self, change: &mut Change, one: &Node, other: &Node) -> bool {
        let [one, other] = [one, other].map(|dir| {
            let (mut above, mut at) = (FxHashSet::default(), Some(dir.clone()));
            while let Some(dir) = at {
                let meta = &change.state(&dir).meta;
                above.extend(meta.stamp.map(|stamp| (dir.id, stamp.file_key())));
                at = meta.names.first().and_then(|link| self.tree.get(link.dir).ok());
            }
            above
        });
        let repeats = |(id, key): &(NodeId, u64)| {
            one.union(&other).any(|(own, same)| own != id && same == key)
        };
        one.symmetric_difference(&other).any(repeats)
    }
}
