//! The kinds of file that hold pages and their sums.

use crate::units::FileId;

/// One file on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Part {
    Data(FileId),
    Side(FileId),
    Table(u64),
    Segment(u64),
}

impl Part {
    pub fn group(self) -> u64 {
        match self {
            Self::Data(id) | Self::Side(id) => id.group(),
            Self::Table(group) | Self::Segment(group) => group,
        }
    }
}
