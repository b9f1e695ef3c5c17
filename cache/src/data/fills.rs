//! Starting and finishing fetches.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use fcache_policy::Access;
use fcache_store::{Extents, PAGE};
use parking_lot::Mutex;

use super::cache::DataCache;
use super::file::CachedFile;
use super::fill::{Fetched, Fill};
use super::sets::Demand;
use super::state::{BlockState, Event, FetchState};
use crate::threads::Outcome;
use crate::types::{Result, overlap, page_range, pieces, span, units, widen};

/// Small blocks are fetched together up to this size.
const LEAST_SPAN: u64 = 256 << 10;

impl DataCache {
    /// The fills that cover the absent bytes of `range`, each marked true if this call made it.
    /// Each must be finished.
    pub fn claim(
        &self,
        file: &CachedFile,
        range: &Range<u64>,
        size: u64,
        access: Access,
        demand: Demand,
    ) -> Vec<(Arc<Fill>, bool)> {
        let mut state = file.state.write();
        let absent = state.absent(overlap(range, &(0..size)));
        let blocks: Extents = absent.iter().map(|run| widen(&run, self.block_size)).collect();
        let (mut fills, mut fetching): (Vec<(Arc<Fill>, bool)>, _) =
            (Vec::new(), Extents::default());
        for block in blocks.iter().flat_map(|run| pieces(run, self.block_size)) {
            if state.block_state(&block).allows(Event::Fetch) {
                fetching.insert(block);
            } else if let Some(fill) = state.fill_of(&block)
                && !fills.last().is_some_and(|(last, _)| Arc::ptr_eq(last, fill))
            {
                fills.push((fill.clone(), false));
            }
        }
        for span in fetching.iter().flat_map(|run| pieces(run, self.block_size.max(LEAST_SPAN))) {
            let fill = Arc::new(Fill {
                wanted: state.absent(span.start..span.end.min(size)),
                span,
                began: Instant::now(),
                file_size: size,
                access,
                demand,
                state: Mutex::new(FetchState::Inprog),
                taken: false.into(),
                outcome: Outcome::default(),
            });
            state.fills.push(fill.clone());
            if state.present.overlaps(fill.span.clone()) {
                self.account(file.id, &mut state, &fill.span, access);
            }
            fills.push((fill, true));
        }
        fills
    }

    /// Stores what the policy admits of a fetch, and hands the result to those who wait for it.
    pub fn finish(&self, file: &CachedFile, fill: &Arc<Fill>, result: Result<Fetched>) {
        if let Ok(Fetched::Bytes(bytes)) = &result {
            self.admit(file, fill, bytes);
        }
        let mut state = file.state.write();
        state.fills.retain(|other| !Arc::ptr_eq(other, fill));
        if state.fills.is_empty() {
            state.fills = Vec::new();
        }
        if state.present.overlaps(fill.span.clone()) {
            self.account(file.id, &mut state, &fill.span, fill.access);
        }
        drop(state);
        fill.outcome.set(result);
    }

    /// Gives up on a fetch that may never end, so that its readers start over.
    pub fn abandon(&self, file: &CachedFile, fill: &Arc<Fill>) {
        fill.invalidate(file.state.read().residency(&fill.span));
        self.finish(file, fill, Ok(Fetched::Moved));
    }

    /// Ends a fetch with nothing, unless it has begun.
    pub fn cancel(&self, file: &CachedFile, fill: &Arc<Fill>) {
        if fill.take() {
            self.finish(file, fill, Ok(Fetched::Cancelled));
        }
    }

    fn admit(&self, file: &CachedFile, fill: &Fill, bytes: &[u8]) {
        let range = fill.range();
        // Blocks of one fill are admitted together when there is room for all, else one by one.
        let unit =
            if self.sets.used_bytes() + LEAST_SPAN < self.sets.capacity() { LEAST_SPAN } else { 1 };
        for part in pieces(range.clone(), self.block_size.max(unit)) {
            let rooms = self.reserve(file, &part, fill.access, fill.demand);
            let mut state = file.state.write();
            state.refused = rooms.is_none() || (state.log.is_some() && !self.journal.has_room());
            if state.refused || state.discarded {
                continue;
            }
            let mut absent: Extents = fill.wanted.within(part).collect();
            absent = absent
                .iter()
                .flat_map(|run| state.absent(run).iter().collect::<Vec<_>>())
                .collect();
            // A page is stored whole, and the first and last of a run may hold other bytes too.
            let may_fill = |range: &Range<u64>| {
                BlockState { data: state.residency(range), fetch: fill.state() }.allows(Event::Fill)
            };
            let parts = absent.iter().flat_map(|run| {
                let pages = units(&run, PAGE);
                [page_range(pages.start), page_range(pages.end - 1), run]
            });
            let barred: Extents = parts.filter(|range| !may_fill(range)).collect();
            absent.subtract(&barred);
            for run in absent.iter() {
                let bytes = &bytes[span(&run, range.start)];
                let is_small = run == (0..fill.file_size) && run.end <= self.most_packed_bytes();
                let stored = if is_small && state.present.is_empty() && state.log.is_none() {
                    self.store_packed(file.id, &mut state, bytes, fill.access)
                } else {
                    self.store_clean(file.id, &mut state, run.start, bytes, fill.access)
                };
                state.refused |= stored.is_err();
            }
        }
    }
}
