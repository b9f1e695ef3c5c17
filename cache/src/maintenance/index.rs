//! Keeping the index up to date and within its budget. On a full disk its changes wait for as long
//! as they can. One that cannot be kept up to date is emptied: that costs warmth, never correctness.

use std::sync::Arc;
use std::time::Instant;

use derive_new::new;
use fcache_store::StoreError;

use super::flusher::PERIOD;
use super::saved_heat::SavedHeat;
use crate::data::{Changes, DataCache};
use crate::journal::Journal;
use crate::names::NameCache;
use crate::types::Result;

/// The index is compacted once half of it is garbage, and at least this much.
const LEAST_GARBAGE_BYTES: u64 = 16 << 20;
/// What the disk must have free for a checkpoint, and for a new index.
const CHECKPOINT_ROOM: u64 = 2 << 20;
const FRESH_ROOM: u64 = 32 << 20;
/// Changes stop waiting for room once they keep this many nodes in memory.
const MOST_WAITING_NODES: usize = 1_000_000;

#[derive(Clone, new)]
pub struct IndexUpkeep {
    journal: Arc<Journal>,
    data: Arc<DataCache>,
    names: Arc<NameCache>,
    heat: SavedHeat,
    /// Its size after it was last compacted.
    #[new(default)]
    compacted_bytes: u64,
    /// When it lost its rows, for as long as it cannot be written.
    #[new(default)]
    lost: Option<Instant>,
}

impl IndexUpkeep {
    fn is_lost(&self) -> bool {
        self.lost.is_some()
    }

    /// Whether changes may be waiting that the last checkpoint could not write.
    pub fn is_behind(&self) -> bool {
        self.is_lost() || self.must_wait()
    }

    fn has_room(&self, bytes: u64) -> bool {
        self.journal.store().space().is_ok_and(|space| {
            space.free_bytes > bytes && space.free_inodes.is_none_or(|free| free > 16)
        })
    }

    /// Whether to leave it as it is, since a write that fails would cost all its rows. The journal
    /// keeps its nodes meanwhile.
    pub fn must_wait(&self) -> bool {
        !self.is_lost()
            && !self.journal.is_fuller_than(50)
            && self.journal.has_room()
            && self.names.len() < MOST_WAITING_NODES
            && !self.has_room(CHECKPOINT_ROOM)
    }

    /// Writes and syncs these changes, those of the names, and perhaps the temperatures. Says
    /// whether the index has them.
    pub fn write(&mut self, changes: &mut Changes, with_heat: bool) -> Result<bool> {
        let store = self.journal.store();
        if let Some(lost) = self.lost {
            self.names.save_nothing();
            // A quota refuses writes while there seems to be room. Each new start leaves all
            // unsaved, so the journal can be emptied only in the rounds between two of them.
            if self.has_room(FRESH_ROOM) && lost.elapsed() >= PERIOD && store.index.clear().is_ok()
            {
                self.lost = None;
                self.data.mark_all_unsaved();
            }
            return Ok(false);
        }
        // Temperatures are not worth a write that may fail.
        let with_heat = with_heat && self.has_room(2 * CHECKPOINT_ROOM);
        let mut write = || {
            let has_changed = self.data.save_rows(changes)?
                | self.names.save_rows()?
                | (with_heat && self.heat.save_rows()?);
            store.index.tend()?;
            if has_changed {
                self.data.capacity().set_index_bytes(store.index.disk_bytes());
            }
            Ok(())
        };
        match write() {
            Ok(()) => Ok(true),
            Err(cause) => self.give_up(cause).map(|()| false),
        }
    }

    fn give_up(&mut self, cause: StoreError) -> Result<()> {
        tracing::warn!("{cause}; the index starts afresh");
        self.lost = Some(Instant::now());
        self.data.for_each_stored_pin(|_| {});
        match self.journal.store().index.clear() {
            Err(cause) if !cause.is_full() => Err(self.journal.bypass(cause)),
            _ => {
                self.data.start_over();
                Ok(())
            }
        }
    }

    /// Compacts it if it is half garbage or over its budget, and sheds name rows if need be.
    pub fn bound(&mut self) -> Result<()> {
        let (index, capacity) = (&self.journal.store().index, self.data.capacity());
        let (bytes, budget) = (capacity.index_bytes(), capacity.index_budget());
        let is_due = bytes > budget.max(self.compacted_bytes / 2 * 3)
            || index.garbage_bytes() > (bytes / 2).max(LEAST_GARBAGE_BYTES);
        let copy_bytes = bytes.saturating_sub(index.garbage_bytes()) + CHECKPOINT_ROOM;
        if self.is_lost() || !is_due || !self.has_room(copy_bytes) {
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
                capacity.set_index_bytes(bytes);
                Ok(())
            }
            Err(cause) => self.give_up(cause),
        }
    }
}
