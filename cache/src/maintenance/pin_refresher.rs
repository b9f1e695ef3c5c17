//! The background thread that keeps the cache in line with the pins and the rules: it fetches what
//! has appeared or changed on pinned paths, and has known files follow rules that have changed.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use derive_new::new;

use super::pins::Pins;
use super::shortfall::Shortfall;
use super::trees::Trees;
use super::warm::{Purpose, Warmer};
use crate::names::{NameCache, Node, PinState, PlacementWork};
use crate::origin::Origin;
use crate::pending::PendingChanges;
use crate::threads::{Activity, guarded};
use crate::types::{Caller, Error, Result, VolumeId, printable};

/// How often all pinned paths are checked, unless that would take more than a twentieth of the time.
const PERIOD: Duration = Duration::from_secs(600);
const LEAST_REST: u32 = 20;
/// How soon a refresh is tried again that has found the origin away.
const RETRY: Duration = Duration::from_secs(10);
/// The nodes of so many pinned paths are held in memory at a time.
const BATCH: usize = 4096;
/// Work comes in bursts, as a listing's does.
const GATHERING: Duration = Duration::from_millis(50);

#[derive(new)]
#[allow(clippy::too_many_arguments)]
pub struct PinRefresher {
    activity: Arc<Activity>,
    names: Arc<NameCache>,
    origin: Arc<Origin>,
    pending: Arc<PendingChanges>,
    trees: Arc<Trees>,
    warmer: Arc<Warmer>,
    pins: Arc<Pins>,
    /// Each reason is logged once.
    #[new(default)]
    logged: Vec<String>,
}

impl PinRefresher {
    /// Runs until the engine stops.
    pub fn run(mut self) {
        let mut due = Instant::now();
        while self.activity.running().is_ok() {
            self.pins.wait_for_commands();
            let (work, began) = (self.names.placement().take(), Instant::now());
            let refreshes = work.refreshes || due <= began;
            let done = guarded(|| self.work(work, refreshes));
            if matches!(done.as_ref().map_err(Error::cause), Err(Error::Offline)) {
                due = Instant::now() + RETRY;
            } else if refreshes {
                due = Instant::now() + PERIOD.max(began.elapsed() * LEAST_REST);
            }
            self.names.placement().wait(due.saturating_duration_since(Instant::now()));
            if self.activity.running().is_ok() {
                std::thread::sleep(GATHERING);
            }
        }
    }

    fn work(&mut self, work: PlacementWork, refreshes: bool) -> Result<()> {
        if !work.to_match.is_empty() {
            self.pending.expedite_written_through();
            for top in work.to_match.iter().filter_map(|id| self.names.find(*id).ok()) {
                self.trees.for_each_known(&top, |node| _ = self.names.follow_rules(node))?;
            }
            self.names.note_matched();
        }
        let mut tops: Vec<_> =
            work.to_fetch.iter().filter_map(|id| self.names.get(*id).ok()).collect();
        tops.retain(|node| self.is_pinned(node) && self.is_incomplete(node));
        let paths = if refreshes { self.pins.paths_under(Path::new("")) } else { Vec::new() };
        if tops.is_empty() && paths.is_empty() {
            return Ok(());
        }
        if self.origin.is_offline(VolumeId::ROOT) {
            return Err(Error::Offline);
        }
        for batch in paths.chunks(BATCH) {
            self.fetch(batch.iter().filter_map(|path| self.find_pinned(path)).collect())?;
        }
        self.fetch(tops)
    }

    fn is_pinned(&self, node: &Node) -> bool {
        self.names.matched(node).is_pinned() && !node.read().meta.is_orphan()
    }

    fn is_incomplete(&self, node: &Node) -> bool {
        let is_unlisted = self.names.in_directory(node, |_, directory| directory.listed == 0);
        is_unlisted.unwrap_or_else(|_| self.warmer.missing_bytes(node) > 0)
    }

    /// Also forgets a path at which a pattern no longer pins anything.
    fn find_pinned(&self, path: &Path) -> Option<Node> {
        let known = path.ancestors().find_map(|path| self.trees.resolve_known(path))?;
        if self.names.ancestry(&known).any(|dir| self.warmer.is_unmounted(&dir)) {
            return None;
        }
        match self.trees.resolve(&Caller::daemon(), path) {
            Ok(node) if self.is_pinned(&node) => return Some(node),
            Err(error) if !error.is_absence() => {}
            _ if self.names.pins(|pins| pins.get(path)) == Some(PinState::Found) => {
                self.names.change_pins(|pins| pins.set(path, None));
            }
            _ => {}
        }
        None
    }

    fn fetch(&mut self, tops: Vec<Node>) -> Result<()> {
        if tops.is_empty() {
            return Ok(());
        }
        let caller = Caller::daemon();
        let warming = self.warmer.begin(&caller, tops, Purpose::Refresh)?;
        warming.survey(&mut |_| true)?;
        for Shortfall { reason, example, is_failure, .. } in warming.fetch(&mut |_| true)?.1 {
            if is_failure && !self.logged.contains(&reason) {
                tracing::warn!("{} is pinned but not cached: {reason}", printable(example));
                self.logged.push(reason);
            }
        }
        Ok(())
    }
}
