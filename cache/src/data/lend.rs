//! Lending a clean data file to the kernel, which then reads it without the daemon.
//!
//! A lent file must not change, and a mapping of it may outlast its handle. So it is never punched,
//! and before a change it is taken back. Those who still use it then keep the old data file,
//! whose space counts for as long as a handle is open on it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use fcache_policy::Access;
use fcache_store::{FileId, PAGE};

use super::cache::DataCache;
use super::file::{CachedFile, FileState, Loan};
use crate::sys;
use crate::types::{END, Error, Result, pieces};

/// A larger file that is still in use is fetched again rather than copied, unless it is pinned.
const MOST_COPIED_BYTES: u64 = 64 << 20;
/// How far a copy may take the cache over its capacity, until eviction catches up.
const MOST_EXCESS_BYTES: u64 = 16 << 20;

static LOANS_MADE: AtomicU64 = AtomicU64::new(0);

/// A verified data file that the kernel may read by itself. It stays cached while this lives.
pub struct Backing {
    pub file: File,
    /// Differs between versions of the file.
    pub version: u64,
    cached: Arc<CachedFile>,
    loan: Arc<Loan>,
    data: Weak<DataCache>,
}

impl Backing {
    /// Names the cached file for [`crate::Inheritance::lent`].
    pub fn key(&self) -> u64 {
        self.cached.id.0
    }

    /// False once the file has changed, and this holds an earlier version.
    pub fn is_current(&self) -> bool {
        self.loan.outdated_bytes.get().is_none()
    }
}

impl Drop for Backing {
    fn drop(&mut self) {
        let mut state = self.cached.state.write();
        let is_last = self.loan.handles.fetch_sub(1, SeqCst) == 1;
        let Some(data) = self.data.upgrade().filter(|_| is_last) else { return };
        if let Some(bytes) = self.loan.outdated_bytes.get() {
            data.sets.add_overhead_bytes(bytes.wrapping_neg());
        } else {
            state.loan = None;
            data.account_all(self.cached.id, &mut state);
        }
    }
}

impl DataCache {
    /// Whether lending the file needs no verification.
    pub fn is_verified(&self, file: &CachedFile, size: u64) -> bool {
        let state = file.state.read();
        state.is_packed || state.log.is_some() || state.verified.covers(0..size)
    }

    /// The data file itself, if it is clean, whole and sound. A packed file has none.
    pub fn lend(self: &Arc<Self>, cached: &Arc<CachedFile>, size: u64) -> Result<Option<Backing>> {
        let mut state = cached.state.write();
        let is_plain = state.log.is_none() && !state.is_packed;
        let is_whole =
            |state: &FileState| state.present.covers(0..size) && state.present.end() == size;
        if self.journal.is_bypassed() || !is_plain || !is_whole(&state) {
            return Ok(None);
        }
        self.scrub(cached.id, &mut state)?;
        if !is_whole(&state) || (!state.mapped && self.clear_tail(cached.id, size).is_err()) {
            return Ok(None);
        }
        let Ok(file) = self.journal.store().data.backing(cached.id, size) else { return Ok(None) };
        state.mapped = true;
        self.touch(cached, &(0..size), Access::Read);
        let new = || Arc::new(Loan { number: LOANS_MADE.fetch_add(1, SeqCst), ..Loan::default() });
        let loan = state.loan.get_or_insert_with(new).clone();
        if loan.handles.fetch_add(1, SeqCst) == 0 {
            self.account_all(cached.id, &mut state);
        }
        let (cached, data) = (cached.clone(), Arc::downgrade(self));
        Ok(Some(Backing { file, version: loan.number, cached, loan, data }))
    }

    /// Notes that an earlier engine has lent a file, which the kernel may still be reading.
    pub fn note_lent(&self, id: FileId) {
        self.get(Some(id)).inspect(|file| file.state.write().mapped = true);
    }

    /// Leaves a file's passthrough handles with the version that they have.
    pub(super) fn end_loan(&self, state: &mut FileState) {
        if let Some(loan) = state.loan.take() {
            let bytes = *loan.outdated_bytes.get_or_init(|| state.occupied_bytes(0..END));
            self.sets.add_overhead_bytes(bytes);
        }
    }

    /// A truncation leaves old bytes in the last page. Its sum must hold when they are cut off.
    fn clear_tail(&self, id: FileId, size: u64) -> Result<()> {
        let (mut page, len) = ([0; PAGE as usize], (size % PAGE) as usize);
        if len > 0 && !self.read_pages(id, size / PAGE * PAGE, &mut page)?.is_empty() {
            return Err(Error::Corrupt);
        }
        if page[len..].iter().all(|byte| *byte == 0) {
            return Ok(());
        }
        page[len..].fill(0);
        self.write_summed(id, size / PAGE, &page)
    }

    /// Gives a file that was lent a data file that nobody else reads, which precedes each change to
    /// it. Failing that, the file is left with nothing cached.
    pub(super) fn take_back(&self, file: &CachedFile, state: &mut FileState) {
        if !state.mapped && state.loan.is_none() {
            return;
        }
        self.end_loan(state);
        if state.mapped && !self.unshare(file.id, state) {
            self.drop_locked(file.id, state, 0..END);
        }
        state.mapped = false;
        self.account_all(file.id, state);
    }

    /// Replaces a data file by a copy, if it is still in use. False if it needs one and has none.
    fn unshare(&self, id: FileId, state: &FileState) -> bool {
        let (data, size) = (&self.journal.store().data, state.present.end());
        let Ok(old) = data.open_afresh(id) else { return false };
        if sys::is_sole_opening(&old) {
            return true;
        }
        let mut pages = Vec::new();
        (size <= MOST_COPIED_BYTES || state.pinned)
            && self.sets.used_bytes() <= self.sets.capacity() + MOST_EXCESS_BYTES
            && self.journal.judge(data.remove(id)).is_ok()
            && pieces(0..size, 1 << 20).all(|piece| {
                let len = (piece.end - piece.start) as usize;
                pages.clear();
                pages.resize(len.next_multiple_of(PAGE as usize), 0);
                old.read_exact_at(&mut pages[..len], piece.start).is_ok()
                    && self.write_summed(id, piece.start / PAGE, &pages).is_ok()
            })
    }
}
