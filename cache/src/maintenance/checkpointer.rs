//! The checkpointer. Once a second: commit dirty data, checkpoint the index, reclaim the journal,
//! and keep disk and memory within their bounds. With nothing changing, it writes nothing.

use std::sync::Arc;
use std::time::Instant;

use derive_new::new;
use fcache_policy::HeatTracker;
use fcache_store::{Position, StoreError};

use super::flusher::{PERIOD, run_flusher};
use crate::data::{DataCache, Rows};
use crate::journal::Journal;
use crate::names::{NameCache, Saved};
use crate::options::Settings;
use crate::origin::Origin;
use crate::pending::PendingChanges;
use crate::resolver::Resolver;
use crate::threads::{Activity, Pool, guarded};
use crate::types::Result;

const LEAST_COMPACTED_BYTES: u64 = 256 << 20;

#[derive(new)]
#[allow(clippy::too_many_arguments)]
pub struct Checkpointer {
    settings: Arc<Settings>,
    activity: Arc<Activity>,
    journal: Arc<Journal>,
    data: Arc<DataCache>,
    names: Arc<NameCache>,
    origin: Arc<Origin>,
    resolver: Arc<Resolver>,
    pending: Arc<PendingChanges>,
    heat: Arc<HeatTracker>,
    pool: Arc<Pool>,
    /// What the checkpoint before the last one saved.
    #[new(default)]
    saved: Saved,
    /// The journal's head after the last reclaim.
    #[new(default)]
    reclaimed: Position,
    /// The index's size after it was last compacted.
    #[new(default)]
    compacted_bytes: u64,
    /// When the index lost its rows, for as long as it cannot be written.
    #[new(default)]
    index_lost: Option<Instant>,
    #[new(value = "Instant::now()")]
    heat_refreshed: Instant,
    #[new(default)]
    was_offline: bool,
}

impl Checkpointer {
    /// Runs until the engine stops.
    pub fn run(mut self) -> Self {
        let (activity, journal, data) =
            (self.activity.clone(), self.journal.clone(), self.data.clone());
        std::thread::scope(|scope| {
            scope.spawn(|| run_flusher(&activity, &journal, &data));
            self.tend_each_period();
        });
        self
    }

    fn tend_each_period(&mut self) {
        let mut began = Instant::now();
        loop {
            self.journal.wait_for_checkpoint_request(
                PERIOD.saturating_sub(began.elapsed()).max(PERIOD / 10),
            );
            if self.activity.running().is_err() {
                return;
            }
            began = Instant::now();
            // A failure has bypassed the cache and been logged.
            let _ = guarded(|| self.tend());
        }
    }

    fn tend(&mut self) -> Result<()> {
        self.tend_memory();
        if self.journal.is_bypassed() {
            self.names.save_nothing();
            let saved = Saved { names: u64::MAX, blocks: u64::MAX };
            self.pending.retire(saved);
        } else {
            self.data.refresh_capacity();
            self.data.shed();
            self.checkpoint(self.journal.is_fuller_than(50))?;
            self.bound_index()?;
            self.reclaim(false)?;
        }
        self.names.shrink();
        self.names.prune_identities();
        Ok(())
    }

    fn tend_memory(&mut self) {
        let options = self.settings.get();
        self.data.sets().tick(self.activity.uptime_ms());
        if self.heat_refreshed.elapsed() >= options.hot_update_interval {
            self.heat_refreshed = Instant::now();
            self.heat.refresh(
                self.activity.uptime_ms(),
                u64::try_from(options.hot_age_interval.as_millis()).unwrap_or(u64::MAX),
            );
        }
        self.origin
            .take_changed_mount_points()
            .iter()
            .for_each(|point| self.names.expire_path(point));
        let is_offline = self.origin.is_any_offline();
        if is_offline && !self.was_offline && self.resolver.descriptors().has_recent() {
            let resolver = self.resolver.clone();
            self.pool.spawn(move || resolver.descriptors().close_all_recent());
        }
        self.was_offline = is_offline;
    }

    /// Makes everything so far durable, then lets the journal forget what the index has. Nodes
    /// that were just changed stay tracked for one more round, unless `retires_all`.
    pub fn checkpoint(&mut self, retires_all: bool) -> Result<()> {
        // Rows are taken before the data is synced, so that none is ahead of its data.
        let rows = self.data.changed_rows();
        self.data.commit_all()?;
        self.data.empty_trash()?;
        self.write_index(rows)?;
        let now = Saved { names: self.names.round(), blocks: self.data.round() };
        let saved = if retires_all { now } else { self.saved };
        self.saved = now;
        self.pending.retire(saved);
        self.names.log_lagging();
        for node in self.names.tracked() {
            let content = node.read().meta.content;
            self.data.get(content).inspect(|file| self.data.reseal(file, saved.blocks));
        }
        self.data.forget_empty();
        Ok(())
    }

    /// An index that cannot be kept up to date is emptied: that costs warmth, never correctness.
    fn write_index(&mut self, rows: Rows) -> Result<()> {
        let journal = self.journal.clone();
        let index = &journal.store().index;
        if let Some(lost) = self.index_lost {
            self.names.save_nothing();
            let has_room = self.journal.store().space().is_ok_and(|space| {
                space.free_bytes > 32 << 20 && space.free_inodes.is_none_or(|free| free > 16)
            });
            // A quota refuses writes while there seems to be room. Each new start leaves all
            // unsaved, so the journal can be emptied only in the rounds between two of them.
            if has_room && lost.elapsed() >= PERIOD && index.clear().is_ok() {
                self.index_lost = None;
                self.data.mark_all_unsaved();
            }
            return Ok(());
        }
        let write = || {
            for (key, row) in &rows {
                row.as_ref().map_or_else(|| index.delete(key), |row| index.put(key, row))?;
            }
            if self.names.save_rows()? || !rows.is_empty() {
                index.sync()?;
                self.data.capacity().set_index_bytes(index.disk_bytes());
            }
            Ok::<_, StoreError>(())
        };
        if let Err(cause) = write() {
            self.lose_index(cause)?;
        }
        Ok(())
    }

    fn lose_index(&mut self, cause: StoreError) -> Result<()> {
        tracing::warn!("{cause}; the index starts afresh");
        self.index_lost = Some(Instant::now());
        match self.journal.store().index.clear() {
            Err(cause) if !cause.is_full() => Err(self.journal.bypass(cause)),
            _ => Ok(()),
        }
    }

    /// Compacts an index that has outgrown its budget, and sheds name rows if that is not enough.
    fn bound_index(&mut self) -> Result<()> {
        let journal = self.journal.clone();
        let index = &journal.store().index;
        let budget = self.data.capacity().index_budget();
        // Garbage slows the next mount, so it is not left to fill a large budget.
        let tidy = (self.compacted_bytes * 4).max(LEAST_COMPACTED_BYTES);
        let limit = budget.min(tidy).max(self.compacted_bytes / 2 * 3);
        if self.index_lost.is_some() || self.data.capacity().index_bytes() <= limit {
            return Ok(());
        }
        let compact = || {
            index.compact()?;
            if index.disk_bytes() > budget / 3 * 2 {
                self.names.shed_rows()?;
                index.compact()?;
            }
            Ok(index.disk_bytes())
        };
        match compact() {
            Ok(bytes) => {
                self.compacted_bytes = bytes;
                self.data.capacity().set_index_bytes(bytes);
                Ok(())
            }
            Err(cause) => self.lose_index(cause),
        }
    }

    /// Moves the journal's tail past what is no longer needed. What is still needed there, and
    /// would hold the tail back, is logged again; with `all`, everything is.
    pub fn reclaim(&mut self, all: bool) -> Result<()> {
        let (journal, ring) = (&self.journal, &self.journal.store().journal);
        let (head, tail) = (ring.head(), ring.tail());
        let is_short = journal.take_request_for_room() || !journal.has_room();
        let is_due = journal.is_fuller_than(self.settings.get().gc_percent) || is_short;
        if head == tail || !(all || is_due || self.names.tracked().is_empty()) {
            return Ok(());
        }
        // Logging again gains nothing until enough that is new has come in.
        let has_grown = head.0 - self.reclaimed.0.min(head.0) >= journal.capacity() / 16;
        let before = match (all, has_grown || is_short) {
            (true, _) => head,
            (_, true) => Position(tail.0 + (head.0 - tail.0) / 4 * 3),
            _ => tail,
        };
        let oldest = self
            .pending
            .log_again(before, journal.capacity().saturating_sub(journal.used_bytes()) / 3)?;
        if oldest > tail {
            ring.trim(oldest).map_err(|cause| journal.bypass(cause))?;
        }
        if before > tail {
            self.reclaimed = ring.head();
        }
        Ok(())
    }
}
