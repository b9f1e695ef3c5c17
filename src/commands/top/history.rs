//! What `top` remembers: the latest sample, and what happened between samples.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::time::Instant;

use crate::control::{HeatRow, Status};
use crate::output::share;

/// More than a chart on any screen is wide.
const MOST_INTERVALS: usize = 512;

pub struct Sample {
    pub taken: Instant,
    pub status: Status,
    /// `None` while temperatures are not tracked.
    pub files: Option<Vec<(OsString, HeatRow)>>,
}

/// The time between two samples.
#[derive(Clone, Copy, Default)]
pub struct Interval {
    /// `None` if nothing was read.
    pub hit_rate: Option<f64>,
    pub reads_per_second: u64,
    pub fetched_per_second: u64,
    pub sent_per_second: u64,
    pub dirty_bytes: u64,
}

pub struct History {
    pub latest: Sample,
    /// Newest first.
    pub intervals: VecDeque<Interval>,
}

impl History {
    pub fn new(first: Sample) -> Self {
        History { latest: first, intervals: VecDeque::new() }
    }

    pub fn push(&mut self, sample: Sample) {
        let seconds = sample.taken.duration_since(self.latest.taken).as_secs_f64();
        let growth = |key| sample.status.number(key).saturating_sub(self.latest.status.number(key));
        let per_second = |count: u64| (count as f64 / seconds).round() as u64;
        let reads = growth("read_hits") + growth("read_misses");
        self.intervals.push_front(Interval {
            hit_rate: share(growth("read_hits"), reads),
            reads_per_second: per_second(reads),
            fetched_per_second: per_second(growth("origin_read_bytes")),
            sent_per_second: per_second(growth("origin_write_bytes")),
            dirty_bytes: sample.status.number("dirty_bytes"),
        });
        self.intervals.truncate(MOST_INTERVALS);
        self.latest = sample;
    }
}
