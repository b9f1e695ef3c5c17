//! One cached file: its maps, and the lock that keeps them true of its data file.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use fcache_store::{Extents, FileId, PAGE, Position};
use parking_lot::RwLock;

use super::fill::Fill;
use super::sets::Standing;
use super::state::{BlockState, Event};
use super::unsaved::Round;
use crate::journal::Record;
use crate::types::{Unwritten, overlap, units};

pub struct CachedFile {
    pub id: FileId,
    /// Taken after its node's lock and before those of the sets and the journal. Never held
    /// together with another file's.
    pub(super) state: RwLock<FileState>,
}

#[derive(Default)]
pub(super) struct FileState {
    pub present: Extents,
    /// Pages whose checksum was seen to hold during this mount.
    pub verified: Extents,
    /// Set while the journal, not the index, describes the file.
    pub log: Option<Box<Logged>>,
    pub fills: Vec<Arc<Fill>>,
    pub edited: Round,
    /// Open passthrough handles.
    pub borrowers: u32,
    pub pinned: bool,
    /// Lived through an unclean stop, so it is verified whatever the options say.
    pub suspect: bool,
    /// Has lost pages that the index may still call present.
    pub shrunk: bool,
    /// The kernel may have mapped the data file, which must then never be punched.
    pub mapped: bool,
    /// The policy turned its last fetch away, so fetching ahead would be wasted.
    pub refused: bool,
    pub discarded: bool,
}

#[derive(Default)]
pub(super) struct Logged {
    pub unwritten: Unwritten,
    /// The entry that broke the seal; it must be durable before a safe page is overwritten.
    pub unsealed_at: Position,
    /// Pages written since the last sync began.
    pub unsynced: Extents,
    /// Pages that the sync which began at `syncing_from` will confirm.
    pub syncing: Extents,
    pub syncing_from: Position,
    /// Ranges in a write-back pass.
    pub sending: Extents,
    /// Ranges changed since that pass was planned, which it must leave unwritten.
    pub redone: Option<Redone>,
    /// Where the next pass starts, so that hot early ranges cannot starve later ones.
    pub cursor: u64,
}

#[derive(Default)]
pub(super) struct Redone {
    pub ranges: Extents,
    pub cut: Option<u64>,
}

impl CachedFile {
    pub(super) fn new(id: FileId, state: FileState) -> Arc<Self> {
        Arc::new(Self { id, state: RwLock::new(state) })
    }

    pub fn has_unwritten(&self) -> bool {
        self.state.read().unwritten().is_some_and(|unwritten| !unwritten.is_empty())
    }

    pub fn dirty_bytes(&self) -> u64 {
        self.state.read().dirty_bytes()
    }

    pub fn holds(&self, range: Range<u64>) -> bool {
        self.state.read().present.covers(range)
    }

    pub fn holds_any(&self, range: Range<u64>) -> bool {
        self.state.read().present.overlaps(range)
    }

    pub fn was_refused(&self) -> bool {
        self.state.read().refused
    }

    pub fn zeroed(&self) -> Extents {
        self.state.read().unwritten().map(|unwritten| unwritten.zeroed.clone()).unwrap_or_default()
    }

    /// The ranges below `size` that only the origin has.
    pub fn absent(&self, size: u64) -> Extents {
        self.state.read().absent(0..size)
    }
}

impl FileState {
    pub fn unwritten(&self) -> Option<&Unwritten> {
        self.log.as_ref().map(|log| &log.unwritten)
    }

    pub fn dirty_bytes(&self) -> u64 {
        self.unwritten().map_or(0, |unwritten| unwritten.dirty.bytes())
    }

    pub fn is_dirty(&self, range: Range<u64>) -> bool {
        self.unwritten().is_some_and(|unwritten| unwritten.dirty.overlaps(range))
    }

    pub fn is_sending(&self, range: Range<u64>) -> bool {
        self.log.as_ref().is_some_and(|log| log.sending.overlaps(range))
    }

    pub fn absent(&self, range: Range<u64>) -> Extents {
        let gaps = self.present.gaps(range);
        match self.unwritten() {
            Some(unwritten) => gaps.flat_map(|gap| unwritten.zeroed.gaps(gap)).collect(),
            None => gaps.collect(),
        }
    }

    pub fn block_state(&self, block: &Range<u64>) -> BlockState {
        let fill = self.fills.iter().find(|fill| !overlap(&fill.span, block).is_empty());
        let history = [
            (self.present.overlaps(block.clone()), Event::Store),
            (self.is_dirty(block.clone()), Event::Write),
            (self.is_sending(block.clone()), Event::Send),
            (fill.is_some(), Event::Fetch),
            (fill.is_some_and(|fill| !fill.is_sound()), Event::Invalidate),
        ];
        let events = history.into_iter().filter_map(|(happened, event)| happened.then_some(event));
        events.fold(BlockState::Invalid, BlockState::after)
    }

    pub fn standing(&self, block: &Range<u64>) -> Standing {
        if self.pinned || self.borrowers > 0 {
            Standing::Held
        } else {
            self.block_state(block).standing()
        }
    }

    /// The disk space of the present bytes in a page-aligned range.
    pub fn occupied_bytes(&self, range: Range<u64>) -> u64 {
        let (mut count, mut counted_to) = (0, 0);
        for run in self.present.within(range) {
            let pages = units(&run, PAGE);
            count += pages.end - pages.start.max(counted_to);
            counted_to = pages.end;
        }
        count * PAGE
    }

    /// The file's maps for the journal. Clean ranges are left out where they would crowd it.
    pub fn record(&self, id: FileId, first: bool) -> Option<Record<'_>> {
        const MOST_CLEAN_RUNS: usize = 4096;
        let unwritten = self.unwritten()?;
        let crowded = self.present.runs() > unwritten.dirty.runs() + MOST_CLEAN_RUNS;
        let present = Cow::Borrowed(if crowded { &unwritten.dirty } else { &self.present });
        Some(Record::File { id, first, present, unwritten: Cow::Borrowed(unwritten) })
    }
}
