//! The locks that programs take on files.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// What a range is to be held as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockKind {
    Shared,
    Exclusive,
    Unlocked,
}

/// Whose a lock is, in numbers that the kernel chooses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LockOwner {
    /// Of `fcntl` locks.
    Ranges(u64),
    /// Of a `flock` lock.
    WholeFile(u64),
}

/// A lock that is asked for.
#[derive(Clone, Debug)]
pub struct FileLock {
    pub owner: LockOwner,
    /// The caller's number for the handle. The owner's locks end with that handle at the latest.
    pub handle: u64,
    pub kind: LockKind,
    /// An end above `i64::MAX` is the end of the file, however that grows.
    pub range: Range<u64>,
}
