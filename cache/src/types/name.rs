//! What identifies a node, and the names that it has.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

/// Names a node for the kernel, and is its inode number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u64);

impl NodeId {
    pub const ROOT: Self = Self(1);

    /// The id that a key gives, which is never the root's.
    pub(crate) fn of_key(key: u64) -> Self {
        Self((xxh3_64(&key.to_le_bytes()) >> 1).max(Self::ROOT.0 + 1))
    }
}

pub type Name = Arc<OsStr>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub dir: NodeId,
    pub name: Name,
}

pub type Links = SmallVec<[Link; 1]>;

pub type Cookie = u64;

/// Lower offsets belong to `.` and `..`.
pub const FIRST_COOKIE: Cookie = 2;

pub const COOKIE_BITS: u32 = 62;

pub fn cookie(name: &OsStr) -> Cookie {
    (xxh3_64(name.as_bytes()) >> (64 - COOKIE_BITS)).max(FIRST_COOKIE)
}
