//! Committing dirty writes, so that they survive a power cut once the journal is synced.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use fcache_store::{PAGE, Position};

use super::cache::DataCache;
use super::file::{CachedFile, Logged};
use super::unsaved::Round;
use crate::journal::{Page, Purpose, Record};
use crate::types::{Edit, Error, Result, Seal, page_range, units};

/// Up to this much unsynced data rides in the journal, which saves flushing the data file.
const MOST_CARRIED_BYTES: u64 = 64 << 10;

impl DataCache {
    /// Commits every write to the file so far. The caller syncs the journal.
    pub fn commit_file(&self, file: &Arc<CachedFile>) -> Result<()> {
        match self.carry(file) {
            Err(Error::Full) => self.sync(std::slice::from_ref(file)),
            carried => carried,
        }
    }

    /// Commits a file's writes by copying their pages into the journal, or gives
    /// [`Error::Full`] if they are too many.
    pub fn carry(&self, file: &CachedFile) -> Result<()> {
        let mut state = file.state.write();
        let Some(log) = &state.log else { return Ok(()) };
        if log.unsynced.bytes() + log.syncing.bytes() > MOST_CARRIED_BYTES {
            return Err(Error::Full);
        }
        let mut pages = log.unsynced.clone();
        pages.add(&log.syncing);
        if pages.is_empty() {
            return Ok(());
        }
        let numbers = pages.iter().flat_map(|run| units(&run, PAGE));
        let numbers: Vec<u64> = numbers.filter(|page| state.is_dirty(page_range(*page))).collect();
        let mut bytes = vec![0; numbers.len() * PAGE as usize];
        for (number, into) in numbers.iter().zip(bytes.chunks_mut(PAGE as usize)) {
            if !self.read_pages(file.id, number * PAGE, into)?.is_empty() {
                return Err(Error::Corrupt);
            }
        }
        let copies = numbers.into_iter().zip(bytes.chunks(PAGE as usize));
        let copies = copies.map(|(number, bytes)| Page { number, bytes }).collect();
        self.journal.append(Purpose::NewWork, &[Record::Carried(file.id, copies)])?;
        if let Some(log) = &mut state.log {
            (log.unsynced, log.syncing) = Default::default();
        }
        Ok(())
    }

    /// Syncs every data file and segment that has changed. The caller syncs the journal.
    pub fn commit_all(&self) -> Result<()> {
        // A commit that is under way has taken files that this one must also wait for.
        let mut committed = self.committed.lock();
        *committed = std::time::Instant::now();
        let ids = std::mem::take(&mut *self.unsynced.lock());
        self.sync(&ids.into_iter().filter_map(|id| self.get(Some(id))).collect::<Vec<_>>())?;
        self.journal.store().data.sync_segments().map_err(|cause| self.journal.bypass(cause))
    }

    /// Puts a file up for [`Self::sync_streams`].
    pub fn note_stream(&self, file: &CachedFile) {
        self.streams.lock().insert(file.id);
        self.stream_noted.ring();
    }

    /// Waits for [`Self::note_stream`] or [`Self::wake_flusher`].
    pub fn wait_for_stream(&self, most: Duration) {
        self.stream_noted.wait(most);
    }

    pub fn wake_flusher(&self) {
        self.stream_noted.ring();
    }

    /// Syncs the files of long writes, so that the `fsync` at their end finds little to do. Only
    /// starting the write-out would leave it all in the disk's own cache, still to be flushed.
    pub fn sync_streams(&self) -> Result<()> {
        let ids = std::mem::take(&mut *self.streams.lock());
        let files: Vec<_> = ids.into_iter().filter_map(|id| self.get(Some(id))).collect();
        let written = |file: &Arc<CachedFile>| {
            Some((file.id, file.state.read().log.as_ref()?.unsynced.clone()))
        };
        let written: Vec<_> = files.iter().filter_map(written).collect();
        self.sync(&files)?;
        // The kernel holds these bytes a second time, as pages of the mount.
        for (id, ranges) in written {
            ranges.iter().for_each(|range| self.journal.store().data.wont_need(id, range));
        }
        Ok(())
    }

    /// How long ago the last commit began.
    pub fn since_commit(&self) -> std::time::Duration {
        self.committed.lock().elapsed()
    }

    fn sync(&self, files: &[Arc<CachedFile>]) -> Result<()> {
        self.journal.usable()?;
        if files.is_empty() {
            return Ok(());
        }
        let mut logged: Vec<(&CachedFile, Position)> = Vec::new();
        for file in files {
            if let Some(log) = &mut file.state.write().log {
                let unsynced = std::mem::take(&mut log.unsynced);
                log.syncing.add(&unsynced);
                log.syncing_from = self.journal.head();
                // Only new writes need the record, which is what keeps it within their allowance.
                logged.extend(
                    (log.is_written || !log.syncing.is_empty())
                        .then_some((&**file, log.syncing_from)),
                );
                log.is_written = false;
            }
        }
        // A failed sync may have dropped the pages, so trying again would prove nothing.
        let ids: Vec<_> = files.iter().map(|file| file.id).collect();
        self.journal.store().data.sync(&ids).map_err(|cause| self.journal.bypass(cause))?;
        for batch in logged.chunks(1024) {
            let records: Vec<_> =
                batch.iter().map(|(file, from)| Record::Synced(file.id, *from)).collect();
            self.journal.draw_on_allowance().append(&records)?;
        }
        for (file, from) in logged {
            if let Some(log) =
                file.state.write().log.as_mut().filter(|log| log.syncing_from == from)
            {
                log.syncing = Default::default();
            }
        }
        Ok(())
    }

    /// The round in which changes are being collected.
    pub fn round(&self) -> Round {
        self.unsaved.round()
    }

    /// Seals a file again if it has been synced and left alone since before round `since`.
    pub fn reseal(&self, file: &CachedFile, since: Round) {
        let mut state = file.state.write();
        if state.edited < since
            && let Some(log) = state.log.as_mut().filter(|log| log.unwritten.seal == Seal::Unsealed)
        {
            log.unwritten.seal = Seal::Sealed;
            self.journal
                .draw_on_allowance()
                .note(&[Record::Edit(file.id, Cow::Owned(Edit::Seal(Seal::Sealed)))]);
        }
    }

    /// Hands a file back to the index, if it is clean and unchanged since before round `since`.
    pub fn stop_log(&self, file: &CachedFile, since: Round) -> bool {
        let mut state = file.state.write();
        let is_busy = |log: &Logged| !log.unwritten.is_empty() || log.redone.is_some();
        if state.log.as_deref().is_some_and(|log| is_busy(log) || state.edited >= since) {
            return false;
        }
        state.log = None;
        true
    }

    /// Logs a file in full, with the record of its `owner`. Older records may go after the next
    /// commit.
    pub fn log_again(&self, file: Option<&CachedFile>, owner: Record) -> Result<Position> {
        let state = file.map(|file| (file.id, file.state.read()));
        let maps = state.as_ref().and_then(|(id, state)| state.record(*id, false, &self.journal));
        self.journal.append(Purpose::Relog, &[owner].into_iter().chain(maps).collect::<Vec<_>>())
    }
}
