//! Pinning and unpinning paths on request, and listing what is pinned.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use derive_new::new;
use parking_lot::RwLock;

use super::shortfall::{Shortfall, Shortfalls};
use super::trees::{Linked, Trees};
use super::warm::{Progress, Purpose, Warmed, Warmer};
use crate::data::DataCache;
use crate::journal::Journal;
use crate::names::{NameCache, Node, PinState};
use crate::options::{PinnedBy, Settings};
use crate::threads::Activity;
use crate::types::{Caller, Error, Kind, Result};

/// A pinned file or tree.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Pin {
    /// From the mount's root.
    pub path: PathBuf,
    /// The line and the pattern of the rule that pins it. `None` if a command has.
    pub rule: Option<(u32, String)>,
    /// Whether the cache knows of anything at the path.
    pub exists: bool,
    /// The files that the cache knows there, and that no pin of their own covers.
    pub files: u64,
    pub bytes: u64,
    pub cached_bytes: u64,
}

#[derive(new)]
pub struct Pins {
    settings: Arc<Settings>,
    activity: Arc<Activity>,
    journal: Arc<Journal>,
    data: Arc<DataCache>,
    names: Arc<NameCache>,
    trees: Arc<Trees>,
    warmer: Arc<Warmer>,
    /// Shared by commands that are pinning, which the background must not do for them.
    #[new(default)]
    pinning: RwLock<()>,
}

impl Pins {
    /// Pins each node's path, and fetches what is there. A pin that does not fit is refused, and one
    /// whose fetching is cut short is taken back.
    pub fn pin(
        &self,
        caller: &Caller,
        tops: Vec<(PathBuf, Node)>,
        progress: Progress,
    ) -> Result<(Warmed, Vec<Shortfall>)> {
        let _pinning = self.pinning.read_recursive();
        let nodes = tops.iter().map(|(_, node)| node.clone()).collect();
        let warming = self.warmer.begin(caller, nodes, Purpose::Pin)?;
        let (wanted, room) = (warming.survey(progress)?, self.data.unpinned_capacity());
        if wanted > room {
            return Err(Error::PinTooLarge { wanted, room });
        }
        // A stop waits for the pin to be taken back.
        let _active = self.activity.begin()?;
        let replaced: Vec<_> = (self.names).change_pins(|pins| {
            tops.iter().flat_map(|(path, _)| pins.assign(path, true)).collect()
        });
        warming.fetch(progress).inspect_err(|_| {
            self.names.change_pins(|pins| {
                replaced.iter().rev().for_each(|(path, state)| pins.set(path, *state));
            });
            for (_, top) in &tops {
                if self.trees.for_each_known(top, |node| _ = self.names.follow_rules(node)).is_err()
                {
                    self.names.match_later(top.id);
                }
            }
        })
    }

    /// Unpins a path, which need not exist, and all below it. Returns what stays pinned.
    pub fn unpin(&self, path: &Path) -> Result<Vec<Shortfall>> {
        let top = self.trees.resolve_known(path);
        self.names.change_pins(|pins| pins.assign(path, false));
        let (kept, mut linked) = (Shortfalls::default(), Linked::default());
        let visit = |node: &Node| {
            let reason = match self.names.follow_rules(node).pinned_by() {
                _ if node.read().meta.attr.kind != Kind::File || !linked.is_first(node) => return,
                Some(PinnedBy::Rule(line)) => format!("pinned by line {line} of the rules"),
                Some(PinnedBy::Command) => "pinned under another name; see 'fcache pins'".into(),
                None => return,
            };
            let size = node.read().meta.attr.size;
            kept.add(reason, true, size, self.names.path(node));
        };
        if let Some(top) = top {
            self.trees
                .for_each_known(&top, visit)
                .inspect_err(|_| self.names.match_later(top.id))?;
        }
        let kept = kept.into_list();
        if path.as_os_str().is_empty() && kept.is_empty() {
            self.data.unpin_all();
        }
        // Another pin may have been waiting for the room.
        self.names.placement().add(|work| work.refreshes = true);
        self.journal.request_checkpoint();
        Ok(kept)
    }

    /// The pins at and below a path, and the one that covers it.
    pub fn list(&self, top: &Path) -> Result<Vec<Pin>> {
        let (rules, mut pins) = (self.settings.rules(), BTreeMap::<PathBuf, Pin>::new());
        let spelled_out: BTreeMap<_, _> = rules.pinned_paths().collect();
        let describe = |line| rules.pattern_on(line).map(|pattern| (line, pattern.into()));
        let mut starts = self.paths_under(top);
        starts.insert(0, top.into());
        let (mut linked, mut walked) = (Linked::default(), None::<PathBuf>);
        for start in starts {
            let Some(node) = self.trees.resolve_known(&start) else {
                let is_listed = self.names.pins(|pins| pins.get(&start)) == Some(PinState::Pinned);
                let rule = spelled_out.get(&start).and_then(|line| describe(*line));
                if is_listed || rule.is_some() {
                    let rule = rule.filter(|_| !is_listed);
                    pins.insert(start.clone(), Pin { path: start, rule, ..Pin::default() });
                }
                continue;
            };
            let is_walked = walked.as_ref().is_some_and(|walked| start.starts_with(walked));
            if is_walked || !self.names.matched(&node).is_pinned() {
                continue;
            }
            walked = Some(start.clone());
            let first = node.id;
            self.trees.descend(&node, None::<(PinnedBy, PathBuf)>, |node, above| {
                let by = self.names.matched(node).pinned_by()?;
                let path = match above {
                    Some((same, path)) if same == by => path,
                    None if node.id == first && start == top => self.highest_covered(node, by)?,
                    None if node.id == first => start.clone(),
                    _ => self.names.path(node)?,
                };
                let pin = pins.entry(path.clone()).or_insert_with(|| {
                    let rule = match by {
                        PinnedBy::Rule(line) => describe(line),
                        PinnedBy::Command => None,
                    };
                    Pin { path: path.clone(), rule, exists: true, ..Pin::default() }
                });
                let attr = node.read().meta.attr;
                if attr.kind == Kind::File && linked.is_first(node) {
                    (pin.files, pin.bytes) = (pin.files + 1, pin.bytes + attr.size);
                    pin.cached_bytes += attr.size.saturating_sub(self.warmer.missing_bytes(node));
                }
                Some((by, path))
            })?;
        }
        Ok(pins.into_values().collect())
    }

    /// The highest path at or above a node that the same pin covers.
    fn highest_covered(&self, node: &Node, by: PinnedBy) -> Option<PathBuf> {
        let is_covered = |dir: &Node| self.names.matched(dir).pinned_by() == Some(by);
        self.names.path(&self.names.ancestry(node).take_while(is_covered).last()?)
    }

    /// The paths at and below `top` at which something may be pinned, in order.
    pub fn paths_under(&self, top: &Path) -> Vec<PathBuf> {
        let mut paths: Vec<PathBuf> =
            self.names.pins(|pins| pins.under(top).map(|(path, _)| path.into()).collect());
        paths.extend(
            self.settings
                .rules()
                .pinned_paths()
                .map(|(path, _)| path)
                .filter(|path| path.starts_with(top)),
        );
        paths.sort_unstable();
        paths.dedup();
        paths
    }

    /// Waits until no command is pinning.
    pub fn wait_for_commands(&self) {
        drop(self.pinning.write());
    }
}
