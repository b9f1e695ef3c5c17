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
    /// A non-blocking call would have had to wait. Nothing has changed.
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
    #[error("someone else has changed it on the origin")]
    Changed,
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
    /// The origin has refused changes that the mount had accepted. `first` is the path of one.
    #[error(
        "the origin rejected {count} accepted {}, as at {}: {}; see `fcache rejected`",
        if *count == 1 { "change" } else { "changes" },
        printable(first),
        io::Error::from_raw_os_error(*errno)
    )]
    Rejected { count: usize, first: PathBuf, errno: i32 },
}

impl Error {
    pub fn errno(&self) -> i32 {
        match self {
            Self::Refused(errno) => errno.raw_os_error(),
            Self::At { cause, .. } => cause.errno(),
            Self::Full | Self::PinTooLarge { .. } => libc::ENOSPC,
            Self::Invalid(_) => libc::EINVAL,
            Self::Changed => libc::ESTALE,
            Self::Rejected { errno, .. } => *errno,
            Self::WouldWait => libc::EAGAIN,
            Self::Offline | Self::Abandoned | Self::Corrupt | Self::Bypassed => libc::EIO,
        }
    }

    /// Whether a non-blocking call must be repeated by a caller that can wait.
    pub fn would_block(&self) -> bool {
        matches!(self, Self::WouldWait)
    }

    /// Whether the origin would give the same answer however often it was asked. A full, busy,
    /// read-only or failing origin may recover.
    pub(crate) fn is_lasting(&self) -> bool {
        const LASTING: [Errno; 20] = [
            Errno::ACCESS,
            Errno::PERM,
            Errno::INVAL,
            Errno::NAMETOOLONG,
            Errno::ILSEQ,
            Errno::XDEV,
            Errno::EXIST,
            Errno::NOTEMPTY,
            Errno::NOENT,
            Errno::NOTDIR,
            Errno::ISDIR,
            Errno::MLINK,
            Errno::FBIG,
            Errno::OPNOTSUPP,
            Errno::NOSYS,
            Errno::LOOP,
            Errno::RANGE,
            Errno::TOOBIG,
            Errno::OVERFLOW,
            Errno::NXIO,
        ];
        match self {
            Self::At { cause, .. } => cause.is_lasting(),
            Self::Changed => true,
            _ => LASTING.iter().any(|errno| self.is(*errno)),
        }
    }

    /// Whether a lost connection may be the cause.
    pub(crate) fn suggests_outage(&self) -> bool {
        const OF_OUTAGES: [Errno; 19] = [
            Errno::IO,
            Errno::STALE,
            Errno::NOTCONN,
            Errno::CONNABORTED,
            Errno::CONNREFUSED,
            Errno::CONNRESET,
            Errno::SHUTDOWN,
            Errno::PIPE,
            Errno::TIMEDOUT,
            Errno::HOSTDOWN,
            Errno::HOSTUNREACH,
            Errno::NETDOWN,
            Errno::NETRESET,
            Errno::NETUNREACH,
            Errno::NOLINK,
            Errno::COMM,
            Errno::REMOTEIO,
            Errno::NODEV,
            Errno::NOMEDIUM,
        ];
        matches!(self, Self::Offline) || OF_OUTAGES.iter().any(|errno| self.is(*errno))
    }

    /// The error without the path that it may name.
    pub(crate) fn cause(&self) -> &Self {
        if let Self::At { cause, .. } = self { cause.cause() } else { self }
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

pub type Opened<T> = std::result::Result<T, OpenError>;
