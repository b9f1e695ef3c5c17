//! What the origin answers: attributes, usage and errors, in the engine's terms.

use std::ffi::OsStr;
use std::os::fd::AsFd;

use rustix::fs::{AtFlags, FileType, StatVfs, StatxFlags, StatxTimestamp, statx};
use rustix::io::Errno;
use xxhash_rust::xxh3::xxh3_64;

use super::traits::Traits;
use crate::types::{Attr, Error, Kind, Stat, Time};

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

fn kind_of(mode: u16) -> Result<Kind> {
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

/// Describes `name` in `directory`, or `directory` itself if the name is empty.
pub(super) fn read_stat(
    directory: impl AsFd,
    name: &OsStr,
    sync: AtFlags,
    traits: Traits,
) -> Result<Stat> {
    // Asking for the access or birth time costs network filesystems a round trip. They report
    // the access time that they know regardless.
    let wanted = match traits.local {
        true => StatxFlags::BASIC_STATS | StatxFlags::BTIME,
        false => StatxFlags::BASIC_STATS - StatxFlags::ATIME,
    };
    let flags = sync | AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT;
    let found = statx(directory, name, flags, wanted)?;

    let mut identity = [0; 20];
    identity[..8].copy_from_slice(&found.stx_ino.to_le_bytes());
    if found.stx_mask & (wanted & StatxFlags::BTIME).bits() != 0 {
        identity[8..16].copy_from_slice(&found.stx_btime.tv_sec.to_le_bytes());
        identity[16..].copy_from_slice(&found.stx_btime.tv_nsec.to_le_bytes());
    }
    let (major, minor) = (found.stx_rdev_major, found.stx_rdev_minor);
    let time = |at: StatxTimestamp| Time { secs: at.tv_sec, nanos: at.tv_nsec };
    let attr = Attr {
        kind: kind_of(found.stx_mode)?,
        mode: found.stx_mode & 0o7777,
        nlink: found.stx_nlink,
        uid: found.stx_uid,
        gid: found.stx_gid,
        rdev: (minor & 0xff) | (major << 8) | ((minor & !0xff) << 12),
        size: found.stx_size,
        blocks: found.stx_blocks,
        atime: time(found.stx_atime),
        mtime: time(found.stx_mtime),
        ctime: time(found.stx_ctime),
    };
    let device = found.stx_dev_major << 20 | found.stx_dev_minor;
    Ok(Stat { attr, identity: xxh3_64(&identity), device, counts_links: traits.stable_identity })
}
