//! How far to fetch ahead of a sequential reader.
//!
//! The window is earned twice over. It is at most twice what the program has used, so one that
//! reads only the head of a file costs little more. And it is at most what the run has had to wait
//! for, so it grows with the link's delay, and stops growing once it keeps ahead of the reader.

use std::ops::Range;
use std::sync::{Arc, Weak};

use crate::data::{CachedFile, DataCache, Fill};

/// The readahead of one handle.
#[derive(Default)]
pub struct Readahead {
    /// The length of the run that the last request was part of.
    run_bytes: u64,
    missed_bytes: u64,
    largest_request_bytes: u64,
    /// Where the last prefetch ended.
    reached: u64,
    started: Prefetches,
}

/// Fills that nobody has asked for yet.
#[derive(Default)]
pub struct Prefetches(Vec<(Weak<CachedFile>, Weak<Fill>)>);

impl Prefetches {
    pub(super) fn push(&mut self, file: &Arc<CachedFile>, fill: &Arc<Fill>) {
        self.0.push((Arc::downgrade(file), Arc::downgrade(fill)));
    }

    /// Cancels those that have not begun.
    pub fn cancel(self, data: &DataCache) {
        for (file, fill) in self.0 {
            file.upgrade().zip(fill.upgrade()).inspect(|(file, fill)| data.cancel(file, fill));
        }
    }
}

impl Readahead {
    /// Notes a request that makes its run `run_bytes` long. After a seek, this returns what was
    /// being fetched for the last run.
    pub fn observe(&mut self, request_bytes: u64, run_bytes: u64, is_hit: bool) -> Prefetches {
        let unwanted = if run_bytes == request_bytes { self.stop() } else { Prefetches::default() };
        self.run_bytes = run_bytes;
        self.missed_bytes += if is_hit { 0 } else { request_bytes };
        self.largest_request_bytes = self.largest_request_bytes.max(request_bytes);
        unwanted
    }

    /// Starts afresh, and returns what was being fetched.
    pub fn stop(&mut self) -> Prefetches {
        std::mem::take(self).started
    }

    fn window_bytes(&self) -> u64 {
        // The kernel reads ahead too, by up to two of its requests. The program has not used those.
        let kernel_lead = 2 * self.largest_request_bytes;
        let used = self.run_bytes.saturating_sub(kernel_lead);
        let earned = used.saturating_sub(kernel_lead).saturating_mul(2);
        earned.min(self.missed_bytes.max(kernel_lead))
    }

    /// What to fetch now, for a reader at `position` in a file of `size`, if that is worth a start.
    pub(super) fn next(&self, position: u64, size: u64, most_bytes: u64) -> Option<Range<u64>> {
        let window = self.window_bytes().min(most_bytes);
        let end = position.saturating_add(window).min(size);
        let goes_on = (position..=end.saturating_add(window)).contains(&self.reached);
        let start = if goes_on { self.reached } else { position };
        (start < end && (end - start >= window / 8 || end == size)).then_some(start..end)
    }

    /// Notes that all up to `end` is cached or on its way.
    pub(super) fn advance(&mut self, end: u64, started: Prefetches) {
        self.reached = end;
        self.started.0.retain(|(_, fill)| fill.strong_count() > 0);
        self.started.0.extend(started.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KIB: u64 = 1 << 10;
    const MIB: u64 = 1 << 20;

    fn read_on(readahead: &mut Readahead, requests: &[u64], is_hit: bool) {
        for request in requests {
            readahead.observe(*request, readahead.run_bytes + request, is_hit);
        }
    }

    #[test]
    fn what_the_kernel_reads_ahead_earns_no_window() {
        let mut readahead = Readahead::default();
        // These are its requests for a program that reads 1 MiB.
        for request in [64, 128, 256, 512, 896, 896].map(|size| size * KIB) {
            read_on(&mut readahead, &[request], false);
            assert_eq!(readahead.window_bytes(), 0);
        }
    }

    #[test]
    fn window_grows_while_the_reader_waits_and_no_longer() {
        let mut readahead = Readahead::default();
        read_on(&mut readahead, &[MIB; 8], false);
        assert_eq!(readahead.window_bytes(), 8 * MIB);
        read_on(&mut readahead, &[MIB; 100], true);
        assert_eq!(readahead.window_bytes(), 8 * MIB);
        read_on(&mut readahead, &[MIB; 4], false);
        assert_eq!(readahead.window_bytes(), 12 * MIB);
    }

    #[test]
    fn seek_closes_the_window() {
        let mut readahead = Readahead::default();
        read_on(&mut readahead, &[MIB; 32], false);
        assert_eq!(readahead.next(32 * MIB, 100 * MIB, 16 * MIB), Some(32 * MIB..48 * MIB));
        readahead.observe(MIB, MIB, false);
        assert_eq!(readahead.next(80 * MIB, 100 * MIB, 16 * MIB), None);
    }
}
