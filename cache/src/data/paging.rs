//! Which files are in memory. The others are read from the index when they are asked for.
//!
//! A file leaves memory only once the index has all its changes, so it is the one in memory that
//! counts, if there is one. That is also why a discarded file stays until the next checkpoint.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use fcache_store::{FileId, StoreError};

use super::cache::DataCache;
use super::file::{CachedFile, FileState};
use super::row_key::RowKey;
use super::row_value::{Contents, FileRow, Row};
use super::unsaved::Round;
use crate::types::{END, Result};

impl DataCache {
    pub fn get(&self, id: Option<FileId>) -> Option<Arc<CachedFile>> {
        self.find(id?).filter(|file| !file.is_discarded.load(SeqCst))
    }

    /// The same, discarded or not.
    pub(super) fn find(&self, id: FileId) -> Option<Arc<CachedFile>> {
        let file = self.in_memory(id).or_else(|| self.page_in(id))?;
        if !file.was_used.load(Relaxed) {
            file.was_used.store(true, Relaxed);
        }
        Some(file)
    }

    pub(super) fn in_memory(&self, id: FileId) -> Option<Arc<CachedFile>> {
        self.files.get(&id).map(|file| file.clone())
    }

    pub(super) fn all_in_memory(&self) -> Vec<Arc<CachedFile>> {
        self.files.iter().map(|file| file.clone()).collect()
    }

    pub fn create(&self) -> Result<Arc<CachedFile>> {
        self.journal.usable()?;
        let id = self.journal.judge(self.journal.store().data.allocate())?;
        let file = CachedFile::new(id, FileState::default());
        self.files.insert(id, file.clone());
        self.emptied.lock().insert(id);
        Ok(file)
    }

    fn page_in(&self, id: FileId) -> Option<Arc<CachedFile>> {
        // Or one reader's copy could come in after another's has been changed and has left again.
        let _alone = self.paging_in[id.0 as usize % self.paging_in.len()].lock();
        self.in_memory(id).or_else(|| {
            self.journal.usable().ok()?;
            let state = self.stored_state(id).ok().filter(|state| !state.present.is_empty())?;
            let file = CachedFile::new(id, state);
            self.files.insert(id, file.clone());
            Some(file)
        })
    }

    /// A file as its rows have it.
    pub(super) fn stored_state(&self, id: FileId) -> std::result::Result<FileState, StoreError> {
        let generation = self.generation.load(SeqCst);
        let index = &self.journal.store().index;
        let (heads, mut state) = (Row::read(index, RowKey::of(id, 0))?, FileState::default());
        state.suspect = id.0 < self.suspect_below.load(Relaxed);
        if let Some(packed) = heads.packed.iter().find(|file| file.slot == RowKey::slot_of(id)) {
            state.present.insert(0..packed.len.into());
            (state.is_packed, state.pinned) = (true, packed.pinned);
        } else {
            let mut contents = Contents::default();
            let mut add = |files: Vec<FileRow>| {
                for file in files.iter().filter(|file| file.id == id && !file.is_dirty()) {
                    file.add_to(&mut contents, self.block_size);
                    (state.pinned, state.suspect) =
                        (state.pinned || file.pinned, state.suspect || file.suspect);
                }
            };
            add(heads.files);
            index.scan(&RowKey::prefix_of(id), &[], |_, value| {
                add(Row::decode(value).files);
                ControlFlow::Continue(())
            })?;
            state.present = contents.present;
        }
        if state.pinned {
            state.counted_pin = (generation, state.occupied_bytes(0..END));
        }
        Ok(state)
    }

    /// Forgets files that hold nothing, that nobody is using, and that last changed before round
    /// `saved`.
    pub fn forget_empty(&self, saved: Round) {
        let emptied = std::mem::take(&mut *self.emptied.lock());
        for id in emptied {
            let is_empty = |file: &CachedFile| {
                file.state.try_read().is_none_or(|state| state.present.is_empty())
            };
            self.files.remove_if(&id, |_, file| is_idle(file, saved) && is_empty(file));
            if self.in_memory(id).is_some_and(|file| is_empty(&file)) {
                self.emptied.lock().insert(id);
            }
        }
    }

    /// Drops idle files while memory holds too many: first those that were not used since the last
    /// time. The index has what changed before round `saved`.
    pub(super) fn page_out(&self, saved: Round) {
        let mut over = self.files.len().saturating_sub(self.limits.files);
        if over > 0 {
            over += self.limits.files / 4;
        }
        for _ in 0..2 {
            if over == 0 {
                return;
            }
            self.files.retain(|_, file| {
                let leaves = !file.was_used.swap(false, Relaxed)
                    && over > 0
                    && is_idle(file, saved)
                    // Only memory knows that its data file must not be punched.
                    && !file.state.read().mapped;
                over -= usize::from(leaves);
                !leaves
            });
        }
    }
}

/// The caller holds the table's lock for the file, so nobody can take it up meanwhile.
fn is_idle(file: &Arc<CachedFile>, saved: Round) -> bool {
    Arc::strong_count(file) == 1 && {
        let state = file.state.read();
        state.log.is_none() && state.edited < saved
    }
}
