//! What the origin answers: attributes, usage and errors, in the engine's terms.

use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{
    AtFlags, FileType, IFlags, Mode, OFlags, StatVfs, StatxFlags, ioctl_getflags, openat, statx,
};
use rustix::io::Errno;

use crate::types::{Error, Kind};

/// Why a call to the origin failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum OriginError {
    /// Says nothing about the file, nor about whether a change took place.
    #[error("the origin is offline")]
    Offline,
    /// The origin is there, and this is its answer.
    #[error(transparent)]
    Refused(#[from] Errno),
}

pub type Result<T> = std::result::Result<T, OriginError>;

/// The kind of an open file, without asking a server.
pub(super) fn kind_of_open(file: impl AsFd) -> Result<Kind> {
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    kind_of(statx(file, c"", flags, StatxFlags::TYPE)?.stx_mode)
}

pub(super) fn kind_of(mode: u16) -> Result<Kind> {
    Ok(match FileType::from_raw_mode(mode.into()) {
        FileType::RegularFile => Kind::File,
        FileType::Directory => Kind::Directory,
        FileType::Symlink => Kind::Symlink,
        FileType::Fifo => Kind::Fifo,
        FileType::Socket => Kind::Socket,
        FileType::CharacterDevice => Kind::CharDevice,
        FileType::BlockDevice => Kind::BlockDevice,
        FileType::Unknown => return Err(Errno::IO.into()),
    })
}

/// The size and free space of a filesystem, as in statvfs(3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub blocks: u64,
    pub blocks_free: u64,
    pub blocks_available: u64,
    pub files: u64,
    pub files_free: u64,
    pub block_size: u32,
    pub name_max: u32,
    pub fragment_size: u32,
}

impl Usage {
    /// What is left once `bytes` more are stored.
    pub(crate) fn less(self, bytes: u64) -> Self {
        let unit = if self.fragment_size == 0 { self.block_size } else { self.fragment_size };
        let less = |blocks: u64| blocks.saturating_sub(bytes.div_ceil(unit.max(1).into()));
        Self {
            blocks_free: less(self.blocks_free),
            blocks_available: less(self.blocks_available),
            ..self
        }
    }
}

impl From<StatVfs> for Usage {
    fn from(found: StatVfs) -> Self {
        let narrow = |value: u64| u32::try_from(value).unwrap_or(u32::MAX);
        Self {
            blocks: found.f_blocks,
            blocks_free: found.f_bfree,
            blocks_available: found.f_bavail,
            files: found.f_files,
            files_free: found.f_ffree,
            block_size: narrow(found.f_bsize),
            name_max: if found.f_namemax == 0 { 255 } else { narrow(found.f_namemax) },
            fragment_size: narrow(found.f_frsize),
        }
    }
}

impl From<OriginError> for Error {
    fn from(error: OriginError) -> Self {
        match error {
            OriginError::Offline => Self::Offline,
            OriginError::Refused(errno) => Self::Refused(errno),
        }
    }
}

/// What lsattr(1) shows of a directory, if that can be opened and has such flags.
pub(super) fn inode_flags(directory: BorrowedFd, name: impl rustix::path::Arg) -> Option<IFlags> {
    let how = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    ioctl_getflags(openat(directory, name, how, Mode::empty()).ok()?).ok()
}
