//! Putting bytes into data files: clean ones that the origin has, and dirty ones that it lacks.
//!
//! Pages are always written whole, with their sums. A dirty write is logged first, and a page
//! that a crash could still rely on is overwritten only once the file is durably unsealed.

use std::borrow::Cow;
use std::ops::Range;

use fcache_policy::Access;
use fcache_store::{Extents, FileId, PAGE, Position, page_sum};

use super::cache::DataCache;
use super::file::{CachedFile, EDIT_BYTES, FileState, Logged};
use super::state::Event;
use crate::journal::{Purpose, Record, Reservation, Write};
use crate::types::{
    Edit, Error, Meta, NodeId, Result, Seal, Time, Unwritten, page_range, span, units, widen,
};

pub struct DirtyWrite<'a> {
    pub node: NodeId,
    pub offset: u64,
    pub data: &'a [u8],
    pub size_before: u64,
    pub time: Time,
    /// The ordered operation that this write is, under `journal=data`.
    pub op: Option<Record<'a>>,
}

pub enum Written {
    At(Position),
    /// Nothing was written: sync the journal and try again.
    NeedsSync,
}

impl Logged {
    /// Keeps a running pass from calling clean what has changed under it.
    pub(super) fn note(&mut self, edit: &Edit) {
        let cut = match edit {
            Edit::Resize { from, to } if to < from => Some(*to),
            _ => None,
        };
        if cut.is_some() {
            self.cursor = 0;
        }
        if let (Some(redone), Edit::Resize { .. } | Edit::Punch(_)) = (&mut self.redone, edit) {
            redone.ranges.insert(edit.removes());
            redone.cut = redone.cut.into_iter().chain(cut).min();
        }
    }
}

impl DataCache {
    /// Has the journal describe a file from now on, in one entry with its `node`. False if it
    /// already did.
    pub fn start_log(&self, file: &CachedFile, node: &Meta, purpose: Purpose) -> Result<bool> {
        let mut state = file.state.write();
        if state.log.is_some() {
            return Ok(false);
        }
        self.take_back(file, &mut state);
        self.unpack(file.id, &mut state);
        state.log = Some(Logged::new(&self.journal, Unwritten::default()));
        state.edited = self.unsaved.round();
        let records: Vec<_> = [Record::node(node)]
            .into_iter()
            .chain(state.record(file.id, true, &self.journal))
            .collect();
        let logged = self.journal.append(purpose, &records);
        logged.map(|_| true).inspect_err(|_| state.log = None)
    }

    /// Breaks a logged file's seal if need be. False until the journal has that durably.
    fn unseal(&self, id: FileId, state: &mut FileState, seal: Seal, at_risk: bool) -> Result<bool> {
        let log = state.log.as_mut().ok_or(Error::Bypassed)?;
        if log.unwritten.seal < seal {
            log.unsealed_at = self
                .journal
                .append(Purpose::NewWork, &[Record::Edit(id, Cow::Owned(Edit::Seal(seal)))])?;
            log.unwritten.seal = seal;
        }
        state.edited = self.unsaved.round();
        Ok(!at_risk || self.journal.is_durable(log.unsealed_at))
    }

    /// Prepares a logged file for a change to `range` that goes straight to the origin.
    pub fn begin_through(&self, file: &CachedFile, range: &Range<u64>) -> Result<()> {
        let mut state = file.state.write();
        // Bytes that only share a page with it stay right, or fail their sum.
        let at_risk = state.shrunk || state.present.overlaps(range.clone());
        let ready = self.unseal(file.id, &mut state, Seal::Through, at_risk)?;
        drop(state);
        if ready { Ok(()) } else { self.journal.sync() }
    }

    /// Stores bytes that the origin has. On failure the range is left uncached.
    pub fn write_clean(&self, file: &CachedFile, offset: u64, data: &[u8]) -> Result<()> {
        self.store_clean(file.id, &mut file.state.write(), offset, data, Access::Write)
    }

    pub(super) fn store_clean(
        &self,
        id: FileId,
        state: &mut FileState,
        offset: u64,
        data: &[u8],
        access: Access,
    ) -> Result<()> {
        if state.discarded {
            return Ok(());
        }
        self.unpack(id, state);
        let range = offset..offset + data.len() as u64;
        let mut room = match state.logs_clean_edits() {
            true => self.journal.reserve(Purpose::NewWork, EDIT_BYTES)?,
            false => self.journal.draw_on_allowance(),
        };
        let pages = self.compose(id, state, offset, data);
        let written = pages.and_then(|pages| self.write_summed(id, offset / PAGE, &pages));
        if let Err(error) = written {
            self.mend(id, state, &range);
            return Err(error);
        }
        self.count_promotions(state, &range);
        let logged = self.edit(id, state, Edit::Filled(range.clone()), &mut Vec::new(), &mut room);
        self.account(id, state, &range, access);
        logged
    }

    /// Logs and stores bytes that the origin lacks, in a logged file with room reserved.
    pub fn write_dirty(&self, file: &CachedFile, write: DirtyWrite) -> Result<Written> {
        let DirtyWrite { node, offset, data, size_before, time, op } = write;
        let (id, range) = (file.id, offset..offset + data.len() as u64);
        let wide = widen(&range, PAGE);
        let state = &mut *file.state.write();
        let log = state.log.as_ref().ok_or(Error::Bypassed)?;
        let at_risk =
            state.shrunk || log.unsynced.gaps(wide.clone()).any(|gap| state.present.overlaps(gap));
        if at_risk && !self.unseal(id, state, Seal::Unsealed, true)? {
            return Ok(Written::NeedsSync);
        }
        let pages = self.compose(id, state, offset, data)?;
        let expected =
            cfg!(debug_assertions).then(|| state.block_state(&range).after(Event::Write));
        let sums = sums(id, offset / PAGE, &pages);
        let ordered = op.is_some();
        let record = Record::Write(Write {
            node,
            file: id,
            range: range.clone(),
            size_before,
            time,
            sums: Cow::Borrowed(&sums),
            pages: if ordered { &pages } else { &[] },
        });
        let mut room = self.journal.reserve(Purpose::NewWork, EDIT_BYTES)?;
        let at = self
            .journal
            .append(Purpose::NewWork, &[record].into_iter().chain(op).collect::<Vec<_>>())?;
        if let Err(error) = self.write_pages(id, offset / PAGE, &pages, &sums) {
            room.note(&[Record::Void(id, at)]);
            self.mend(id, state, &range);
            return Err(error);
        }
        self.count_promotions(state, &range);
        let log = state.log.as_mut().ok_or(Error::Bypassed)?;
        let dirty_before = log.unwritten.dirty.bytes();
        log.unwritten.zeroed.insert(size_before..offset.max(size_before));
        log.unwritten.write(&mut state.present, range.clone());
        self.count_dirty(dirty_before, log.unwritten.dirty.bytes());
        log.resize_allowance();
        log.is_written = true;
        if !ordered {
            log.unsynced.insert(wide);
        }
        if let Some(redone) = &mut log.redone {
            redone.ranges.insert(range.clone());
        }
        debug_assert_eq!(expected.flatten().map(|state| state.data), Some(state.residency(&range)));
        self.account(id, state, &range, Access::Write);
        Ok(Written::At(at))
    }

    /// Resizes or punches a logged file, in one entry with `also`.
    pub fn reshape(
        &self,
        file: &CachedFile,
        edit: Edit,
        mut also: Vec<Record>,
        room: &mut Reservation,
    ) -> Result<()> {
        let mut state = file.state.write();
        self.unpack(file.id, &mut state);
        state.edited = self.unsaved.round();
        self.edit(file.id, &mut state, edit, &mut also, room)
    }

    /// Widens `data` to whole pages, keeping the present bytes around it.
    fn compose<'a>(
        &self,
        id: FileId,
        state: &mut FileState,
        offset: u64,
        data: &'a [u8],
    ) -> Result<Cow<'a, [u8]>> {
        // Writing to a data file that someone cut short would hide that behind a hole.
        let last = state.verified.end().min(state.present.end()).checked_sub(1);
        if last.is_some_and(|last| {
            !matches!(self.journal.store().data.read(id, last, &mut [0]), Ok(true))
        }) {
            (state.verified, state.suspect) = (Extents::default(), true);
        }
        let range = offset..offset + data.len() as u64;
        let wide = widen(&range, PAGE);
        if wide == range {
            return Ok(Cow::Borrowed(data));
        }
        let mut pages = vec![0; (wide.end - wide.start) as usize];
        for margin in [wide.start..range.start, range.end..wide.end] {
            if !state.present.overlaps(margin.clone()) {
                continue;
            }
            let page = widen(&margin, PAGE);
            if self.read_pages(id, page.start, &mut pages[span(&page, wide.start)])?.is_empty() {
                continue;
            }
            if state.is_dirty(margin.clone()) {
                return Err(Error::Corrupt);
            }
            self.drop_locked(id, state, margin);
        }
        pages[span(&range, wide.start)].copy_from_slice(data);
        Ok(Cow::Owned(pages))
    }

    pub(super) fn write_summed(&self, id: FileId, first_page: u64, pages: &[u8]) -> Result<()> {
        self.write_pages(id, first_page, pages, &sums(id, first_page, pages))
    }

    fn write_pages(&self, id: FileId, first_page: u64, pages: &[u8], sums: &[u32]) -> Result<()> {
        self.journal.usable()?;
        let written =
            self.journal.judge(self.journal.store().data.write(id, first_page, pages, sums));
        self.unsynced.lock().insert(id);
        written
    }

    /// After a write that may be half done: its dirty pages keep what they now hold, as on any
    /// disk, and nothing else of it stays.
    fn mend(&self, id: FileId, state: &mut FileState, range: &Range<u64>) {
        let wide = widen(range, PAGE);
        // Dropping what was never there would invalidate the very fill that failed to store it,
        // and its reader would fetch for ever.
        let mut clean: Extents = state.present.within(wide.clone()).collect();
        state.unwritten().inspect(|unwritten| clean.subtract(&unwritten.dirty));
        clean.iter().for_each(|run| self.drop_locked(id, state, run));
        if self.journal.is_bypassed() {
            return;
        }
        let data = &self.journal.store().data;
        let mut bytes = [0; PAGE as usize];
        let mut stray = Extents::from(wide.clone());
        for page in units(&wide, PAGE).filter(|page| state.is_dirty(page_range(*page))) {
            stray.remove(page_range(page));
            if data.read(id, page * PAGE, &mut bytes).is_ok_and(|whole| whole) {
                let _ =
                    self.journal.judge(data.write_sums(id, page, &[page_sum(id, page, &bytes)]));
            }
        }
        for run in stray.iter() {
            let _ = self.journal.judge(data.punch(id, units(&run, PAGE)));
        }
    }

    pub(super) fn count_promotions(&self, state: &FileState, range: &Range<u64>) {
        let new = units(range, self.block_size)
            .filter(|index| !state.present.overlaps(self.block_range(*index)));
        self.counters.promotions.add(new.count() as u64);
    }
}

fn sums(id: FileId, first_page: u64, pages: &[u8]) -> Vec<u32> {
    pages
        .chunks(PAGE as usize)
        .zip(first_page..)
        .map(|(bytes, page)| page_sum(id, page, bytes))
        .collect()
}
