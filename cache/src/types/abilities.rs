//! What a volume is known to be able to do.
//!
//! Only a change that needs known features is deferred. The first use of any other goes to the
//! origin at once, and so gets the origin's own error.

use serde::{Deserialize, Serialize};

/// A filesystem beneath the origin's root. A remount keeps the id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct VolumeId(pub u64);

impl VolumeId {
    /// Matches any.
    pub const UNKNOWN: Self = Self(0);
    /// The one that holds the root.
    pub const ROOT: Self = Self(1);

    /// For one beneath the root, from hashes of which filesystem it is and of where it is mounted.
    pub fn inner(filesystem: u64, point: u64) -> Self {
        Self((filesystem | 1) << 32 | point >> 32)
    }

    /// Disregards the mount point, since the directories above that can be renamed.
    pub fn may_be(self, other: Self) -> bool {
        self.0 >> 32 == other.0 >> 32 || self == Self::UNKNOWN || other == Self::UNKNOWN
    }
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Features: u64 {
        const SYMLINKS = 1;
        const FIFOS = 1 << 1;
        const SOCKETS = 1 << 2;
        const DEVICES = 1 << 3;
        const HARD_LINKS = 1 << 4;
        const REMOVALS = 1 << 5;
        const RENAMES = 1 << 6;
        const DIRECTORY_RENAMES = 1 << 7;
        const REPLACING = 1 << 8;
        const REPLACING_OPEN_FILES = 1 << 9;
        const MODES = 1 << 10;
        const OWNERS = 1 << 11;
        /// Capabilities count, as they do not under root squash.
        const PRIVILEGE = 1 << 12;
        const XATTRS = 1 << 13;
        const ACLS = 1 << 14;
        const HOLES = 1 << 15;
        /// Files of 4 GiB and more.
        const LARGE_FILES = 1 << 16;
        /// An owner can give a file any of their groups. A server may know other groups than we do.
        const GROUPS = 1 << 17;
        /// A change to a symlink's attributes is not made to its target, as it is over SFTP.
        const SYMLINK_ATTRIBUTES = 1 << 18;

        /// Names that differ in case are one name, or are two.
        const FOLDS_CASE = 1 << 20;
        const KEEPS_CASE = 1 << 21;
        /// The same for names that differ in their Unicode normal form.
        const FOLDS_FORMS = 1 << 22;
        const KEEPS_FORMS = 1 << 23;

        /// A bit for each sort of name that some filesystems forbid.
        const NAMES = 0xffff << 32;
    }
}

#[derive(Clone, Copy)]
pub struct Abilities {
    pub features: Features,

    /// No name of more bytes is sure to fit.
    pub name_max: u32,
    pub read_only: bool,
}
