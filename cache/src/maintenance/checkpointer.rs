//! The checkpointer. Once a second: commit dirty data, checkpoint the index, reclaim the journal,
//! and keep disk and memory within their bounds. With nothing changing, it writes nothing,
//! and once the mount is idle it sleeps.

use std::sync::Arc;
use std::time::{Duration, Instant};

use derive_new::new;
use fcache_policy::HeatTracker;
use fcache_store::Position;

use super::features::store_features;
use super::flusher::{PERIOD, run_flusher};
use super::index::IndexUpkeep;
use crate::data::DataCache;
use crate::journal::Journal;
use crate::names::{NameCache, Saved};
use crate::options::Settings;
use crate::origin::{MountAlarm, Origin};
use crate::pending::PendingChanges;
use crate::resolver::Resolver;
use crate::threads::{Activity, Pool, guarded};
use crate::types::Result;

/// The rounds without a use after which all is saved and retired.
const ROUNDS_TO_IDLE: u32 = 4;
/// An idle mount looks this often whether others have filled the cache's disk.
const IDLE_PERIOD: Duration = Duration::from_secs(60);
/// Reads change temperatures all the time, so a mount that never pauses saves them only this often.
const HEAT_PERIOD: Duration = Duration::from_secs(60);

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
    index: IndexUpkeep,
    /// What the checkpoint before the last one saved.
    #[new(default)]
    saved: Saved,
    /// The journal's head after the last reclaim.
    #[new(default)]
    reclaimed: Position,
    #[new(value = "Instant::now()")]
    heat_refreshed: Instant,
    #[new(value = "Instant::now() + HEAT_PERIOD")]
    heat_due: Instant,
    #[new(default)]
    was_offline: bool,
}

impl Checkpointer {
    /// Runs until the engine stops.
    pub fn run(mut self) -> Self {
        let (activity, journal, data) =
            (self.activity.clone(), self.journal.clone(), self.data.clone());
        // Without it, a mount beneath the origin shows at the next use.
        let alarm = MountAlarm::new().ok();
        std::thread::scope(|scope| {
            scope.spawn(|| run_flusher(&activity, &journal, &data));
            scope.spawn(|| {
                while alarm.as_ref().is_some_and(MountAlarm::wait) {
                    activity.note_use();
                }
            });
            self.tend_each_period();
            alarm.iter().for_each(MountAlarm::stop);
        });
        self
    }

    fn tend_each_period(&mut self) {
        let (mut began, mut idle_rounds) = (Instant::now(), 0);
        loop {
            if idle_rounds < ROUNDS_TO_IDLE {
                self.work_until(
                    Instant::now() + PERIOD.saturating_sub(began.elapsed()).max(PERIOD / 10),
                );
            } else {
                self.activity.sleep(IDLE_PERIOD);
                self.data.wake_flusher();
            }
            if self.activity.running().is_err() {
                return;
            }
            began = Instant::now();
            let head = self.journal.head();
            // A failure has bypassed the cache and been logged.
            let _ = guarded(|| self.tend());
            let was_used = self.activity.take_use();
            if !was_used {
                // The mount may be about to sleep, and then writes nothing.
                self.heat_due = began;
            }
            let is_busy = was_used || head != self.journal.head() || self.has_work();
            idle_rounds = if is_busy { 0 } else { ROUNDS_TO_IDLE.min(idle_rounds + 1) };
        }
    }

    /// Goes on with the data cache's scan until a checkpoint is due or wanted.
    fn work_until(&self, due: Instant) {
        while let Some(left) = due.checked_duration_since(Instant::now()) {
            let is_scanning = guarded(|| Ok(self.data.scan_step())).unwrap_or(false);
            let pause = if is_scanning { Duration::ZERO } else { left };
            if self.journal.wait_for_checkpoint_request(pause) {
                return;
            }
        }
    }

    fn has_work(&self) -> bool {
        // Descriptors are closed if their origin goes away, which no use need announce.
        self.resolver.descriptors().has_recent()
            || (!self.journal.is_bypassed() && (self.index.is_behind() || self.data.has_work()))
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
            self.index.bound()?;
            self.reclaim(false)?;
        }
        self.names.shrink();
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

    /// Has the next checkpoint save every temperature, with the time that it has had to cool.
    pub fn expedite_heat(&mut self) {
        self.heat.mark_all_unsaved();
        self.heat_due = Instant::now();
    }

    /// Makes everything so far durable, then lets the journal forget what the index has. Nodes
    /// that were just changed stay tracked for one more round, unless `retires_all`. False if
    /// the index has been left behind.
    pub fn checkpoint(&mut self, retires_all: bool) -> Result<bool> {
        if self.index.must_wait() {
            self.data.commit_all()?;
            self.data.empty_trash()?;
            self.names.log_lagging();
            return Ok(false);
        }
        if self.settings.service().start_offline {
            store_features(&self.journal, &self.origin);
        }
        // Rows are taken before the data is synced, so that none is ahead of its data.
        let mut changes = self.data.begin_checkpoint();
        self.data.commit_all()?;
        self.data.empty_trash()?;
        let with_heat = Instant::now() >= self.heat_due;
        if with_heat {
            self.heat_due = Instant::now() + HEAT_PERIOD;
        }
        let is_saved = self.index.write(&mut changes, with_heat)?;
        self.data.end_checkpoint(changes, is_saved);
        let now = Saved { names: self.names.round(), blocks: self.data.round() };
        let saved = if retires_all { now } else { self.saved };
        self.saved = now;
        self.pending.retire(saved);
        self.names.log_lagging();
        for node in self.names.tracked() {
            let content = node.read().meta.content;
            self.data.get(content).inspect(|file| self.data.reseal(file, saved.blocks));
        }
        self.data.forget_empty(now.blocks);
        Ok(true)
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
