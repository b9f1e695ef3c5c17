//! All that a cache holds and its origin lacks, counted and worded alike by every command.

use std::fmt;

use fcache_cache::{CheckReport, Engine, Value};
use serde::{Deserialize, Serialize};

use crate::control::Status;
use crate::output::{bytes, counted, rejections};

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Unwritten {
    pub bytes: u64,
    pub files: u64,
    pub operations: u64,
    pub rejected: u64,
}

impl Unwritten {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    fn of_figures(number: impl Fn(&str) -> u64) -> Self {
        let [bytes, files, operations, rejected] =
            ["dirty_bytes", "dirty_files", "pending_ops", "rejected"].map(number);
        Self { bytes, files, operations, rejected }
    }
}

impl From<&Status> for Unwritten {
    fn from(status: &Status) -> Self {
        Self::of_figures(|key| status.number(key))
    }
}

impl From<&Engine> for Unwritten {
    fn from(engine: &Engine) -> Self {
        let stats = engine.stats();
        Self::of_figures(|key| {
            match stats.iter().find(|figure| figure.key == key).map(|figure| figure.value) {
                Some(Value::Counter(number) | Value::Gauge(number)) => number,
                _ => 0,
            }
        })
    }
}

impl From<&CheckReport> for Unwritten {
    fn from(report: &CheckReport) -> Self {
        Self {
            bytes: report.dirty_bytes,
            files: report.dirty_files,
            operations: report.pending_ops,
            rejected: report.rejected,
        }
    }
}

/// As in `3.0 MiB in 2 files and 1 pending operation`.
impl fmt::Display for Unwritten {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            (
                self.bytes + self.files,
                match self.files {
                    0 => bytes(self.bytes),
                    files => format!("{} in {}", bytes(self.bytes), counted(files, "file")),
                },
            ),
            (self.operations, counted(self.operations, "pending operation")),
            (self.rejected, rejections(self.rejected)),
        ];
        let parts = parts.into_iter().filter(|(count, _)| *count > 0).map(|(_, words)| words);
        match self.is_empty() {
            true => f.write_str("nothing"),
            false => f.write_str(&parts.collect::<Vec<_>>().join(" and ")),
        }
    }
}
