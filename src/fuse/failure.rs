//! How a request fails: the one place where the engine's errors become an errno.

use fcache_cache::Error;
use fuser::{
    Errno, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty,
    ReplyEntry, ReplyIoctl, ReplyLock, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
};

/// Why a request has no outcome.
#[derive(Debug)]
pub enum Failure {
    WouldBlock,
    Errno(Errno),
}

pub type Result<T> = std::result::Result<T, Failure>;

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Errno(errno)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        if error.would_block() { Self::WouldBlock } else { Self::Errno(errno_of(&error)) }
    }
}

pub fn errno_of(error: &Error) -> Errno {
    const KERNEL_ENOTSUPP: i32 = 524;
    match error.errno() {
        // ENOSYS would make the kernel stop sending this kind of request for good.
        libc::ENOSYS | KERNEL_ENOTSUPP => Errno::EOPNOTSUPP,
        // The kernel rejects a reply with any other number.
        code @ 1..512 => Errno::from_i32(code),
        _ => Errno::EIO,
    }
}

/// Any of fuser's replies.
pub trait Reply: Send + 'static {
    fn fail(self, errno: Errno);
}

macro_rules! replies {
    ($($reply:ty),*) => {$(
        impl Reply for $reply {
            fn fail(self, errno: Errno) {
                self.error(errno);
            }
        }
    )*};
}

replies!(ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty);
replies!(ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr);
replies!(ReplyLock);
