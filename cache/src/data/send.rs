//! The block cache's side of a write-back pass: what to send, and what is clean afterwards.

use fcache_policy::Access;
use fcache_store::Extents;

use super::cache::DataCache;
use super::file::{CachedFile, EDIT_BYTES, Redone};
use super::state::Event;
use crate::journal::{RANGE_BYTES, Record, Reservation};
use crate::types::{END, Edit, Result, widen};

/// What one pass does to the origin's file, in the order of the fields.
#[derive(Default)]
pub struct Plan {
    pub cut: Option<u64>,
    pub zeroed: Extents,
    pub dirty: Extents,
    /// The pass starts a lap over the file.
    pub is_first: bool,
    /// The pass reaches the end of the file, and so decides its size.
    pub is_last: bool,
}

impl DataCache {
    /// Keeps the record that ends a pass to a small part of the journal.
    fn most_pass_runs(&self) -> usize {
        (self.journal.capacity() / 1024).min(16 << 10) as usize
    }

    /// The most that [`DataCache::clean`] logs for the next pass over a file.
    pub fn pass_record_bytes(&self, file: &CachedFile) -> u64 {
        let runs = file
            .state
            .read()
            .unwritten()
            .map_or(0, |unwritten| unwritten.dirty.runs() + unwritten.zeroed.runs());
        4 * EDIT_BYTES + runs.min(2 * self.most_pass_runs()) as u64 * RANGE_BYTES
    }

    /// Plans a pass over at most `most_bytes`. [`DataCache::end_pass`] must follow.
    pub fn plan(&self, file: &CachedFile, most_bytes: u64) -> Plan {
        let mut state = file.state.write();
        let Some(log) = &state.log else {
            return Plan { is_first: true, is_last: true, ..Plan::default() };
        };
        let (start, mut dirty) = (log.cursor, Extents::default());
        let limit = |ranges: &Extents| {
            ranges.within(start..END).nth(self.most_pass_runs()).map_or(END, |run| run.start)
        };
        let mut end = limit(&log.unwritten.dirty).min(limit(&log.unwritten.zeroed));
        for run in log.unwritten.dirty.within(start..end) {
            if !state.block_state(&run).allows(Event::WriteBack) {
                end = run.start;
                break;
            }
            let room = most_bytes - dirty.bytes();
            dirty.insert(run.start..run.end.min(run.start + room));
            if run.end - run.start > room {
                end = run.start + room;
                break;
            }
        }
        let Some(log) = &mut state.log else { return Plan::default() };
        log.cursor = end % END;
        log.sending = dirty.clone();
        log.redone = Some(Redone::default());
        let zeroed = log.unwritten.zeroed.within(start..end).collect();
        Plan { cut: log.unwritten.cut, zeroed, dirty, is_first: start == 0, is_last: end == END }
    }

    /// Marks as clean what the origin has synced, in one entry with `also`. The blocks stay held
    /// until [`DataCache::end_pass`].
    pub fn clean(
        &self,
        file: &CachedFile,
        mut ranges: Extents,
        mut also: Vec<Record>,
        room: &mut Reservation,
    ) -> Result<()> {
        let mut state = file.state.write();
        let Some(log) = &mut state.log else { return room.append(&also).map(drop) };
        let redone = log.redone.get_or_insert_default();
        ranges.subtract(&redone.ranges);
        let cut = redone.cut;
        for run in ranges.iter() {
            log.unwritten.dirty.within(run).for_each(|dirty| log.sending.insert(dirty));
        }
        self.edit(file.id, &mut state, Edit::Cleaned { ranges, cut }, &mut also, room)
    }

    /// Lets go of the blocks of a pass, once the journal durably has what it achieved.
    pub fn end_pass(&self, file: &CachedFile, succeeded: bool) {
        let mut state = file.state.write();
        let Some(log) = &mut state.log else { return };
        log.redone = None;
        if !succeeded {
            log.cursor = 0;
        }
        let sent = std::mem::take(&mut log.sending);
        let blocks: Extents = sent.iter().map(|run| widen(&run, self.block_size)).collect();
        blocks.iter().for_each(|run| self.account(file.id, &mut state, &run, Access::Write));
    }

    /// Makes absent ranges read as zeros, in one entry with `node`.
    pub fn zero_all(
        &self,
        file: &CachedFile,
        absent: &Extents,
        node: Record,
        room: &mut Reservation,
    ) -> Result<()> {
        let state = &mut *file.state.write();
        state.invalidate_fills(&(0..END));
        let mut records = vec![node];
        if let Some(log) = &mut state.log {
            log.cursor = 0;
            for edit in absent.iter().map(Edit::Punch) {
                log.unwritten.apply(&mut state.present, &edit);
                records.push(Record::Edit(file.id, std::borrow::Cow::Owned(edit)));
            }
            log.resize_allowance();
        }
        room.append(&records).map(drop)
    }

    /// Makes all that a logged file holds dirty, so that it can be written to a new file.
    pub fn claim_all(&self, file: &CachedFile, room: &mut Reservation) -> Result<()> {
        let mut state = file.state.write();
        state.invalidate_fills(&(0..END));
        self.scrub(file.id, &mut state)?;
        self.journal.store().data.sync(&[file.id]).map_err(|cause| self.journal.bypass(cause))?;
        // Recovery may know fewer clean bytes than memory does.
        let fills = state
            .present
            .iter()
            .map(|run| Record::Edit(file.id, std::borrow::Cow::Owned(Edit::Filled(run))));
        let forget = Record::Edit(file.id, std::borrow::Cow::Owned(Edit::Dropped(0..END)));
        let mut records = std::iter::once(forget).chain(fills).collect();
        self.edit(file.id, &mut state, Edit::Claim, &mut records, room)?;
        self.account_all(file.id, &mut state);
        Ok(())
    }
}
