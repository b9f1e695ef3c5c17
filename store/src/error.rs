//! What can go wrong in the store, in words that tell a user what to do.

use crate::format::OriginId;
use rustix::io::Errno;
use std::io;
use std::path::{Path, PathBuf};

pub type Result<T, E = StoreError> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the cache {path:?} is in use; unmount it first, or choose another with cache=")]
    InUse { path: PathBuf },
    #[error(
        "the cache {path:?} belongs to another origin, {remembered}; choose another with cache=, \
         or pass origin_moved if that origin really moved here"
    )]
    OtherOrigin { path: PathBuf, remembered: OriginId },
    #[error("{path:?} has the newer format version {version}; upgrade fcache to use it")]
    NewerFormat { path: PathBuf, version: u32 },
    #[error("{path:?} is damaged: {what}")]
    Damaged { path: PathBuf, what: String },
    #[error("{path:?} holds no cache; name the folder that was given as cache=")]
    NoCache { path: PathBuf },
    #[error("{path:?} is not a folder that this user owns; choose another place for the cache")]
    NotOwned { path: PathBuf },
    #[error(
        "this cache's journal is not in {path:?}{}: mount that disk, or correct meta=",
        if path == remembered { String::new() } else { format!("; it was last in {remembered:?}") }
    )]
    MetaAbsent { path: PathBuf, remembered: PathBuf },
    #[error("{path:?} holds the journal of another cache; correct meta=")]
    OtherMeta { path: PathBuf },
    #[error("the journal is full; wait for write-back, or raise journal_size")]
    JournalFull,
    #[error("the journal was changed before it was replayed")]
    NotReplayed,
    #[error("the cache is closed")]
    Closed,
    #[error("cannot {action} {path:?}: {source}")]
    Io { action: &'static str, path: PathBuf, source: io::Error },
}

impl StoreError {
    /// Whether the disk is out of room, of inodes or of quota, or cannot hold so large a file;
    /// or whether no descriptor is to be had. None of these means that the disk has failed.
    pub fn is_full(&self) -> bool {
        matches!(self.errno(), Some(Errno::NOSPC | Errno::DQUOT | Errno::FBIG))
            || self.lacks_descriptors()
    }

    pub(crate) fn lacks_descriptors(&self) -> bool {
        matches!(self, Self::Io { source, .. } if lacks_descriptors(source))
    }

    pub(crate) fn errno(&self) -> Option<Errno> {
        match self {
            Self::Io { source, .. } => Errno::from_io_error(source),
            _ => None,
        }
    }

    pub(crate) fn damaged(path: &Path, what: impl Into<String>) -> Self {
        Self::Damaged { path: path.to_owned(), what: what.into() }
    }
}

pub(crate) fn lacks_descriptors(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}

pub(crate) trait IoResult<T> {
    /// Names the action and the path that failed.
    fn during(self, action: &'static str, path: &Path) -> Result<T>;
    /// Turns "no such file" into `None`.
    fn if_present(self) -> io::Result<Option<T>>;
}

impl<T> IoResult<T> for io::Result<T> {
    fn during(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|source| StoreError::Io { action, path: path.to_owned(), source })
    }

    fn if_present(self) -> io::Result<Option<T>> {
        match self {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            other => other.map(Some),
        }
    }
}
