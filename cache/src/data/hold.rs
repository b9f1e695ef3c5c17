//! What a user says of a file: that it is to stay cached or to go. And what is cached of it.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::sync::atomic::Ordering;

use fcache_store::Extents;
use serde::Serialize;

use super::cache::{DataCache, key};
use super::file::{CachedFile, FileState};
use super::row_key::{PREFIX, RowKey};
use super::row_value::Row;
use super::state::StateName;
use crate::options::Verify;
use crate::types::{END, Result, units, widen};

/// What the cache holds of one file.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct FileReport {
    pub size: u64,
    pub cached_bytes: u64,
    pub dirty_bytes: u64,
    pub pinned: bool,
    blocks: BTreeMap<StateName, u64>,
}

impl DataCache {
    pub fn set_pinned(&self, file: &CachedFile, pinned: bool) {
        let mut state = file.state.write();
        if state.pinned != pinned {
            state.pinned = pinned;
            self.account_all(file.id, &mut state);
        }
    }

    /// Ranks a range as if it had proved itself, so that warming does not pass for a scan.
    pub fn favour(&self, file: &CachedFile, range: &Range<u64>) {
        let _rows = self.hold_rows(file.id, units(range, self.block_size));
        units(range, self.block_size).for_each(|index| self.sets.favour(key(file.id, index)));
    }

    /// Gives up all clean bytes of a file that no passthrough handle has open.
    pub fn evict_clean(&self, file: &CachedFile) {
        let mut state = file.state.write();
        if state.loan.is_none() {
            self.drop_locked(file.id, &mut state, 0..END);
        }
    }

    /// Also reaches files whose names the index has lost.
    pub fn unpin_all(&self) {
        self.all_in_memory().iter().for_each(|file| self.set_pinned(file, false));
        self.for_each_stored_pin(|file| self.set_pinned(file, false));
    }

    /// Pages in each file that the index has as pinned, as far as that can be read.
    pub fn for_each_stored_pin(&self, each: impl Fn(&CachedFile)) {
        let _ = self.journal.store().index.scan(&[PREFIX], &[], |key, value| {
            let row = Row::decode(value);
            let blocks =
                RowKey::parse(key).into_iter().flat_map(|key| row.blocks(key, self.block_size));
            let files = blocks.filter(|block| block.pinned).map(|block| block.key.file);
            files.filter_map(|id| self.get(Some(id))).for_each(|file| each(&file));
            ControlFlow::Continue(())
        });
    }

    /// Drops what a pinned file has lost of a range in a crash, which its maps may not know.
    pub fn verify_pin(&self, file: &CachedFile, range: &Range<u64>) -> Result<()> {
        let FileState { pinned, suspect, .. } = *file.state.read();
        if pinned && suspect && file.holds_any(range.clone()) {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            self.read(file, range.start, &mut bytes, Verify::First)?;
        }
        Ok(())
    }

    pub fn pinned_bytes(&self) -> u64 {
        // A file may give its share back before its row has been counted.
        self.pinned_bytes.load(Ordering::Relaxed).cast_signed().max(0).cast_unsigned()
    }

    pub fn report(&self, file: Option<&CachedFile>, size: u64, pinned: bool) -> FileReport {
        use super::state::StateName::*;
        let states = [Invalid, Valid, Dirty, WritingBack, Inprog, InprogInvalid];
        let mut blocks: BTreeMap<_, _> = states.into_iter().map(|state| (state, 0)).collect();
        let (mut cached_bytes, mut dirty_bytes) = (0, 0);
        if let Some(state) = file.map(|file| file.state.read()) {
            (cached_bytes, dirty_bytes) = (state.present.bytes(), state.dirty_bytes());
            let spans =
                state.present.iter().chain(state.fills.iter().map(|fill| fill.span.clone()));
            let known: Extents = spans.map(|run| widen(&run, self.block_size)).collect();
            for index in known.iter().flat_map(|run| units(&run, self.block_size)) {
                *blocks.entry(state.block_state(&self.block_range(index)).name()).or_default() += 1;
            }
        }
        let known: u64 = blocks.values().sum();
        blocks.insert(Invalid, size.div_ceil(self.block_size).saturating_sub(known));
        FileReport { size, cached_bytes, dirty_bytes, pinned, blocks }
    }
}
