//! A file as the origin reports it.

use serde::{Deserialize, Serialize};

use super::abilities::VolumeId;
use super::attr::{Attr, Kind, Time};

bitflags::bitflags! {
    /// What sets a file apart from the rest of its volume. The bits are stored.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
    pub struct FileFlags: u8 {
        /// Immutable, append-only or sealed, so that its mode does not say who can change it.
        const PROTECTED = 1;
        /// A directory that may ignore the case of names.
        const FOLDS_CASE = 1 << 1;
        /// A directory that may take in no file from another: it has an encryption policy or a
        /// project quota.
        const ENCLOSED = 1 << 2;
        /// The origin lists the name, and says no more of it.
        const UNREADABLE = 1 << 3;
        const MOUNT_POINT = 1 << 4;
    }
}

/// A file as the origin reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    pub attr: Attr,
    /// A hash of the inode number and, on a local volume, the birth time. 0 matches any.
    pub identity: u64,
    /// The same without the birth time, as format 1 stored it for some local volumes.
    pub inode_identity: u64,
    /// A hash of the file handle, or 0. Unlike an inode number, a handle is not
    /// repeated in another subvolume or snapshot.
    pub handle: u64,
    pub volume: VolumeId,
    /// Tells apart the subvolumes of a volume, but only while that stays mounted.
    pub device: u32,
    pub flags: FileFlags,
    /// Its identity survives a remount, and its links are counted.
    pub is_stable: bool,
    /// Its volume has no server.
    pub is_local: bool,
    /// It may show one link for a file that has more, as an SMB client does after a listing.
    pub may_hide_links: bool,
}

impl Stat {
    /// Stands in for a name of which only the kind is known.
    pub fn unreadable(kind: Kind) -> Self {
        let never = Time::default();
        let attr = Attr {
            kind,
            mode: 0,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            size: 0,
            blocks: 0,
            atime: never,
            mtime: never,
            ctime: never,
        };
        Self {
            attr,
            identity: 0,
            inode_identity: 0,
            handle: 0,
            volume: VolumeId::UNKNOWN,
            device: 0,
            flags: FileFlags::UNREADABLE,
            is_stable: false,
            is_local: false,
            may_hide_links: false,
        }
    }
}
