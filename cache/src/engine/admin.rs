//! The engine's interface for an administrator: options, figures and draining.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fcache_policy::{FileHeat, Heat};

use super::operations::Engine;
use crate::data::{FileReport, configured_size};
use crate::files::Entry;
use crate::maintenance::complete_options;
use crate::options::{Options, PathRules};
use crate::stats::{Figure, Stats, Value, estimate_figures};
use crate::types::{Caller, Error, NodeId, Result, VolumeId, size_text};

/// What a drain has left to do.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Backlog {
    pub bytes: u64,
    pub operations: u64,
}

/// A file whose write-back fails.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stuck {
    pub path: PathBuf,
    pub reason: String,
}

impl Engine {
    pub fn is_offline(&self) -> bool {
        self.0.origin.is_offline(VolumeId::ROOT)
    }

    /// How long the origin has left a probe unanswered.
    pub fn origin_silent_for(&self) -> Duration {
        self.0.origin.silent_for(VolumeId::ROOT)
    }

    /// Calls from before this moment hang on a mount of the origin that has since been replaced.
    pub fn stranded_before(&self) -> Option<std::time::Instant> {
        self.0.origin.stranded_before(VolumeId::ROOT)
    }

    /// The same two, also for the filesystem beneath the origin that a caller is waiting for.
    pub fn outage_of(&self, caller: &Caller) -> (Duration, Option<std::time::Instant>) {
        (self.0.origin.silent_for(caller.volume()), self.0.origin.stranded_before(caller.volume()))
    }

    /// Whether a thread seems stuck in a filesystem of the origin, which may keep the process from
    /// ending.
    pub fn is_stuck_in_origin(&self) -> bool {
        self.0.origin.has_hung_calls() || self.0.origin.longest_silence() >= Duration::from_secs(1)
    }

    pub fn options(&self) -> Arc<Options> {
        self.0.settings.get()
    }

    /// Changes live options.
    pub fn set_options(&self, options: Options) -> Result<()> {
        self.reconfigure(options, None)
    }

    /// Changes live options and, if there are new `rules`, those too; or nothing.
    pub fn reconfigure(&self, options: Options, rules: Option<PathRules>) -> Result<()> {
        let old = self.options();
        if let Some(rules) = &rules {
            rules.validate(&options).map_err(|error| Error::Invalid(error.to_string()))?;
        }
        let options = complete_options(options, &self.0.journal.store().format());
        old.check_live_change(&options).map_err(|error| Error::Invalid(error.to_string()))?;
        if let Ok(space) = self.0.journal.store().space() {
            let (size, pinned) = (configured_size(&options, &space), self.0.data.pinned_bytes());
            if options.size != old.size && size < pinned {
                return Err(Error::Invalid(format!(
                    "size={size} is less than the {} that are pinned; unpin first",
                    size_text(pinned)
                )));
            }
        }
        if (options.policy, options.tunables()) != (old.policy, old.tunables()) {
            self.0.data.sets().set_policy(options.policy, options.tunables());
        }
        if old.hot_track && !options.hot_track {
            self.0.heat.clear();
        }
        self.0.origin.set_timeout(options.origin_timeout);
        let shortens_ttl = options.ttl < old.ttl && !options.exclusive;
        self.0.settings.set(options);
        self.apply_rules(rules);
        if shortens_ttl {
            self.0.names.recall_from_kernel();
        }
        self.0.data.refresh_capacity();
        self.0.data.shed();
        self.0.pending.queue().wake();
        self.0.activity.note_use();
        Ok(())
    }

    pub fn stats(&self) -> Stats {
        let options = self.options();
        let (journal, sets) = (&self.0.journal.store().journal, &self.0.data.sets());
        let (dirty_files, oldest) = self.0.pending.queue().summary();
        let text = |key, help, text: &str| Figure { key, help, value: Value::Text(text.into()) };
        let gauge = |key, help, number| Figure { key, help, value: Value::Gauge(number) };
        let dirty_tail = self.0.pending.queue().oldest_logged().unwrap_or(if dirty_files > 0 {
            journal.tail()
        } else {
            journal.head()
        });
        let mut figures = vec![
            gauge("pid", "The daemon's process id", std::process::id().into()),
            text("mode", "The write mode", &options.mode.to_string()),
            text("policy", "The eviction policy", options.policy.name()),
            text(
                "origin_state",
                "Whether the origin answers",
                if self.is_offline() { "offline" } else { "online" },
            ),
            text(
                "cache_state",
                "Whether the cache's disk is in use",
                if self.0.journal.is_bypassed() { "bypassed" } else { "ok" },
            ),
            gauge("capacity_bytes", "Space that blocks may take", sets.capacity()),
            gauge("cached_bytes", "Space that blocks take", sets.used_bytes()),
            gauge("dirty_bytes", "Data that the origin lacks", self.0.pending.dirty_bytes()),
            gauge("pinned_bytes", "Space that pinned files take", self.0.data.pinned_bytes()),
            gauge(
                "pending_ops",
                "Operations and attribute changes that the origin lacks",
                self.0.pending.queue().pending_ops(),
            ),
            gauge("dirty_files", "Files with data that the origin lacks", dirty_files),
            gauge(
                "oldest_dirty_seconds",
                "Age of the oldest change that the origin lacks",
                oldest.as_secs(),
            ),
            gauge(
                "stuck_files",
                "Files whose last write-back failed",
                self.0.pending.queue().failures().len() as u64,
            ),
            gauge(
                "rejected",
                "Accepted changes that the origin has refused",
                self.0.pending.rejected_count() as u64,
            ),
            gauge("nodes", "Files and directories in memory", self.0.names.len() as u64),
        ];
        figures.extend(self.0.counters.figures());
        figures.extend(sets.estimated_hit_rates().into_iter().flat_map(estimate_figures));
        figures.extend([
            gauge("journal_head", "Where the next journal entry goes", journal.head().0),
            gauge(
                "journal_dirty_tail",
                "The oldest journal entry that the origin may lack",
                dirty_tail.0,
            ),
            gauge(
                "journal_reclaim_tail",
                "The oldest journal entry that is kept",
                journal.tail().0,
            ),
            gauge("journal_segments_used", "Journal segments in use", journal.segments_in_use()),
            gauge(
                "journal_segments",
                "Journal segments in all",
                journal.capacity().div_ceil(journal.segment_bytes()),
            ),
        ]);
        Stats(figures)
    }

    pub fn stuck(&self) -> Vec<Stuck> {
        let stuck = |(id, error): (NodeId, Error)| Stuck {
            path: self.path_of(id).unwrap_or_default(),
            reason: error.to_string(),
        };
        let mut all: Vec<_> = self.0.pending.queue().failures().into_iter().map(stuck).collect();
        all.sort_by(|one, other| one.path.cmp(&other.path));
        all
    }

    /// Finds a path below the root, following no symlink. Counts one reference.
    pub fn resolve(&self, caller: &Caller, path: &Path) -> Result<Entry> {
        self.0.activity.note_use();
        let node = self.0.trees.resolve(caller, path)?;
        self.0.names.count_reference(&node).map(|()| self.describe(&node))
    }

    pub fn path_of(&self, id: NodeId) -> Option<PathBuf> {
        self.0.names.path(&self.node(id).ok()?)
    }

    /// Returns once all that was written at or below a node is on the origin, or cannot get
    /// there. `progress` ends the wait by returning false. Fails while a rejected change lies
    /// there.
    pub fn drain(&self, under: NodeId, progress: &mut dyn FnMut(Backlog) -> bool) -> Result<()> {
        // The node may itself be rejected, and then has no path.
        let path = self.path_of(under);
        let drained = self
            .0
            .pending
            .drain(under, &mut |bytes, operations| progress(Backlog { bytes, operations }));
        // An ordered log that has stopped fails the drain with the origin's answer.
        let is_ended = drained.as_ref().err().is_none_or(Error::is_lasting);
        let rejected = path
            .filter(|_| is_ended)
            .map(|path| self.0.pending.rejected(&path))
            .unwrap_or_default();
        match rejected.first().map(|first| &first.rejection) {
            Some(first) => Err(Error::Rejected {
                count: rejected.len(),
                first: first.shown_path().into(),
                errno: first.errno,
            }),
            None => drained,
        }
    }

    pub fn file_report(&self, id: NodeId) -> Result<FileReport> {
        let (blocks, node) = (&self.0.data, self.node(id)?);
        self.0.names.matched(&node);
        let meta = &node.read().meta;
        Ok(blocks.report(blocks.get(meta.content).as_deref(), meta.attr.size, meta.pinned))
    }

    pub fn heat(&self, id: NodeId) -> FileHeat {
        self.0.heat.file(id.0, self.0.activity.uptime_ms()).unwrap_or_default()
    }

    /// The hottest files at or below a node, hottest first.
    pub fn hottest(&self, under: NodeId, most: usize) -> Vec<(PathBuf, Heat)> {
        // The checkpointer unloads the directories that this loads.
        self.0.activity.note_use();
        let find = self.0.saved_heat.finder();
        let files = self
            .0
            .heat
            .files(self.0.activity.uptime_ms())
            .into_iter()
            .filter_map(|(id, heat)| Some((find(NodeId(id))?, heat)));
        let named = files.filter(|(node, _)| !node.read().meta.is_orphan());
        let below = named.filter(|(node, _)| self.0.names.is_under(node, under));
        below
            .filter_map(|(node, heat)| Some((self.0.names.path(&node)?, heat)))
            .take(most)
            .collect()
    }

    pub fn set_hot_track(&self, id: NodeId, on: bool) {
        self.0.heat.set_tracking(id.0, on);
    }

    pub fn hot_track(&self, id: NodeId) -> bool {
        self.0.heat.is_tracking(id.0)
    }
}
