//! Reading cached bytes, checked against their sums.

use std::ops::Range;

use fcache_store::{Extents, FileId, PAGE};

use super::cache::DataCache;
use super::file::{CachedFile, FileState};
use super::state::Event;
use crate::options::Verify;
use crate::types::{END, Error, Result, overlap, page_range, pieces, span, widen};

/// Beyond this many separate verified ranges, a file's pages are simply verified again.
const MOST_VERIFIED_RUNS: usize = 1024;

impl DataCache {
    /// Fills `buf` with what the cache knows, and returns the ranges that only the origin has.
    /// A damaged clean page is one of those; a damaged dirty page is an error.
    pub fn read(
        &self,
        file: &CachedFile,
        offset: u64,
        buf: &mut [u8],
        verify: Verify,
    ) -> Result<Extents> {
        let range = offset..offset + buf.len() as u64;
        let state = file.state.read();
        let has_unwritten = state.unwritten().is_some_and(|unwritten| !unwritten.is_empty());
        if self.journal.is_bypassed() {
            return if has_unwritten { Err(Error::Bypassed) } else { Ok(range.into()) };
        }
        if state.is_packed && state.present.overlaps(range.clone()) {
            let Ok(Some(bytes)) = self.read_packed(file.id, &state) else {
                drop(state);
                self.drop_clean(file, 0..END);
                return Ok(range.into());
            };
            let held = overlap(&range, &(0..bytes.len() as u64));
            buf[span(&held, offset)].copy_from_slice(&bytes[span(&held, 0)]);
            return Ok(state.absent(range));
        }
        let (mut missing, mut verified, mut damaged) = <(Extents, Extents, Extents)>::default();
        for run in state.runs(range.clone()) {
            if !state.run_state(&run).allows(Event::Read) {
                // Bytes that were punched or skipped over are known, though they take no room.
                let zeroed = state
                    .unwritten()
                    .into_iter()
                    .flat_map(|unwritten| unwritten.zeroed.within(run.clone()));
                zeroed.for_each(|zeros| buf[span(&zeros, offset)].fill(0));
                missing.add(&state.absent(run));
                continue;
            }
            let into = &mut buf[span(&run, offset)];
            let trusted = match verify {
                Verify::Always => false,
                Verify::Never if !state.suspect => true,
                _ => state.verified.covers(run.clone()),
            };
            match self.read_run(file.id, &run, into, trusted) {
                Ok(bad) => damaged.add(&bad),
                Err(error) if has_unwritten => return Err(error),
                Err(_) => return Ok(range.into()),
            }
            if !trusted {
                verified.insert(widen(&run, PAGE));
            }
        }
        if damaged.iter().any(|pages| state.is_dirty(pages)) {
            return Err(Error::Corrupt);
        }
        drop(state);
        if !damaged.is_empty() {
            let mut state = file.state.write();
            (state.verified, state.suspect) = (Extents::default(), true);
        }
        for pages in damaged.iter() {
            missing.insert(overlap(&pages, &range));
            self.drop_clean(file, widen(&pages, PAGE));
        }
        if damaged.is_empty()
            && !verified.is_empty()
            && let Some(mut state) = file.state.try_write()
            && state.verified.runs() < MOST_VERIFIED_RUNS
        {
            state.verified.add(&verified);
        }
        Ok(missing)
    }

    /// Reads present bytes and returns the pages among them that are damaged.
    fn read_run(
        &self,
        id: FileId,
        run: &Range<u64>,
        into: &mut [u8],
        trusted: bool,
    ) -> Result<Extents> {
        if trusted && self.journal.judge(self.journal.store().data.read(id, run.start, into))? {
            return Ok(Extents::default());
        }
        let pages = widen(run, PAGE);
        if pages == *run {
            return self.read_pages(id, pages.start, into);
        }
        let mut whole = vec![0; (pages.end - pages.start) as usize];
        let damaged = self.read_pages(id, pages.start, &mut whole)?;
        into.copy_from_slice(&whole[span(run, pages.start)]);
        Ok(damaged)
    }

    pub(super) fn read_pages(&self, id: FileId, offset: u64, into: &mut [u8]) -> Result<Extents> {
        let bad =
            self.journal.judge(self.journal.store().data.read_checked(id, offset / PAGE, into))?;
        if !bad.is_empty() {
            self.counters.crc_errors.add(bad.len() as u64);
        }
        Ok(bad.into_iter().map(page_range).collect())
    }

    /// Reads those bytes of a range that are still dirty, and says which they are.
    pub fn read_dirty(
        &self,
        file: &CachedFile,
        range: Range<u64>,
        buf: &mut [u8],
        verify: Verify,
    ) -> Result<Extents> {
        self.journal.usable()?;
        let state = file.state.read();
        let Some(unwritten) = state.unwritten() else { return Ok(Extents::default()) };
        let dirty: Extents = unwritten.dirty.within(range.clone()).collect();
        let trusted = verify == Verify::Never && !state.suspect;
        for run in dirty.iter() {
            if !self.read_run(file.id, &run, &mut buf[span(&run, range.start)], trusted)?.is_empty()
            {
                return Err(Error::Corrupt);
            }
        }
        Ok(dirty)
    }

    /// Verifies all that a file holds, and drops the clean pages that fail.
    pub(super) fn scrub(&self, id: FileId, state: &mut FileState) -> Result<()> {
        let mut pages: Extents = state.present.iter().map(|run| widen(&run, PAGE)).collect();
        pages.subtract(&state.verified);
        let mut buf = Vec::new();
        for piece in pages.iter().flat_map(|run| pieces(run, 1 << 20)) {
            buf.resize((piece.end - piece.start) as usize, 0);
            let damaged = self.read_pages(id, piece.start, &mut buf)?;
            damaged.gaps(piece).for_each(|sound| state.verified.insert(sound));
            damaged.iter().for_each(|pages| self.drop_locked(id, state, pages));
        }
        Ok(())
    }

    /// Asks the disk to start reading a range.
    pub fn will_need(&self, file: &CachedFile, range: Range<u64>) {
        let is_packed = file.state.read().is_packed;
        match is_packed {
            true => self.segments().will_need(file.id),
            false => self.journal.store().data.will_need(file.id, range),
        }
    }
}
