//! What can go wrong, and the one place where it becomes an errno.

use std::io;
use std::path::PathBuf;

use fcache_store::StoreError;
use rustix::io::Errno;

use super::text::{printable, size_text};

pub type Result<T> = std::result::Result<T, Error>;

/// Why an operation of a running engine failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A hurried call would have had to wait. Nothing has changed.
    #[error("the operation would have to wait")]
    WouldWait,
    #[error("the origin does not answer")]
    Offline,
    #[error("the caller has given up")]
    Abandoned,
    #[error("{0}")]
    Refused(Errno),
    #[error("unwritten data in the cache fails its checksum; overwrite or remove the file")]
    Corrupt,
    #[error("the cache has no room")]
    Full,
    #[error("the cache's disk has failed; mend it and mount again")]
    Bypassed,
    #[error("{}: {cause}", printable(path))]
    At { path: PathBuf, cause: Box<Error> },
    #[error(
        "pinning needs {}, and the cache has room for {}; raise size= or unpin",
        size_text(*wanted),
        size_text(*room)
    )]
    PinTooLarge { wanted: u64, room: u64 },
    #[error("{0}")]
    Invalid(String),
}

impl Error {
    pub fn errno(&self) -> i32 {
        match self {
            Self::Refused(errno) => errno.raw_os_error(),
            Self::At { cause, .. } => cause.errno(),
            Self::Full | Self::PinTooLarge { .. } => libc::ENOSPC,
            Self::Invalid(_) => libc::EINVAL,
            Self::WouldWait => libc::EAGAIN,
            Self::Offline | Self::Abandoned | Self::Corrupt | Self::Bypassed => libc::EIO,
        }
    }

    pub(crate) fn is(&self, errno: Errno) -> bool {
        matches!(self, Self::Refused(own) if *own == errno)
    }

    /// The origin answered that no such name exists.
    pub(crate) fn is_absence(&self) -> bool {
        self.is(Errno::NOENT) || self.is(Errno::NOTDIR)
    }

    pub(crate) fn is_denial(&self) -> bool {
        self.is(Errno::ACCESS) || self.is(Errno::PERM)
    }

    pub(crate) fn at(self, path: PathBuf) -> Self {
        Self::At { path, cause: Box::new(self) }
    }
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self::Refused(errno)
    }
}

/// Why a cache could not be opened, checked or rescued.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Engine(#[from] Error),
    #[error("{}: {cause}", printable(path))]
    Io { path: PathBuf, cause: io::Error },
    #[error("{0}")]
    Refused(String),
}

impl OpenError {
    /// Another process holds the cache.
    pub fn is_in_use(&self) -> bool {
        matches!(self, Self::Store(StoreError::InUse { .. }))
    }

    pub(crate) fn io(path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Self {
        |cause| Self::Io { path: path.into(), cause }
    }
}
