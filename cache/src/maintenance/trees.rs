//! Walking trees of the mount. No walk holds a whole tree in memory.

use std::path::{Component, Path};
use std::sync::Arc;

use derive_new::new;
use rustc_hash::FxHashSet;
use rustix::io::Errno;

use crate::fetch::Revalidator;
use crate::names::{NameCache, Node};
use crate::threads::Activity;
use crate::types::{Caller, Kind, MAY_READ, MAY_SEARCH, NodeId, Result};

/// Tells a file's first name from its others, with memory for hard links only.
#[derive(Default)]
pub struct Linked(FxHashSet<NodeId>);

impl Linked {
    pub fn is_first(&mut self, node: &Node) -> bool {
        !node.read().meta.is_linked() || self.0.insert(node.id)
    }
}

#[derive(new)]
pub struct Trees {
    activity: Arc<Activity>,
    names: Arc<NameCache>,
    revalidator: Arc<Revalidator>,
}

impl Trees {
    /// Finds a path below the root, following no symlink.
    pub fn resolve(&self, caller: &Caller, path: &Path) -> Result<Node> {
        path.components().try_fold(self.names.referenced(NodeId::ROOT)?, |dir, part| match part {
            Component::Normal(name) => self.revalidator.existing(caller, &dir, name),
            Component::ParentDir => Err(Errno::INVAL.into()),
            _ => Ok(dir),
        })
    }

    /// The same with no word to the origin.
    pub fn resolve_known(&self, path: &Path) -> Option<Node> {
        path.iter().try_fold(self.names.referenced(NodeId::ROOT).ok()?, |dir, name| {
            self.names.in_directory(&dir, |_, directory| directory.get(name).cloned()).ok()?
        })
    }

    pub fn known_entries(&self, dir: &Node) -> Result<Vec<Node>> {
        Ok(self.names.children(dir, 0, usize::MAX)?.into_iter().map(|(.., child)| child).collect())
    }

    /// What a directory holds, by a listing that is recent if it is to be `checked`, and else whole.
    pub fn entries(&self, caller: &Caller, dir: &Node, checked: bool) -> Result<Vec<Node>> {
        // No kernel checks the caller's rights for what is below the top.
        if !dir.read().meta.permits(caller.credentials(), MAY_READ | MAY_SEARCH) {
            return Err(Errno::ACCESS.into());
        }
        self.names.wait_for_room(caller, dir)?;
        if checked || self.names.in_directory(dir, |_, directory| directory.listed == 0)? {
            self.revalidator.listing(caller, dir)?;
        }
        self.known_entries(dir)
    }

    /// The regular files at and below `tops`, directory by directory and in the order of their
    /// listings. `entries` gives those of a directory.
    pub fn files(
        tops: &[Node],
        entries: impl Fn(&Node) -> Result<Vec<Node>>,
    ) -> impl Iterator<Item = Result<Node>> {
        let (mut open, mut linked) =
            (Vec::from_iter(tops.iter().rev().cloned()), Linked::default());
        std::iter::from_fn(move || {
            loop {
                let node = open.pop()?;
                let kind = node.read().meta.attr.kind;
                if kind == Kind::File && linked.is_first(&node) {
                    return Some(Ok(node));
                } else if kind == Kind::Directory {
                    let mut entries = match entries(&node) {
                        Ok(entries) => entries,
                        Err(error) => return Some(Err(error)),
                    };
                    entries.sort_by_cached_key(|node| node.read().meta.is_directory());
                    open.extend(entries.into_iter().rev());
                }
            }
        })
    }

    /// Visits all that the cache knows at and below `top`, with no word to the origin. Each visit
    /// gets what that of its directory has returned, and the one of `top` gets `first`.
    pub fn descend<T: Clone>(
        &self,
        top: &Node,
        first: T,
        mut visit: impl FnMut(&Node, T) -> T,
    ) -> Result<()> {
        let mut open = vec![(top.clone(), first)];
        while let Some((node, above)) = open.pop() {
            let is_directory = node.read().meta.is_directory();
            if is_directory {
                self.names.wait_for_room(&Caller::daemon(), &node)?;
            }
            let _active = self.activity.begin()?;
            let own = visit(&node, above);
            let entries = if is_directory { self.known_entries(&node)? } else { Vec::new() };
            open.extend(entries.into_iter().map(|child| (child, own.clone())));
        }
        Ok(())
    }

    pub fn for_each_known(&self, top: &Node, mut visit: impl FnMut(&Node)) -> Result<()> {
        self.descend(top, (), |node, ()| visit(node))
    }
}
