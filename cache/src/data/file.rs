//! One cached file: its maps, and the lock that keeps them true of its data file.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, OnceLock};

use fcache_store::{Extents, FileId, PAGE, Position};
use parking_lot::RwLock;

use super::fill::Fill;
use super::sets::Standing;
use super::state::{BlockState, Event, FetchState, Residency};
use super::unsaved::Round;
use crate::journal::{Allowance, ENTRY_OVERHEAD, Journal, RANGE_BYTES, Record};
use crate::types::{Seal, Unwritten, overlap, units};

pub struct CachedFile {
    pub id: FileId,
    /// Taken after its node's lock and before those of the sets and the journal. Never held
    /// together with another file's.
    pub(super) state: RwLock<FileState>,
    /// Set just before the state says so, and read with no lock.
    pub(super) is_discarded: AtomicBool,
    pub(super) was_used: AtomicBool,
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
    /// Set while passthrough handles are open on this version.
    pub loan: Option<Arc<Loan>>,
    pub pinned: bool,
    /// Its share of the count of pinned bytes, and the generation of that count.
    pub counted_pin: (u32, u64),
    /// Its bytes are in its group's segment, and not in a data file.
    pub is_packed: bool,
    /// It has a data file all the same, which is about to go.
    pub has_unpacked_copy: bool,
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

/// What the passthrough handles on one version of a file share. It changes under the file's lock.
#[derive(Default)]
pub(super) struct Loan {
    pub number: u64,
    pub handles: AtomicU32,
    /// Set once the file has changed: the space that this version goes on taking.
    pub outdated_bytes: OnceLock<u64>,
}

/// The room for one edit that names a single range, as an entry of its own.
pub const EDIT_BYTES: u64 = ENTRY_OVERHEAD + 16 + RANGE_BYTES;

pub(super) struct Logged {
    pub unwritten: Unwritten,
    allowance: Allowance,
    /// The entry that broke the seal; it must be durable before a safe page is overwritten.
    pub unsealed_at: Position,
    /// Pages written since the last sync began.
    pub unsynced: Extents,
    /// Pages that the sync which began at `syncing_from` will commit.
    pub syncing: Extents,
    pub syncing_from: Position,
    /// The journal has a write or an edit since the last sync began.
    pub is_written: bool,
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

impl Logged {
    pub fn new(journal: &Journal, unwritten: Unwritten) -> Box<Self> {
        let (unsealed_at, unsynced, syncing, syncing_from, sending, redone, cursor) =
            Default::default();
        let allowance = journal.allowance(0, 0);
        let mut log = Self {
            unwritten,
            allowance,
            unsealed_at,
            unsynced,
            syncing,
            syncing_from,
            sending,
            redone,
            cursor,
            is_written: true,
        };
        log.resize_allowance();
        Box::new(log)
    }

    /// Covers the maps without their clean ranges, and a last sync, seal and drop.
    pub fn resize_allowance(&mut self) {
        let runs = self.unwritten.dirty.runs() * 2 + self.unwritten.zeroed.runs();
        self.allowance.resize(runs as u64 * RANGE_BYTES + 3 * EDIT_BYTES);
    }
}

impl CachedFile {
    pub(super) fn new(id: FileId, state: FileState) -> Arc<Self> {
        Arc::new(Self {
            id,
            state: RwLock::new(state),
            is_discarded: false.into(),
            was_used: true.into(),
        })
    }

    pub fn has_unwritten(&self) -> bool {
        self.state.read().unwritten().is_some_and(|unwritten| !unwritten.is_empty())
    }

    pub fn dirty_bytes(&self) -> u64 {
        self.state.read().dirty_bytes()
    }

    pub fn cached_bytes(&self) -> u64 {
        self.state.read().present.bytes()
    }

    pub fn holds(&self, range: Range<u64>) -> bool {
        self.state.read().present.covers(range)
    }

    /// Whether only the origin has any byte of the range.
    pub fn lacks(&self, range: Range<u64>) -> bool {
        self.state.read().absent(range.clone()).covers(range)
    }

    pub fn holds_any(&self, range: Range<u64>) -> bool {
        self.state.read().present.overlaps(range)
    }

    /// How many separate ranges it holds or has zeroed.
    pub fn runs(&self) -> u64 {
        let state = self.state.read();
        (state.present.runs() + state.unwritten().map_or(0, |unwritten| unwritten.zeroed.runs()))
            as u64
    }

    #[cfg(test)]
    pub fn has_fills(&self) -> bool {
        !self.state.read().fills.is_empty()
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

    pub fn dirty_bytes_within(&self, range: &Range<u64>) -> u64 {
        let runs = self
            .unwritten()
            .into_iter()
            .flat_map(|unwritten| unwritten.dirty.within(range.clone()));
        runs.map(|run| run.end - run.start).sum()
    }

    /// Whether the journal must hear of clean bytes that come and go.
    pub fn logs_clean_edits(&self) -> bool {
        self.unwritten().is_some_and(|unwritten| unwritten.seal != Seal::Through)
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

    /// What the cache holds of a block, or of any other range: the most that any part has.
    pub fn residency(&self, range: &Range<u64>) -> Residency {
        if self.is_sending(range.clone()) {
            Residency::WritingBack
        } else if self.is_dirty(range.clone()) {
            Residency::Dirty
        } else if self.present.overlaps(range.clone()) {
            Residency::Valid
        } else {
            Residency::Invalid
        }
    }

    /// A range in pieces, each of which is wholly present or wholly not.
    pub fn runs(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.present.within(range.clone()).chain(self.present.gaps(range))
    }

    /// The state of the bytes in one of those pieces. Unlike a block, bytes that have gone are not
    /// held by the pass that was to send them.
    pub fn run_state(&self, run: &Range<u64>) -> BlockState {
        let state = self.block_state(run);
        if self.present.overlaps(run.clone()) {
            state
        } else {
            BlockState { data: Residency::Invalid, ..state }
        }
    }

    /// The fetch in flight for a block.
    pub fn fill_of(&self, block: &Range<u64>) -> Option<&Arc<Fill>> {
        self.fills.iter().find(|fill| !overlap(&fill.span, block).is_empty())
    }

    pub fn block_state(&self, block: &Range<u64>) -> BlockState {
        let fetch = self.fill_of(block).map_or(FetchState::Idle, |fill| fill.state());
        BlockState { data: self.residency(block), fetch }
    }

    /// Tells the fetches in flight that the file has lost bytes in a range.
    pub fn invalidate_fills(&self, range: &Range<u64>) {
        for fill in self.fills.iter().filter(|fill| !overlap(&fill.span, range).is_empty()) {
            fill.invalidate(self.residency(&fill.span));
        }
    }

    pub fn standing(&self, block: &Range<u64>) -> Standing {
        let is_held =
            self.pinned || self.loan.is_some() || !self.block_state(block).allows(Event::Evict);
        if is_held { Standing::Held } else { Standing::Evictable }
    }

    /// The disk space of the present bytes in a page-aligned range.
    pub fn occupied_bytes(&self, range: Range<u64>) -> u64 {
        if self.is_packed {
            return self.present.within(range).map(|run| run.end - run.start).sum();
        }
        let (mut count, mut counted_to) = (0, 0);
        for run in self.present.within(range) {
            let pages = units(&run, PAGE);
            count += pages.end - pages.start.max(counted_to);
            counted_to = pages.end;
        }
        count * PAGE
    }

    /// The file's maps for the journal. Clean ranges are left out where they would crowd it.
    pub fn record(&self, id: FileId, first: bool, journal: &Journal) -> Option<Record<'_>> {
        let most_clean_runs = if journal.is_fuller_than(80) {
            1
        } else {
            journal.capacity().min(16 << 20) as usize / 4096
        };
        let unwritten = self.unwritten()?;
        let crowded = self.present.runs() > unwritten.dirty.runs() + most_clean_runs;
        let present = Cow::Borrowed(if crowded { &unwritten.dirty } else { &self.present });
        Some(Record::File { id, first, present, unwritten: Cow::Borrowed(unwritten) })
    }
}
