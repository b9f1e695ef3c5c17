//! What can be told of any directory's filesystem with no mount, and no change to it.

use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{Mode, OFlags, getxattr, open};
use rustix::io::Errno;

use super::filesystem::Filesystem;
use crate::sys::proc_path;
use crate::types::acl;

/// What [`survey`] found.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Survey {
    /// Which filesystem it is, in words that a remount or a reboot keeps.
    pub filesystem: String,
    /// It is a Unix filesystem in this kernel, with no server to wait for.
    pub is_local: bool,
    /// Its files can be told apart across renames and remounts.
    pub has_stable_identity: bool,
    /// It is mounted so that locks do not reach its server.
    pub withholds_locks: bool,
    pub has_xattrs: bool,
    pub has_acls: bool,
    pub name_max: u32,
}

/// Asks the filesystem that holds `directory`, and waits for as long as that takes to answer.
pub fn survey(directory: &Path) -> io::Result<Survey> {
    let directory =
        open(directory, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
    let Filesystem { name, traits, .. } = Filesystem::holding(directory.as_fd(), true)?;
    let has = |name: &str| {
        getxattr(proc_path(directory.as_fd()), name, &mut [0u8; 0]) != Err(Errno::OPNOTSUPP)
    };
    Ok(Survey {
        filesystem: name,
        is_local: traits.local,
        has_stable_identity: traits.stable_identity,
        withholds_locks: traits.withholds_locks,
        has_xattrs: has("user.fcache"),
        // The kernel says for a FUSE server with no xattrs that the ACL is merely absent.
        has_acls: has(acl::ACCESS) && (!traits.is_fuse || has("user.fcache")),
        name_max: traits.name_max,
    })
}
