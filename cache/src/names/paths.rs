//! Where a node is, in the mount and on the origin.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use rustc_hash::FxHashSet;
use rustix::io::Errno;
use rustix::thread::CapabilitySet;
use smallvec::SmallVec;

use super::cache::NameCache;
use super::node::Node;
use crate::types::{
    Credentials, Error, FileFlags, Link, MAY_SEARCH, Meta, NodeId, OriginPath, Result, VolumeId,
    Xattrs,
};

/// No real path is this deep, but a walk that races with renames could go on for ever.
pub(super) const MOST_DEPTH: usize = 1 << 20;

impl NameCache {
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

    /// Has the origin asked again about what is at a path, if that is in memory.
    pub fn expire_path(&self, path: &Path) {
        let child = |dir: &Node, name| dir.read().directory.as_ref()?.get(name).cloned();
        let root = self.get(NodeId::ROOT).ok();
        let dir = path.parent().into_iter().flatten().fold(root, |dir, name| child(&dir?, name));
        let Some((dir, name)) = dir.zip(path.file_name()) else { return };
        if let Some(node) = child(&dir, name) {
            node.write().meta.expired = true;
            self.tell_kernel(&dir.read(), |kernel| kernel.forget_name(dir.id, name));
        }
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

    /// The directory and those above it, up to the root.
    pub fn ancestry(&self, dir: &Node) -> impl Iterator<Item = Node> + use<'_> {
        std::iter::successors(Some(dir.clone()), |dir| self.parent(dir))
    }

    /// Looks at `dirs` and the directories above them.
    pub fn above(&self, dirs: impl IntoIterator<Item = NodeId>, who: &Credentials) -> Above {
        let mut above = Above::default();
        let dirs = dirs
            .into_iter()
            .filter(|_| !who.has(CapabilitySet::DAC_OVERRIDE))
            .filter_map(|dir| self.get(dir).ok());
        for dir in dirs.flat_map(|dir| self.ancestry(&dir)) {
            let meta = &dir.read().meta;
            let mut changers = meta.pending.iter().flat_map(|pending| pending.rights_changed_by());
            above.changing.extend(changers.any(|uid| uid != who.uid).then_some(dir.id));
            above.is_closed |= !meta.permits(who, MAY_SEARCH);
        }
        above
    }

    /// The directories by which the origin has a node, or will have it when its turn comes.
    pub fn parents(&self, node: &Node) -> SmallVec<[NodeId; 2]> {
        let meta = &node.read().meta;
        let mut dirs: SmallVec<[_; 2]> =
            meta.origin_names().iter().chain(&meta.names).map(|link| link.dir).collect();
        dirs.dedup();
        dirs
    }

    /// Where on the origin a node lies. One that the origin lacks lies where its directory does.
    pub fn site_of(&self, node: &Node) -> Site {
        let mut at = node.clone();
        for _ in 0..MOST_DEPTH {
            let state = at.read();
            if let Some(stamp) = state.meta.stamp {
                let volume = if at.id == NodeId::ROOT { VolumeId::ROOT } else { stamp.volume };
                let flags =
                    if at.id == node.id { stamp.flags } else { stamp.flags - FileFlags::PROTECTED };
                return Site { volume, device: state.device, flags };
            }
            let dir = state.meta.names.first().map(|link| link.dir);
            drop(state);
            let Some(dir) = dir.and_then(|dir| self.get(dir).ok()) else { break };
            at = dir;
        }
        Site { volume: VolumeId::UNKNOWN, device: 0, flags: FileFlags::empty() }
    }

    pub fn volume_of(&self, node: &Node) -> VolumeId {
        self.site_of(node).volume
    }

    /// Whether a node's volume is known to have no xattrs. What the root lacks, all of its volume
    /// does.
    pub fn lacks_xattrs(&self, node: &Node) -> bool {
        self.volume_of(node) == VolumeId::ROOT
            && self
                .get(NodeId::ROOT)
                .is_ok_and(|root| matches!(root.read().meta.xattrs, Xattrs::Unsupported))
    }

    pub fn path_of_link(&self, link: &Link) -> PathBuf {
        self.get(link.dir)
            .ok()
            .and_then(|dir| self.path(&dir))
            .unwrap_or_default()
            .join(&*link.name)
    }

    /// The path at which the origin has the node now, as `who` may walk it.
    pub fn origin_path(&self, node: &Node, who: &Credentials) -> Result<OriginPath> {
        let (mut steps, mut at, mut volume) = (Vec::new(), node.clone(), None);
        while at.id != NodeId::ROOT {
            let state = at.read();
            let link = match state.meta.origin_names().first() {
                Some(_) if state.meta.is_maybe_done() => return Err(Error::Offline),
                Some(_) if steps.len() > MOST_DEPTH => return Err(Errno::LOOP.into()),
                Some(link) => link.clone(),
                None if state.meta.is_directory() => return Err(Errno::NOENT.into()),
                None => return Err(Errno::STALE.into()),
            };
            volume = volume.or(state.meta.stamp.map(|stamp| stamp.volume));
            drop(state);
            at = self.get(link.dir)?;
            steps.push((link.name, is_passed(&at.read().meta, who)));
        }
        let has_work = node.read().meta.pending.is_some();
        let mut path = OriginPath::default().through(volume.unwrap_or(VolumeId::UNKNOWN), has_work);
        steps.iter().rev().for_each(|(name, is_held)| path.push(name, *is_held));
        Ok(path)
    }

    /// The origin's path for a name that a node has, or is known to have had.
    pub fn origin_path_by(&self, link: &Link, who: &Credentials) -> Result<OriginPath> {
        let dir = self.get(link.dir)?;
        let mut path = self.origin_path(&dir, who)?;
        path.push(&link.name, is_passed(&dir.read().meta, who));
        Ok(path)
    }

    /// Names the file in an error.
    pub fn locate(&self, error: Error, node: &Node) -> Error {
        match error {
            Error::At { .. } | Error::WouldWait => error,
            _ => error.at(self.path(node).unwrap_or_else(|| "(a deleted file)".into())),
        }
    }
}

/// Whether a user who acts below a directory got there without searching it. If the mount does
/// not let them search it, they hold something open below, unless they came before it was closed.
fn is_passed(dir: &Meta, who: &Credentials) -> bool {
    !dir.permits(who, MAY_SEARCH)
        && !dir.pending.as_ref().is_some_and(|pending| pending.has_new_rights)
}

/// The part of the origin that holds a node.
#[derive(Clone, Copy)]
pub struct Site {
    pub volume: VolumeId,
    /// 0 if the origin has not reported the node during this mount.
    pub device: u32,
    pub flags: FileFlags,
}

/// What the directories above a node mean for one user's calls to it.
#[derive(Default)]
pub struct Above {
    /// Those with changes of rights that the origin lacks, and that are not all the user's own.
    pub changing: Vec<NodeId>,
    /// The user may not search one of them, and so holds something open below it.
    pub is_closed: bool,
}
