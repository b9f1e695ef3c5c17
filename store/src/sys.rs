//! The one system call that rustix does not wrap.

#![allow(unsafe_code)]

use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;

/// Queues the dirty pages of a range for the disk. A failure shows at the next sync.
pub(crate) fn start_writing(file: &File, bytes: Range<u64>) {
    let clamp = |value: u64| i64::try_from(value).unwrap_or(i64::MAX);
    let (start, end) = (clamp(bytes.start), clamp(bytes.end));
    let flags = libc::SYNC_FILE_RANGE_WRITE;
    // SAFETY: the call takes no pointers, and the borrow keeps the descriptor open.
    unsafe { libc::sync_file_range(file.as_raw_fd(), start, end - start, flags) };
}
