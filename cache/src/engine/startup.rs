//! What an engine starts from, besides its options.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use fcache_store::Disk;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::maintenance::remembered_origin;
use crate::names::{Inherited, Kernel};
use crate::options::{Options, PathRules, ServiceOptions};
use crate::origin::{Faults, Origin};
use crate::types::{MemoryLimits, NodeId, OpenError, Opened, Opener, printable};

/// The circumstances of a mount.
#[derive(Default)]
#[non_exhaustive]
pub struct Startup {
    pub service: ServiceOptions,
    /// What the file that `service` names has.
    pub rules: PathRules,
    pub kernel: Option<Arc<dyn Kernel>>,
    /// The origin's root, if the mount covers its path.
    pub covered: Option<OwnedFd>,
    /// Set if the mount is live, and this engine takes it over.
    pub inheritance: Option<Inheritance>,
}

/// What the kernel still holds of an earlier engine's answers.
#[derive(Default)]
#[non_exhaustive]
pub struct Inheritance {
    /// Nodes, each with the directory that it was last seen in and its count of references.
    pub references: Vec<(NodeId, NodeId, u64)>,
    /// Open files: a key for [`crate::Engine::take_handles`], the node, and [`crate::Handle::save`].
    pub handles: Vec<(u64, NodeId, Vec<u8>)>,
    /// What a [`crate::Custodian`] held, each with its label.
    pub descriptors: Vec<(Vec<u8>, OwnedFd)>,
    /// The [`crate::Backing::key`] of each file that the kernel may read by itself.
    pub lent: Vec<u64>,
    /// What [`crate::Engine::hand_over`] returned, unless that engine died.
    pub unsynced: Option<Vec<NodeId>>,
}

/// What tests replace.
pub struct Seams {
    pub disk: Arc<dyn Disk>,
    pub faults: Option<Arc<dyn Faults>>,
    pub limits: MemoryLimits,
}

impl Startup {
    /// Reaches the origin, or expects the one that the cache remembers if it may be away.
    pub(super) fn connect(
        &mut self,
        root: &Path,
        options: &Options,
        seams: &Seams,
    ) -> Opened<Origin> {
        let (covered, faults) = (self.covered.take(), seams.faults.clone());
        let may_be_away = self.service.start_offline || self.inheritance.is_some();
        let remembered = match may_be_away && !options.origin_moved {
            true => remembered_origin(options, &*seams.disk)?.filter(|known| known.path == root),
            false => None,
        };
        if let Some(known) = remembered {
            return Origin::expect(root, covered, known.filesystem, faults)
                .map_err(OpenError::io(root));
        }
        let origin = Origin::connect(root, covered, faults).map_err(OpenError::io(root))?;
        if self.service.start_offline && origin.may_be_bare() {
            return Err(OpenError::Refused(format!(
                "the origin {} is an empty folder with nothing mounted on it, and this cache does not know it yet; mount the origin first, or if this is the origin, mount once without start_offline",
                printable(root)
            )));
        }
        Ok(origin)
    }
}

impl Inheritance {
    pub(super) fn open_nodes(&self) -> FxHashSet<NodeId> {
        self.handles.iter().map(|(_, node, _)| *node).collect()
    }

    /// The openers of the handles that can be read back.
    pub(super) fn openers(&self) -> Vec<(u64, NodeId, Arc<Opener>)> {
        let restore = |(key, node, saved): &(u64, NodeId, Vec<u8>)| {
            Some((*key, *node, Opener::restore(saved)?))
        };
        self.handles.iter().filter_map(restore).collect()
    }

    pub(super) fn nodes(
        &self,
        openers: &[(u64, NodeId, Arc<Opener>)],
    ) -> FxHashMap<NodeId, Inherited> {
        let unsynced: Option<FxHashSet<_>> = self.unsynced.as_ref().map(|all| all.iter().collect());
        let mut nodes = FxHashMap::<NodeId, Inherited>::default();
        let root = (NodeId::ROOT, NodeId::ROOT, 0);
        for (id, dir, lookups) in self.references.iter().chain([&root]) {
            let unsynced = unsynced.as_ref().is_none_or(|all| all.contains(id));
            let new = Inherited { dir: *dir, lookups: 0, openers: Vec::new(), unsynced };
            nodes.entry(*id).or_insert(new).lookups += lookups;
        }
        for (_, id, opener) in openers {
            nodes.entry(*id).and_modify(|node| node.openers.push(opener.clone()));
        }
        nodes
    }
}
