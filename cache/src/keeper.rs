//! Upkeep, once a second: commit dirty data, checkpoint the index, reclaim the journal, and keep
//! disk and memory within their bounds. With nothing changing, it writes nothing.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fcache_store::{Position, StoreError};

use crate::data::Rows;
use crate::journal::Record;
use crate::names::Saved;
use crate::parts::Parts;
use crate::threads::guarded;
use crate::types::Result;
use crate::{capacity, committer};

pub const PERIOD: Duration = Duration::from_secs(1);
const LEAST_COMPACTED_BYTES: u64 = 256 << 20;

pub struct Keeper {
    parts: Arc<Parts>,
    /// What the checkpoint before the last one saved.
    saved: Saved,
    /// The journal's head after the last reclaim.
    reclaimed: Position,
    /// The index's size after it was last compacted.
    compacted_bytes: u64,
    /// The index has lost its rows, and cannot be written at the moment.
    index_is_down: bool,
    heat_refreshed: Instant,
    was_offline: bool,
}

impl Keeper {
    pub fn new(parts: Arc<Parts>) -> Self {
        Self {
            parts,
            saved: Saved::default(),
            reclaimed: Position::default(),
            compacted_bytes: 0,
            index_is_down: false,
            heat_refreshed: Instant::now(),
            was_offline: false,
        }
    }

    /// Runs until the engine stops.
    pub fn run(mut self) -> Self {
        let parts = self.parts.clone();
        std::thread::scope(|scope| {
            scope.spawn(|| committer::run(&parts));
            self.tend_each_period();
        });
        self
    }

    fn tend_each_period(&mut self) {
        let mut began = Instant::now();
        loop {
            self.parts.keeper.wait(PERIOD.saturating_sub(began.elapsed()).max(PERIOD / 10));
            if self.parts.activity.running().is_err() {
                return;
            }
            began = Instant::now();
            // A failure has bypassed the cache and been logged.
            let _ = guarded(|| self.tend());
        }
    }

    fn tend(&mut self) -> Result<()> {
        let parts = self.parts.clone();
        self.tend_memory();
        if parts.journal.is_bypassed() {
            parts.names.save_nothing();
            let saved = Saved { names: u64::MAX, blocks: u64::MAX };
            parts.names.retire(saved, |node| parts.backlog.discharge(node));
        } else {
            capacity::refresh(&parts);
            parts.data.shed();
            self.checkpoint(parts.journal.is_fuller_than(50))?;
            self.bound_index()?;
            self.reclaim(false)?;
        }
        parts.names.shrink();
        parts.names.prune_identities();
        Ok(())
    }

    fn tend_memory(&mut self) {
        let (parts, options) = (&self.parts, self.parts.settings.get());
        parts.data.sets.tick(parts.now_ms());
        if self.heat_refreshed.elapsed() >= options.hot_update_interval {
            self.heat_refreshed = Instant::now();
            parts.heat.refresh(
                parts.now_ms(),
                u64::try_from(options.hot_age_interval.as_millis()).unwrap_or(u64::MAX),
            );
        }
        let is_offline = parts.origin.is_offline();
        if is_offline && !self.was_offline && !parts.descriptors.is_empty() {
            let own = parts.clone();
            parts.errands.spawn(move || own.descriptors.close_all_recent());
        }
        self.was_offline = is_offline;
    }

    /// Makes everything so far durable, then lets the journal forget what the index has. Nodes
    /// that were just changed stay tracked for one more round, unless `retires_all`.
    pub fn checkpoint(&mut self, retires_all: bool) -> Result<()> {
        let parts = self.parts.clone();
        // Rows are taken before the data is synced, so that none is ahead of its data.
        let rows = parts.data.changed_rows();
        parts.data.commit()?;
        parts.data.empty_trash()?;
        self.write_index(rows)?;
        let now = Saved { names: parts.names.round(), blocks: parts.data.round() };
        let saved = if retires_all { now } else { self.saved };
        self.saved = now;
        parts.names.retire(saved, |node| parts.backlog.discharge(node));
        for node in parts.names.tracked() {
            let content = node.read().meta.content;
            parts.data.get(content).inspect(|file| parts.data.reseal(file, saved.blocks));
        }
        parts.data.forget_empty();
        Ok(())
    }

    /// An index that cannot be kept up to date is emptied: that costs warmth, never correctness.
    fn write_index(&mut self, rows: Rows) -> Result<()> {
        let (parts, index) = (&self.parts, &self.parts.journal.store.index);
        if self.index_is_down {
            parts.names.save_nothing();
            let has_room = parts.journal.store.space().is_ok_and(|space| {
                space.free_bytes > 32 << 20 && space.free_inodes.is_none_or(|free| free > 16)
            });
            if has_room && index.clear().is_ok() {
                self.index_is_down = false;
                parts.data.mark_all_unsaved();
            }
            return Ok(());
        }
        let write = || {
            for (key, row) in &rows {
                row.as_ref().map_or_else(|| index.delete(key), |row| index.put(key, row))?;
            }
            if parts.names.save_rows()? || !rows.is_empty() {
                index.sync()?;
                parts.capacity.set_index_bytes(index.disk_bytes());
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
        self.index_is_down = true;
        match self.parts.journal.store.index.clear() {
            Err(cause) if !cause.is_full() => Err(self.parts.journal.bypass(cause)),
            _ => Ok(()),
        }
    }

    /// Compacts an index that has outgrown its budget, and sheds name rows if that is not enough.
    fn bound_index(&mut self) -> Result<()> {
        let (parts, index) = (&self.parts, &self.parts.journal.store.index);
        let budget = parts.capacity.index_budget();
        // Garbage slows the next mount, so it is not left to fill a large budget.
        let tidy = (self.compacted_bytes * 4).max(LEAST_COMPACTED_BYTES);
        let limit = budget.min(tidy).max(self.compacted_bytes / 2 * 3);
        if self.index_is_down || parts.capacity.index_bytes() <= limit {
            return Ok(());
        }
        let compact = || {
            index.compact()?;
            if index.disk_bytes() > budget / 3 * 2 {
                parts.names.shed_rows()?;
                index.compact()?;
            }
            Ok(index.disk_bytes())
        };
        match compact() {
            Ok(bytes) => {
                self.compacted_bytes = bytes;
                parts.capacity.set_index_bytes(bytes);
                Ok(())
            }
            Err(cause) => self.lose_index(cause),
        }
    }

    /// Moves the journal's tail past what is no longer needed. What is still needed there, and
    /// would hold the tail back, is logged again; with `all`, everything is.
    pub fn reclaim(&mut self, all: bool) -> Result<()> {
        let parts = &self.parts;
        let (ledger, journal) = (&parts.journal, &parts.journal.store.journal);
        let (head, tail) = (journal.head(), journal.tail());
        let is_due = ledger.is_fuller_than(parts.settings.get().gc_percent);
        let is_ordered = parts.settings.is_ordered();
        if head == tail || !(all || is_due || parts.names.tracked().is_empty()) {
            return Ok(());
        }
        // Logging again gains nothing until enough that is new has come in.
        let has_grown = head.0 - self.reclaimed.0.min(head.0) >= journal.capacity() / 16;
        let mut before = match (all, has_grown || !ledger.has_room()) {
            (true, _) => head,
            (_, true) => Position(tail.0 + (head.0 - tail.0) / 4 * 3),
            _ => tail,
        };
        let spare = (journal.capacity() - ledger.used_bytes().min(journal.capacity())) / 3;
        if is_ordered {
            before = parts.backlog.oldest_logged().map_or(before, |oldest| oldest.min(before));
        } else {
            let (_structure, limit) = (parts.names.change(), head.0 + spare);
            parts.backlog.log_again(before, |op| {
                (journal.head().0 < limit)
                    .then(|| ledger.append(&[Record::Op(Cow::Borrowed(op))]).ok())?
            });
        }
        let renewed = parts.names.log_again(before, spare)?;
        if !renewed.is_empty() {
            parts.data.commit()?;
        }
        let oldest = parts.names.oldest_logged(renewed);
        let oldest = parts.backlog.oldest_logged().map_or(oldest, |op| op.min(oldest));
        if oldest > tail {
            journal.trim(oldest).map_err(|cause| ledger.bypass(cause))?;
        }
        if before > tail {
            self.reclaimed = journal.head();
        }
        Ok(())
    }
}
