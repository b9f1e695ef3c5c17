//! The engine's interface for deciding what is cached: rules, pins, warming and evicting.

use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::operations::Engine;
use crate::maintenance::{Pin, Purpose, Shortfall, Warmed};
use crate::names::Node;
use crate::options::PathRules;
use crate::threads::in_parallel;
use crate::types::{Caller, Error, NodeId, Result};

impl Engine {
    pub fn rules(&self) -> PathRules {
        self.0.settings.rules()
    }

    /// Whether what the origin has said of a node is never checked again during this mount.
    pub fn is_trusted_forever(&self, id: NodeId) -> bool {
        self.node(id).is_ok_and(|node| self.0.names.trust_in(&node).ttl == Duration::MAX)
    }

    /// Follows a change of the options, and of the rules if there are `new` ones.
    pub(super) fn apply_rules(&self, new: Option<PathRules>) {
        let (names, old) = (&self.0.names, self.rules());
        new.iter().for_each(|new| self.0.settings.set_rules(new.clone()));
        if old.is_empty() && new.as_ref().is_none_or(PathRules::is_empty) {
            return;
        }
        names.begin_epoch();
        if let Some(new) = new {
            names.recall_from_kernel();
            if let Ok(_active) = self.begin_change() {
                names.in_memory().iter().for_each(|node| names.drop_if_excluded(node));
            }
            if new.placement_digest() != old.placement_digest() {
                names.match_later(NodeId::ROOT);
            }
            names.placement().add(|work| work.refreshes = true);
        }
        self.0.pending.expedite_written_through();
    }

    /// Fetches a file or a tree. `progress` ends that by returning false. Fails if any of it is left
    /// out, other than by a rule.
    pub fn warm(
        &self,
        caller: &Caller,
        id: NodeId,
        pin: bool,
        progress: &mut dyn FnMut(Warmed) -> bool,
    ) -> Result<Warmed> {
        let path = self.path_of(id).ok_or(Errno::NOENT)?;
        let (warmed, left) =
            self.warm_nodes(caller, vec![(path, self.node(id)?)], pin, progress)?;
        match left.into_iter().find(|shortfall| shortfall.is_failure) {
            Some(failure) => Err(Error::Invalid(failure.reason).at(failure.example)),
            None => Ok(warmed),
        }
    }

    /// The same for paths from the root, of which the first have the first right to room. Returns what
    /// it has left out.
    pub fn warm_paths(
        &self,
        caller: &Caller,
        paths: &[PathBuf],
        pin: bool,
        progress: &mut dyn FnMut(Warmed) -> bool,
    ) -> Result<(Warmed, Vec<Shortfall>)> {
        let found = Mutex::new(Vec::new());
        let find = |(rank, path): (usize, &PathBuf)| {
            match self.0.trees.resolve(caller, path) {
                Ok(node) => found.lock().push((rank, (self.path_to(&node, path), node))),
                // It has been removed meanwhile, as any file below a path may be.
                Err(error) if error.is_absence() && paths.len() > 1 => {}
                Err(error) => return Err(error.at(path.clone())),
            }
            Ok(())
        };
        in_parallel(paths.iter().enumerate(), find, &mut || progress(Warmed::default()))?;
        let mut found = found.into_inner();
        found.sort_unstable_by_key(|(rank, _)| *rank);
        self.warm_nodes(caller, found.into_iter().map(|(_, top)| top).collect(), pin, progress)
    }

    /// The same for one node, with no pin.
    pub fn warm_node(
        &self,
        caller: &Caller,
        id: NodeId,
        progress: &mut dyn FnMut(Warmed) -> bool,
    ) -> Result<(Warmed, Vec<Shortfall>)> {
        self.warm_nodes(caller, vec![(PathBuf::new(), self.node(id)?)], false, progress)
    }

    /// A path as the entries spell it. Of a file's several names, the one that was typed stands.
    fn path_to(&self, node: &Node, typed: &Path) -> PathBuf {
        let has_one_name = node.read().meta.names.len() == 1;
        has_one_name.then(|| self.0.names.path(node)).flatten().unwrap_or_else(|| typed.into())
    }

    fn warm_nodes(
        &self,
        caller: &Caller,
        tops: Vec<(PathBuf, Node)>,
        pin: bool,
        progress: &mut dyn FnMut(Warmed) -> bool,
    ) -> Result<(Warmed, Vec<Shortfall>)> {
        self.0.activity.note_use();
        tops.first().inspect(|(_, node)| caller.set_volume(self.0.names.volume_of(node)));
        if pin {
            return self.0.pins.pin(caller, tops, progress);
        }
        let nodes = tops.into_iter().map(|(_, node)| node).collect();
        let warming = self.0.warmer.begin(caller, nodes, Purpose::Warm)?;
        warming.survey(progress)?;
        warming.fetch(progress)
    }

    pub fn unpin(&self, caller: &Caller, id: NodeId) -> Result<()> {
        self.unpin_path(caller, &self.path_of(id).ok_or(Errno::NOENT)?).map(drop)
    }

    /// Unpins all at and below a path, which need not exist if it is pinned. Returns what stays pinned.
    pub fn unpin_path(&self, caller: &Caller, path: &Path) -> Result<Vec<Shortfall>> {
        caller.may_wait()?;
        self.0.activity.note_use();
        let is_listed = self.0.names.pins(|pins| pins.under(path).next().is_some());
        match is_listed {
            true => self.0.pins.unpin(path),
            false => self.0.pins.unpin(&self.path_to(&self.0.trees.resolve(caller, path)?, path)),
        }
    }

    /// What is pinned at and below a path, as far as the cache knows it.
    pub fn pins(&self, path: &Path) -> Result<Vec<Pin>> {
        self.0.pins.list(path)
    }

    pub fn evict(&self, caller: &Caller, id: NodeId) -> Result<()> {
        self.evict_and_report(caller, id).map(drop)
    }

    /// Forgets clean data, and what the origin said about names and attributes. Returns what stays.
    pub fn evict_and_report(&self, caller: &Caller, id: NodeId) -> Result<Vec<Shortfall>> {
        caller.may_wait()?;
        self.0.evictor.evict(&self.node(id)?)
    }
}
