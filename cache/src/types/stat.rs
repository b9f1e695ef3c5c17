//! A file as the origin reports it.

use super::attr::Attr;

/// A file as the origin reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    pub attr: Attr,
    /// A hash of the inode number and, on a local filesystem, the birth time.
    pub identity: u64,
    /// Tells apart the filesystems below the origin, but only while they stay mounted.
    pub device: u32,
    /// Some origins report one link however many there are.
    pub counts_links: bool,
}
