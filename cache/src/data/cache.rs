//! The data cache's state, and the edits that every change to a file goes through.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::time::Instant;

use dashmap::DashMap;
use derive_new::new;
use fcache_policy::Access;
use fcache_store::{Extents, FileId, PAGE};
use parking_lot::{Mutex, RwLock};
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::capacity::Capacity;
use super::file::{CachedFile, EDIT_BYTES, FileState};
use super::row_key::RowKey;
use super::row_value::Totals;
use super::sets::{BlockIndex, BlockKey, Sets};
use super::unsaved::Unsaved;
use super::window::Window;
use crate::journal::{Journal, Purpose, Record, Reservation};
use crate::options::Settings;
use crate::stats::Counters;
use crate::threads::Bell;
use crate::types::{END, Edit, Error, MemoryLimits, NodeId, Result, Unwritten, units, widen};

/// Discarded files wait for the next commit, unless together they hold more than this.
const TRASH_BYTES: u64 = 4 << 20;

#[derive(Default)]
pub(super) struct Trash {
    files: Vec<FileId>,
    bytes: u64,
}

/// How far the scan after a mount has come.
pub(super) enum Scan {
    /// Counting the index's rows, from this key on.
    Rows(Vec<u8>),
    /// Sweeping these groups.
    Groups(Vec<u64>),
    Ended,
}

impl Default for Scan {
    fn default() -> Self {
        Self::Rows(Vec::new())
    }
}

/// Locks are taken in this order: `shedding`, `scan`, a file's, `window`, a set's.
#[derive(new)]
pub struct DataCache {
    pub(super) sets: Sets,
    pub(super) limits: MemoryLimits,
    pub(super) block_size: u64,
    pub(super) settings: Arc<Settings>,
    pub(super) journal: Arc<Journal>,
    pub(super) counters: Arc<Counters>,
    #[new(default)]
    pub(super) files: DashMap<FileId, Arc<CachedFile>, FxBuildHasher>,
    #[new(default)]
    pub(super) unsaved: Unsaved<RowKey>,
    /// Files whose data file has changed since it was synced.
    #[new(default)]
    pub(super) unsynced: Mutex<FxHashSet<FileId>>,
    /// Files that are being written at length, and are synced while their writer goes on.
    #[new(default)]
    pub(super) streams: Mutex<FxHashSet<FileId>>,
    #[new(default)]
    pub(super) stream_noted: Bell,
    #[new(value = "Mutex::new(Instant::now())")]
    pub(super) committed: Mutex<Instant>,
    /// Files that may hold nothing any more.
    #[new(default)]
    pub(super) emptied: Mutex<FxHashSet<FileId>>,
    #[new(default)]
    trash: Mutex<Trash>,
    #[new(default)]
    pub(super) capacity: Capacity,
    #[new(default)]
    dirty_bytes: AtomicU64,
    #[new(default)]
    pub(super) pinned_bytes: AtomicU64,
    /// One for several files, held to read one from the index.
    #[new(default)]
    pub(super) paging_in: [Mutex<()>; 32],
    #[new(default)]
    pub(super) window: RwLock<Window>,
    /// Grows each time that the index is lost, after which all is counted again.
    #[new(default)]
    pub(super) generation: AtomicU32,
    #[new(default)]
    pub(super) scan: Mutex<Scan>,
    #[new(default)]
    pub(super) is_swept: AtomicBool,
    /// What was stored while that was not so.
    #[new(default)]
    pub(super) unswept_bytes: AtomicU64,
    /// The files below this id have lived through an unclean stop.
    #[new(default)]
    pub(super) suspect_below: AtomicU64,
    #[new(default)]
    pub(super) saved_totals: Mutex<Option<Totals>>,
    /// The groups with small files that are not packed, and whether those are the unpinned ones.
    #[new(default)]
    pub(super) packable: Mutex<BTreeSet<(bool, u64)>>,
    #[new(default)]
    pub(super) shedding: Mutex<()>,
    /// The count of evictions at the last checkpoint.
    #[new(default)]
    pub(super) demotions_seen: AtomicU64,
}

impl DataCache {
    pub fn sets(&self) -> &Sets {
        &self.sets
    }

    /// Fails once the cache's disk has.
    pub fn usable(&self) -> Result<()> {
        self.journal.usable()
    }

    pub fn block_size(&self) -> u64 {
        self.block_size
    }

    pub fn capacity(&self) -> &Capacity {
        &self.capacity
    }

    /// Called before `bytes` more are stored.
    pub fn expect(&self, bytes: u64) {
        if self.capacity.is_due_after(bytes) {
            self.refresh_capacity();
        }
    }

    pub fn refresh_capacity(&self) {
        let used = self.sets.used_bytes();
        if let Some(bytes) =
            self.capacity.for_blocks(self.journal.store(), &self.settings.get(), used)
        {
            self.sets.set_capacity(bytes);
        }
    }

    /// The room that pins leave.
    pub fn unpinned_capacity(&self) -> u64 {
        self.sets.capacity().saturating_sub(self.pinned_bytes())
    }

    pub fn dirty_bytes(&self) -> u64 {
        self.dirty_bytes.load(Ordering::Relaxed)
    }

    pub(super) fn block_range(&self, index: u64) -> Range<u64> {
        index * self.block_size..(index + 1) * self.block_size
    }

    /// Tells the policy that a range was used.
    pub fn touch(&self, file: &CachedFile, range: &Range<u64>, access: Access) {
        for index in units(range, self.block_size) {
            let touch = || self.sets.touch(key(file.id, index), access);
            if !touch() && self.unpark_if_stored(RowKey::of(file.id, index)) {
                touch();
            }
        }
    }

    /// Counts the use of a range towards the estimated hit rates. Blocks go by their node here,
    /// since a file that is evicted whole comes back with another id.
    pub fn sample(&self, node: NodeId, range: &Range<u64>, access: Access, size: impl Fn() -> u64) {
        for index in units(range, self.block_size) {
            let bytes = || size().saturating_sub(index * self.block_size);
            self.sets.sample(key(FileId(node.0), index), access, bytes);
        }
    }

    /// Gives up the clean bytes of a range.
    pub fn drop_clean(&self, file: &CachedFile, range: Range<u64>) {
        self.drop_locked(file.id, &mut file.state.write(), range);
    }

    pub(super) fn drop_locked(&self, id: FileId, state: &mut FileState, range: Range<u64>) {
        let reserved =
            state.logs_clean_edits().then(|| self.journal.reserve(Purpose::Upkeep, EDIT_BYTES));
        // A full journal has room for one more edit of each file, so that must be its last.
        let is_last = matches!(reserved, Some(Err(_)));
        let is_indivisible =
            state.mapped || (state.is_packed && state.present.overlaps(range.clone()));
        let range = if is_last || is_indivisible { 0..END } else { range };
        let mut room =
            reserved.and_then(Result::ok).unwrap_or_else(|| self.journal.draw_on_allowance());
        // Dropping takes nothing from the origin, so a failure costs no more than the bypass it
        // causes.
        let _ = self.edit(id, state, Edit::Dropped(range), &mut Vec::new(), &mut room);
    }

    /// Applies an edit and logs it, in one entry with `also`.
    pub(super) fn edit<'a>(
        &self,
        id: FileId,
        state: &mut FileState,
        edit: Edit,
        also: &mut Vec<Record<'a>>,
        room: &mut Reservation,
    ) -> Result<()> {
        if state.discarded {
            room.note(also);
            return Ok(());
        }
        let removes = edit.removes();
        let lost: Extents = state.present.within(removes.clone()).collect();
        let lost_pages = widen(&removes, PAGE);
        let was_pending = state.is_sending(lost_pages.clone())
            || (state.is_dirty(lost_pages) && !matches!(edit, Edit::Dropped(_)));
        let is_idle = lost.is_empty() && matches!(edit, Edit::Dropped(_));
        let spoils = if is_idle { 0..0 } else { removes };
        let is_logged = match edit {
            Edit::Dropped(_) => {
                state.logs_clean_edits() && lost.bytes() > state.dirty_bytes_within(&spoils)
            }
            Edit::Filled(_) => state.logs_clean_edits(),
            _ => true,
        };
        let dirty_before = state.dirty_bytes();
        match &mut state.log {
            None => Unwritten::default().apply(&mut state.present, &edit),
            Some(log) => {
                log.unwritten.apply(&mut state.present, &edit);
                log.note(&edit);
                log.resize_allowance();
                log.is_written |= is_logged;
                if is_logged {
                    also.push(Record::Edit(id, Cow::Owned(edit)));
                }
            }
        }
        self.count_dirty(dirty_before, state.dirty_bytes());
        state.invalidate_fills(&spoils);
        let mut logged = if also.is_empty() { Ok(()) } else { room.append(also).map(drop) };
        if was_pending {
            logged = logged.and_then(|()| self.journal.sync());
        }
        self.free(id, state, &lost);
        logged
    }

    /// Returns the space of ranges that are no longer present.
    pub(super) fn free(&self, id: FileId, state: &mut FileState, lost: &Extents) {
        if lost.is_empty() {
            return;
        }
        state.shrunk = true;
        let data = &self.journal.store().data;
        let mut pages: Extents = lost.iter().map(|run| widen(&run, PAGE)).collect();
        state.verified.subtract(&pages);
        let touched = pages.clone();
        for run in touched.iter() {
            state.present.within(run).for_each(|kept| pages.remove(widen(&kept, PAGE)));
        }
        if std::mem::take(&mut state.is_packed) {
            self.remove_packed(id);
            self.emptied.lock().insert(id);
        } else if self.journal.is_bypassed() {
            // What the disk holds is left for the next mount to judge.
        } else if state.present.is_empty() {
            let _ = self.journal.judge(data.remove(id));
            state.mapped = false;
            self.emptied.lock().insert(id);
        } else if !state.mapped {
            for run in pages.iter() {
                let _ = self.journal.judge(data.punch(id, units(&run, PAGE)));
            }
        }
        if state.log.is_some() {
            self.unsynced.lock().insert(id);
        }
        touched.iter().for_each(|run| self.account(id, state, &run, Access::Read));
    }

    /// Brings the sets and the index up to date with the blocks of a range.
    pub(super) fn account(
        &self,
        id: FileId,
        state: &mut FileState,
        range: &Range<u64>,
        access: Access,
    ) {
        if state.discarded {
            return;
        }
        let indices = units(range, self.block_size);
        let _rows = self.hold_rows(id, indices.clone());
        for index in indices.clone() {
            let block = self.block_range(index);
            self.sets.update(
                key(id, index),
                state.occupied_bytes(block.clone()),
                state.standing(&block),
                access,
            );
        }
        state.edited = self.unsaved.mark(indices.map(|index| RowKey::of(id, index)));
        let generation = self.generation.load(Ordering::SeqCst);
        let pinned = if state.pinned { state.occupied_bytes(0..END) } else { 0 };
        let (counted_in, counted) = std::mem::replace(&mut state.counted_pin, (generation, pinned));
        let counted = if counted_in == generation { counted } else { 0 };
        if pinned != counted {
            self.pinned_bytes.fetch_add(pinned.wrapping_sub(counted), Ordering::Relaxed);
        }
    }

    pub(super) fn account_all(&self, id: FileId, state: &mut FileState) {
        let blocks: Extents =
            state.present.iter().map(|run| widen(&run, self.block_size)).collect();
        blocks.iter().for_each(|run| self.account(id, state, &run, Access::Read));
    }

    pub(super) fn count_dirty(&self, before: u64, after: u64) {
        self.dirty_bytes.fetch_add(after.wrapping_sub(before), Ordering::Relaxed);
    }

    /// Forgets a file, dirty bytes included. The journal must already say that it is gone.
    pub fn discard(&self, id: Option<FileId>) {
        let is_first = |file: &Arc<CachedFile>| !file.is_discarded.swap(true, Ordering::SeqCst);
        let Some(file) = self.get(id).filter(is_first) else { return };
        let (id, mut state) = (file.id, file.state.write());
        self.end_loan(&mut state);
        let was_packed = std::mem::take(&mut state.is_packed);
        let bytes = state.occupied_bytes(0..END);
        let present = std::mem::take(&mut state.present);
        self.count_dirty(state.dirty_bytes(), 0);
        state.log = None;
        state.invalidate_fills(&(0..END));
        present.iter().for_each(|run| self.account(id, &mut state, &run, Access::Read));
        (state.discarded, state.edited) = (true, self.unsaved.round());
        drop(state);
        self.emptied.lock().insert(id);
        if was_packed {
            return self.remove_packed(id);
        }
        let mut trash = self.trash.lock();
        trash.files.push(id);
        trash.bytes += bytes;
        if trash.bytes > TRASH_BYTES {
            drop(trash);
            let _ = self.empty_trash();
        }
    }

    /// Removes the data files of discarded files, and forgets files that hold nothing.
    pub fn empty_trash(&self) -> Result<()> {
        let trash = std::mem::take(&mut *self.trash.lock());
        self.journal.sync()?;
        for id in trash.files {
            match self.journal.judge(self.journal.store().data.remove(id)) {
                // Some filesystems need room to remove a file.
                Err(Error::Full) => self.trash.lock().files.push(id),
                removed => removed?,
            }
        }
        Ok(())
    }
}

pub(super) fn key(file: FileId, index: u64) -> BlockKey {
    BlockKey { file, index: BlockIndex(index) }
}
