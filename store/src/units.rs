//! The units in which cached data is named and measured.

use serde::{Deserialize, Serialize};
use std::fmt;

/// Bytes under one checksum.
pub const PAGE: u64 = 4096;

/// Files that share a folder and a table of sums.
pub(crate) const GROUP_FILES: u64 = 256;

/// Names a data file. An id is never used twice, crashes included.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct FileId(pub u64);

impl FileId {
    /// The run of 256 consecutive ids that this one is in.
    pub fn group(self) -> u64 {
        self.0 / GROUP_FILES
    }

    /// The ids of a group.
    pub fn all_in(group: u64) -> impl Iterator<Item = Self> {
        (group * GROUP_FILES..(group + 1) * GROUP_FILES).map(Self)
    }
}

impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// How the cache is cut into blocks and sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    /// Bytes in a block.
    pub block_size: u64,
    /// Whole blocks in a set.
    pub assoc: u32,
}
