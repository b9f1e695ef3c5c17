//! Starting without reading the index: the totals stand in for its rows until a scan in the
//! background has come to them.
//!
//! After an unclean stop, or with no totals, the scan goes on to *sweep* the data folder, which
//! frees the space that no row accounts for. Until then the cache may be larger than it knows.

use std::ops::ControlFlow;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use fcache_policy::Access;
use fcache_store::{Extents, FileId, PAGE, Stop, StoreError};
use rustc_hash::FxHashMap;

use super::cache::{DataCache, Scan};
use super::file::{CachedFile, FileState, Logged};
use super::row_key::{PREFIX, RowKey};
use super::row_value::{Contents, Totals};
use super::window::Window;
use crate::types::{END, units, widen};

/// A mount waits for this many steps, which is all of them for a cache of a few thousand files.
const FIRST_STEPS: usize = 8;
const ROWS_PER_STEP: usize = 4;
/// Until the sweep has ended, a fiftieth of `size` may be stored, or else this much.
const LEAST_UNSWEPT_BYTES: u64 = 4 << 20;

impl DataCache {
    /// Takes in the totals, and the files that the journal describes.
    pub fn load(&self, logged: FxHashMap<FileId, Contents>, stop: Stop) -> Result<(), StoreError> {
        let store = self.journal.store();
        let stored = Totals::read(&store.index);
        *self.saved_totals.lock() = stored;
        let mut totals = stored.unwrap_or_default();
        if stop != Stop::Clean {
            // One crash after another must not add up what each run may store before its sweep.
            if stored.is_some_and(|stored| !stored.is_swept) {
                self.unswept_bytes.store(END, Relaxed);
            }
            (totals.suspect_below, totals.is_swept) = (store.data.next_id(), false);
        }
        self.suspect_below.store(totals.suspect_below.0, Relaxed);
        self.is_swept.store(totals.is_swept, Relaxed);
        self.pinned_bytes.store(totals.pinned_bytes, Relaxed);
        self.sets.set_parked_bytes(totals.used_bytes);
        let mut window = self.window.write();
        (window.unread_bytes, window.unread_pinned_bytes) =
            (totals.used_bytes, totals.pinned_bytes);
        drop(window);

        logged.into_iter().try_for_each(|(id, contents)| self.load_logged(id, contents))?;
        (0..FIRST_STEPS).take_while(|_| self.scan_step()).for_each(drop);
        Ok(())
    }

    fn load_logged(&self, id: FileId, contents: Contents) -> Result<(), StoreError> {
        let Contents { present, unwritten } = contents;
        let stored = self.stored_state(id).unwrap_or_default();
        self.count_dirty(0, unwritten.dirty.bytes());
        let (log, counted_pin) = (Some(Logged::new(&self.journal, unwritten)), stored.counted_pin);
        let (suspect, shrunk) = (true, true);
        let state = FileState { present, log, suspect, shrunk, counted_pin, ..Default::default() };
        let file = CachedFile::new(id, state);
        let state = &mut *file.state.write();
        self.files.insert(id, file.clone());
        self.emptied.lock().insert(id);
        if stored.is_packed {
            self.remove_packed(id);
        }
        stored.present.iter().for_each(|run| self.account(id, state, &run, Access::Read));
        self.account_all(id, state);
        self.trim_to_maps(id, state)
    }

    /// For when the index has lost its rows. Only the files in memory are left.
    pub fn start_over(&self) {
        let mut scan = self.scan.lock();
        let mut window = self.window.write();
        *window = Window::default();
        self.generation.fetch_add(1, SeqCst);
        self.sets.clear();
        self.pinned_bytes.store(0, Relaxed);
        self.is_swept.store(false, Relaxed);
        drop(window);
        (*scan, *self.saved_totals.lock()) = Default::default();
        for file in self.all_in_memory() {
            self.account_all(file.id, &mut file.state.write());
        }
    }

    /// Called with no file locked, before `bytes` are stored.
    pub(super) fn sweep_before_storing(&self, bytes: u64) {
        if !self.is_swept.load(Relaxed) {
            let allowed = LEAST_UNSWEPT_BYTES.max(self.capacity.size() / 50);
            if self.unswept_bytes.fetch_add(bytes, Relaxed) + bytes > allowed {
                while self.scan_step() {}
            }
        }
    }

    /// Does a little of the scan. False if it has ended.
    pub fn scan_step(&self) -> bool {
        let scan = &mut *self.scan.lock();
        *scan = match std::mem::take(scan) {
            _ if self.journal.is_bypassed() => Scan::Ended,
            Scan::Rows(from) => self.count_rows(&from),
            Scan::Groups(mut groups) => match groups.pop() {
                Some(group) => {
                    // On a full disk, what cannot be freed stays until the next sweep.
                    let _ = self.journal.judge(self.sweep(group));
                    Scan::Groups(groups)
                }
                None => {
                    self.is_swept.store(true, Relaxed);
                    self.unswept_bytes.store(0, Relaxed);
                    Scan::Ended
                }
            },
            Scan::Ended => Scan::Ended,
        };
        !matches!(scan, Scan::Ended)
    }

    fn count_rows(&self, from: &[u8]) -> Scan {
        let (store, mut keys) = (self.journal.store(), Vec::new());
        // If this fails, so does the next checkpoint, and all starts over.
        let _ = store.index.scan(&[PREFIX], from, |key, _| {
            keys.push(key.to_vec());
            if keys.len() < ROWS_PER_STEP {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        });
        keys.iter().filter_map(|key| RowKey::parse(key)).for_each(|key| self.count_row(key));
        if let Some(last) = keys.get(ROWS_PER_STEP - 1) {
            return Scan::Rows([last, &[0][..]].concat());
        }
        let mut window = self.window.write();
        self.pinned_bytes.fetch_sub(window.unread_pinned_bytes, Relaxed);
        (window.unread_bytes, window.unread_pinned_bytes) = (0, 0);
        self.sets.set_parked_bytes(window.bytes_outside());
        drop(window);
        match self.is_swept.load(Relaxed) {
            true => Scan::Ended,
            // The newest go first, since a crash leaves the most there.
            false => self.journal.judge(store.data.groups()).map_or(Scan::Ended, Scan::Groups),
        }
    }

    fn sweep(&self, group: u64) -> Result<(), StoreError> {
        let data = &self.journal.store().data;
        for (id, allocated) in data.scan_group(group)? {
            let Some(file) = self.find(id) else {
                data.remove(id)?;
                continue;
            };
            let state = file.state.write();
            if state.is_packed && !state.has_unpacked_copy {
                data.remove(id)?;
            } else if allocated > state.occupied_bytes(0..END) {
                self.trim_to_maps(id, &state)?;
            }
        }
        let row = self.stored_row(RowKey::heads_of(group));
        for id in self.segments().files(group)? {
            if row.packed.binary_search_by_key(&RowKey::slot_of(id), |file| file.slot).is_err() {
                self.remove_if_stray(id);
            }
        }
        if self.segments().usage(group) != row.segment {
            self.note_segment_change(group);
        }
        self.count_segments();
        Ok(())
    }

    fn trim_to_maps(&self, id: FileId, state: &FileState) -> Result<(), StoreError> {
        // A discarded file's space is freed only once the journal has let go of it.
        if state.discarded || state.mapped {
            return Ok(());
        }
        let pages: Extents = state.present.iter().map(|run| widen(&run, PAGE)).collect();
        let punched = pages
            .gaps(0..END - PAGE)
            .try_for_each(|gap| self.journal.store().data.punch(id, units(&gap, PAGE)));
        punched.or_else(|cause| if cause.is_full() { Ok(()) } else { Err(cause) })
    }
}
