//! What can be told of a volume without changing anything on it.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::fs::{AtFlags, StatxAttributes, StatxFlags, getxattr, statx};
use rustix::io::Errno;

use super::answers::inode_flags;
use super::mounts::Mount;
use crate::sys::{self, proc_path};
use crate::types::{CAPABILITIES, Features, VolumeId, acl};

/// What a volume can be relied on for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traits {
    pub volume: VolumeId,
    /// Its files have handles, and keep their identity across remounts.
    pub stable_identity: bool,
    /// It is a Unix filesystem in this kernel, with no server to wait for.
    pub local: bool,
    /// It is not pieced together from others, so a name can move anywhere in a subvolume.
    pub is_whole: bool,
    /// It has immutable files, and `statx` does not say which.
    pub hides_flags: bool,
    /// Its client in the kernel knows that no file has capabilities, as that of NFS does.
    pub lacks_capabilities: bool,
    pub is_fuse: bool,
    /// Its directories are there to be mounted on when they are entered.
    pub is_automounter: bool,
    pub syncs_directories: bool,
    /// It is mounted so that locks do not reach its server.
    pub withholds_locks: bool,
    pub name_max: u32,
    /// The features that need no trying.
    pub features: Features,
}

impl Default for Traits {
    fn default() -> Self {
        Self {
            volume: VolumeId::UNKNOWN,
            stable_identity: false,
            local: false,
            is_whole: false,
            hides_flags: false,
            lacks_capabilities: false,
            is_fuse: true,
            is_automounter: false,
            syncs_directories: true,
            withholds_locks: false,
            name_max: 255,
            features: Features::empty(),
        }
    }
}

impl Traits {
    pub fn find(
        directory: BorrowedFd,
        mount: &Mount,
        volume: VolumeId,
        name_max: u32,
    ) -> io::Result<Self> {
        let is_fuse = mount.kind.starts_with("fuse");
        // The handles of FUSE are numbers that last while the kernel remembers the file.
        let has_handles = !is_fuse && sys::file_handle(directory, c"").is_ok();
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let known = statx(directory, c"", flags, StatxFlags::empty())?.stx_attributes_mask;
        let has_server = mount.source.to_string_lossy().contains(":/");
        let local = has_handles && known.contains(StatxAttributes::IMMUTABLE) && !has_server;
        Ok(Self {
            volume,
            // A disk format with no inode flags, such as FAT, makes up its inode numbers.
            stable_identity: local || (has_handles && !mount.is_on_disk),
            local,
            is_whole: local || mount.is_on_disk,
            hides_flags: !known.contains(StatxAttributes::IMMUTABLE)
                && inode_flags(directory, c".").is_some(),
            lacks_capabilities: !is_fuse
                && getxattr(proc_path(directory), CAPABILITIES, &mut [0u8; 0])
                    == Err(Errno::OPNOTSUPP),
            is_fuse,
            is_automounter: mount.kind == "autofs",
            // SFTP has no such request, and opening the directory would be a round trip.
            syncs_directories: mount.kind != "fuse.sshfs",
            withholds_locks: mount.options.split(',').any(withholds_locks),
            name_max,
            features: match (local, is_fuse) {
                (true, _) => local_features(directory),
                (_, false) => Features::SYMLINK_ATTRIBUTES,
                (_, true) => Features::empty(),
            },
        })
    }

    /// Whether it may be a client in the kernel that, like SMB's, does not get the server's new
    /// dates in the answer to a change.
    pub fn guesses_dates(&self) -> bool {
        !self.stable_identity && !self.is_fuse && !self.is_whole
    }
}

/// Whether a mount option of NFS, SMB or a cluster filesystem has locks taken on this machine only.
fn withholds_locks(option: &str) -> bool {
    let is_local_lock = option.strip_prefix("local_lock=").is_some_and(|which| which != "none");
    is_local_lock || ["nolock", "nobrl", "localflock", "localflocks"].contains(&option)
}

/// All that POSIX asks for. Options decide the rest: names, xattrs and ACLs.
fn local_features(directory: BorrowedFd) -> Features {
    let has = |name: &str| {
        matches!(getxattr(proc_path(directory), name, &mut [0u8; 0]), Ok(_) | Err(Errno::NODATA))
    };
    let folding =
        Features::FOLDS_CASE | Features::KEEPS_CASE | Features::FOLDS_FORMS | Features::KEEPS_FORMS;
    let mut features = Features::all() - Features::NAMES - folding;
    features.set(Features::XATTRS, has("user.fcache"));
    features.set(Features::ACLS, has(acl::ACCESS));
    features
}
