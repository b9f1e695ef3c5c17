//! Reading the attributes and the identity of a file.

use std::ffi::OsStr;
use std::os::fd::BorrowedFd;

use rustix::fs::{AtFlags, IFlags, StatxAttributes, StatxFlags, StatxTimestamp, statx};
use rustix::io::Errno;
use xxhash_rust::xxh3::xxh3_64;

use super::answers::{Result, inode_flags, kind_of};
use super::traits::Traits;
use crate::sys;
use crate::types::{Attr, FileFlags, Kind, Stat, Time, VolumeId};

/// How long a client may go on reporting attributes that it has made up.
const CLIENT_CACHE_SECS: u64 = 60;
/// `FS_CASEFOLD_FL`.
const CASEFOLD: IFlags = IFlags::from_bits_retain(0x4000_0000);

/// Describes `name` in `directory`, or `directory` itself if the name is empty.
pub(super) fn read_stat(
    directory: BorrowedFd,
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
    let mut found = statx(directory, name, flags, wanted)?;
    // An SMB client dates a written file by its own clock when it is closed, whatever the server
    // has, and reports that until it next asks.
    let is_recent = Time::now().secs.abs_diff(found.stx_mtime.tv_sec) < CLIENT_CACHE_SECS;
    let may_be_clients = traits.guesses_dates() && !name.is_empty();
    if may_be_clients && is_recent && kind_of(found.stx_mode)? == Kind::File {
        found = statx(directory, name, flags | AtFlags::STATX_FORCE_SYNC, wanted)?;
    }

    let mut identity = [0; 20];
    identity[..8].copy_from_slice(&found.stx_ino.to_le_bytes());
    let inode_identity = xxh3_64(&identity);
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
    let flags = flags_of(directory, name, attr.kind, found.stx_attributes, traits);
    let (is_stable, is_local) = (traits.stable_identity, traits.local);
    let stat = Stat {
        attr,
        identity: xxh3_64(&identity),
        inode_identity,
        handle: 0,
        volume: traits.volume,
        device,
        flags,
        is_stable,
        is_local,
        may_hide_links: traits.guesses_dates(),
    };
    if traits.is_automounter || found.stx_attributes.contains(StatxAttributes::AUTOMOUNT) {
        // It stands for whatever will be mounted on it.
        return Ok(Stat { identity: 0, volume: VolumeId::UNKNOWN, ..stat });
    }
    match is_stable.then(|| sys::file_handle(directory, name)) {
        Some(Ok(handle)) => Ok(Stat { handle, ..stat }),
        Some(Err(Errno::NOENT)) => Err(Errno::NOENT.into()),
        _ => Ok(stat),
    }
}

fn flags_of(
    directory: BorrowedFd,
    name: &OsStr,
    kind: Kind,
    found: StatxAttributes,
    traits: Traits,
) -> FileFlags {
    let protecting = StatxAttributes::IMMUTABLE | StatxAttributes::APPEND | StatxAttributes::VERITY;
    let mut flags = FileFlags::empty();
    flags.set(FileFlags::PROTECTED, found.intersects(protecting));
    flags.set(FileFlags::MOUNT_POINT, found.contains(StatxAttributes::MOUNT_ROOT));
    if kind == Kind::Directory && traits.local && !found.contains(StatxAttributes::AUTOMOUNT) {
        // One that this user cannot read may have any flag.
        let more = inode_flags(directory, if name.is_empty() { ".".as_ref() } else { name })
            .unwrap_or(IFlags::from_bits_retain(u32::MAX));
        flags.set(FileFlags::FOLDS_CASE, more.contains(CASEFOLD));
        flags.set(
            FileFlags::ENCLOSED,
            more.contains(IFlags::PROJECT_INHERIT) || found.contains(StatxAttributes::ENCRYPTED),
        );
    }
    flags
}
