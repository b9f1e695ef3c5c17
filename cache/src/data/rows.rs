//! Block states in the index, packed many to a row, and loading them at mount.
//!
//! A row is written only after the data that it describes is synced. For a file that the journal
//! describes, the journal overrules it.

use std::ops::{ControlFlow, Range};
use std::sync::atomic::Ordering;

use fcache_policy::Hint;
use fcache_store::{Extents, FileId, Index, PAGE, Stop, StoreError};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use super::cache::{DataCache, UNCOUNTED, key};
use super::file::{CachedFile, FileState, Logged};
use super::row_key::{PREFIX, RowKey};
use crate::journal::encode;
use crate::types::{END, Unwritten, page_range, units, widen};

#[derive(Serialize, Deserialize)]
struct FileRow {
    id: FileId,
    pinned: bool,
    suspect: bool,
    first_block: u64,
    blocks: Vec<BlockRow>,
}

#[derive(Serialize, Deserialize)]
struct BlockRow {
    /// Counted from `first_block`.
    index: u16,
    hint: u8,
    state: Stored,
}

#[derive(Serialize, Deserialize)]
enum Stored {
    Valid,
    /// Clean, and present up to this many bytes.
    Head(u32),
    /// Bitmaps of the pages that are wholly present and of those with any dirty byte, and the
    /// present bytes of the other pages.
    Pages {
        present: Vec<u8>,
        dirty: Vec<u8>,
        ragged: Extents,
    },
}

impl Stored {
    fn of(state: &FileState, block: Range<u64>) -> Self {
        let present: Extents = state.present.within(block.clone()).collect();
        if !state.is_dirty(block.clone()) && present.covers(block.start..present.end()) {
            return if present.end() == block.end {
                Self::Valid
            } else {
                Self::Head(present.bytes() as u32)
            };
        }
        let bitmap = |test: &dyn Fn(Range<u64>) -> bool| {
            let mut bits = vec![0u8; ((block.end - block.start) / PAGE).div_ceil(8) as usize];
            for (bit, _) in
                units(&block, PAGE).enumerate().filter(|(_, page)| test(page_range(*page)))
            {
                bits[bit / 8] |= 1 << (bit % 8);
            }
            bits
        };
        let whole = bitmap(&|page| present.covers(page));
        let mut ragged = present.clone();
        set_pages(&whole, block.start).for_each(|page| ragged.remove(page));
        Self::Pages { present: whole, dirty: bitmap(&|page| state.is_dirty(page)), ragged }
    }

    fn restore(&self, block: Range<u64>, contents: &mut Contents) {
        match self {
            Self::Valid => contents.present.insert(block),
            Self::Head(bytes) => {
                contents.present.insert(block.start..block.start + u64::from(*bytes))
            }
            Self::Pages { present, dirty, ragged } => {
                set_pages(present, block.start)
                    .chain(ragged.iter())
                    .for_each(|run| contents.present.insert(run));
                for page in set_pages(dirty, block.start) {
                    contents
                        .present
                        .within(page)
                        .for_each(|run| contents.unwritten.dirty.insert(run));
                }
            }
        }
    }
}

fn set_pages(bits: &[u8], base: u64) -> impl Iterator<Item = Range<u64>> {
    let set = (0..bits.len() * 8).filter(|bit| bits[bit / 8] >> (bit % 8) & 1 == 1);
    set.map(move |bit| page_range(base / PAGE + bit as u64))
}

/// A file's maps as the index or the journal has them.
#[derive(Clone, Default)]
pub struct Contents {
    pub present: Extents,
    pub unwritten: Unwritten,
}

impl FileRow {
    fn blocks(&self, block_size: u64) -> impl Iterator<Item = (u64, Range<u64>, &BlockRow)> {
        let sane =
            self.blocks.iter().filter(move |_| self.first_block < END / block_size - (1 << 16));
        sane.map(move |row| {
            let index = self.first_block + u64::from(row.index);
            (index, index * block_size..(index + 1) * block_size, row)
        })
    }
}

fn scan(index: &Index, mut each: impl FnMut(FileRow)) -> Result<(), StoreError> {
    index.scan(&[PREFIX], &[], |_, row| {
        postcard::from_bytes::<Vec<FileRow>>(row)
            .unwrap_or_default()
            .into_iter()
            .for_each(&mut each);
        ControlFlow::Continue(())
    })
}

/// Each file's maps at the last checkpoint. The dirty ones are a second witness to the journal.
pub fn indexed(index: &Index, block_size: u64) -> FxHashMap<FileId, Contents> {
    let mut files: FxHashMap<FileId, Contents> = FxHashMap::default();
    // An unreadable index has nothing to add.
    let _ = scan(index, |row| {
        let contents = files.entry(row.id).or_default();
        row.blocks(block_size).for_each(|(_, block, stored)| stored.state.restore(block, contents));
    });
    files
}

/// The files that lived through an unclean stop, whose rows may list pages that are gone.
pub fn suspects(index: &Index) -> FxHashSet<FileId> {
    let mut files = FxHashSet::default();
    let _ = scan(index, |row| files.extend(row.suspect.then_some(row.id)));
    files
}

/// Takes files out of the index of a cache that is not mounted.
pub fn unindex(index: &Index, files: &FxHashSet<FileId>) -> Result<(), StoreError> {
    let mut changed = Vec::new();
    index.scan(&[PREFIX], &[], |key, row| {
        let mut row: Vec<FileRow> = postcard::from_bytes(row).unwrap_or_default();
        if row.extract_if(.., |file| files.contains(&file.id)).count() > 0 {
            changed.push((key.to_vec(), encode(&row)));
        }
        ControlFlow::Continue(())
    })?;
    changed.iter().try_for_each(|(key, row)| index.put(key, row))?;
    index.sync()
}

/// Rows ready for the index; `None` deletes one.
pub type Rows = Vec<(Vec<u8>, Option<Vec<u8>>)>;

impl DataCache {
    /// Takes in what the index and the journal say, and removes from the disk what neither knows.
    pub fn load(&self, logged: FxHashMap<FileId, Contents>, stop: Stop) -> Result<(), StoreError> {
        let mut stale = FxHashSet::default();
        let indexed = scan(&self.journal.store().index, |row| {
            let mut contents = Contents::default();
            row.blocks(self.block_size)
                .for_each(|(_, block, stored)| stored.state.restore(block, &mut contents));
            if logged.contains_key(&row.id) || !contents.unwritten.dirty.is_empty() {
                stale.insert(RowKey::of(row.id, row.first_block));
                return;
            }
            let file = self
                .files
                .entry(row.id)
                .or_insert_with(|| CachedFile::new(row.id, FileState::default()))
                .clone();
            let mut state = file.state.write();
            state.present.add(&contents.present);
            if row.pinned {
                state.pinned = true;
                self.pinned_bytes.store(UNCOUNTED, Ordering::Relaxed);
            }
            state.suspect |= row.suspect || stop != Stop::Clean;
            for (index, block, stored) in row.blocks(self.block_size) {
                let (bytes, standing) =
                    (state.occupied_bytes(block.clone()), state.standing(&block));
                self.sets.restore(key(row.id, index), bytes, standing, Hint(stored.hint));
            }
            if stop != Stop::Clean {
                stale.insert(RowKey::of(row.id, row.first_block));
            }
        });
        self.unsaved.mark(stale);
        let must_sweep = stop != Stop::Clean || indexed.is_err() || self.files.is_empty();
        for (id, Contents { present, unwritten }) in logged {
            self.count_dirty(0, unwritten.dirty.bytes());
            let log = Some(Logged::new(&self.journal, unwritten));
            let file = CachedFile::new(
                id,
                FileState { present, log, suspect: true, shrunk: true, ..FileState::default() },
            );
            self.account_all(id, &mut file.state.write());
            self.trim_to_maps(&file)?;
            self.files.insert(id, file);
            self.emptied.lock().insert(id);
        }
        if must_sweep { self.sweep() } else { Ok(()) }
    }

    /// Frees disk space that no map accounts for.
    fn sweep(&self) -> Result<(), StoreError> {
        let data = &self.journal.store().data;
        let (mut strays, mut swollen) = (Vec::new(), Vec::new());
        data.scan(|id, allocated| match self.get(Some(id)) {
            None => strays.push(id),
            Some(file) if allocated > file.state.read().occupied_bytes(0..END) => {
                swollen.push(file)
            }
            Some(_) => {}
        })?;
        strays.into_iter().try_for_each(|id| data.remove(id))?;
        swollen.iter().try_for_each(|file| self.trim_to_maps(file))
    }

    fn trim_to_maps(&self, file: &CachedFile) -> Result<(), StoreError> {
        let pages: Extents =
            file.state.read().present.iter().map(|run| widen(&run, PAGE)).collect();
        let punched = pages
            .gaps(0..END - PAGE)
            .try_for_each(|gap| self.journal.store().data.punch(file.id, units(&gap, PAGE)));
        punched.or_else(|cause| if cause.is_full() { Ok(()) } else { Err(cause) })
    }

    /// Has every row written again: for fresh hints, or because the index was lost.
    pub fn mark_all_unsaved(&self) {
        for file in self.all_files() {
            let state = file.state.read();
            let blocks = state.present.iter().flat_map(|run| units(&run, self.block_size));
            self.unsaved.mark(blocks.map(|index| RowKey::of(file.id, index)));
        }
    }

    /// Ends the round and returns the rows that changed in it.
    pub fn changed_rows(&self) -> Rows {
        let row = |key: RowKey| {
            let (files, blocks) = key.covers();
            let files = files.filter_map(|id| self.get(Some(FileId(id))));
            let rows: Vec<_> = files.filter_map(|file| self.file_row(&file, &blocks)).collect();
            (key.bytes(), (!rows.is_empty()).then(|| encode(&rows)))
        };
        self.unsaved.take().into_iter().map(row).collect()
    }

    fn file_row(&self, file: &CachedFile, indices: &Range<u64>) -> Option<FileRow> {
        let state = file.state.read();
        let bytes = indices.start * self.block_size..indices.end * self.block_size;
        let held: Extents =
            state.present.within(bytes).map(|run| widen(&run, self.block_size)).collect();
        let blocks: Vec<_> = (held.iter().flat_map(|run| units(&run, self.block_size)))
            .map(|index| BlockRow {
                index: (index - indices.start) as u16,
                hint: self.sets.hint(key(file.id, index)).map_or(0, |hint| hint.0),
                state: Stored::of(&state, self.block_range(index)),
            })
            .collect();
        let FileState { pinned, suspect, .. } = *state;
        (!blocks.is_empty()).then_some(FileRow {
            id: file.id,
            pinned,
            suspect,
            first_block: indices.start,
            blocks,
        })
    }
}
