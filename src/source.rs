//! Telling what must be mounted before fcache can use a path.

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use fcache_cache::printable;
use fcache_mount_helper::{Fstab, MountTable};

/// If `origin` names a share or a device as other filesystems take them: that, and what to do.
pub fn not_a_folder(origin: &Path) -> Option<(String, String)> {
    let (text, shown) = (origin.to_string_lossy(), printable(origin));
    let is_disk = || origin.metadata().is_ok_and(|found| found.file_type().is_block_device());
    // A look at more than the first name could wait for a silent origin.
    let first = origin.ancestors().filter(|above| above.file_name().is_some()).last()?;
    let (what, command) = match text.split('/').next().unwrap_or_default() {
        _ if text.starts_with("/dev/") && is_disk() => ("a disk", format!("mount {shown} DIR")),
        // A folder may have any name, and `//` may begin any absolute path.
        "" if !text.starts_with("//") => return None,
        _ if first.exists() => return None,
        tag if tag.starts_with("UUID=") || tag.starts_with("LABEL=") => {
            ("a disk", format!("mount {shown} DIR"))
        }
        "" => ("an SMB share", format!("mount -t cifs {shown} DIR")),
        host if host.starts_with(r"\\") || host == "smb:" => {
            ("an SMB share", "mount -t cifs //SERVER/SHARE DIR".into())
        }
        _ if text.contains("://") => ("an address", "mount -t TYPE SOURCE DIR".into()),
        host if host.ends_with(':') && !host.contains('@') => {
            ("on a server", format!("mount -t nfs {shown} DIR"))
        }
        host if host.contains(':') => ("on a server", format!("sshfs {shown} DIR")),
        _ => return None,
    };
    Some((
        format!("the origin {shown} is {what}, and fcache needs a folder on this machine"),
        format!("mount it first, as with '{command}', and give DIR as the origin"),
    ))
}

/// The mount point above `path` that fstab names, if nothing is mounted there.
pub fn unmounted_disk(path: &Path) -> Option<PathBuf> {
    let (fstab, table) = (Fstab::read().ok()?, MountTable::read().ok()?);
    let path = std::path::absolute(path).ok()?;
    let meant = &fstab.holding(&path)?.mountpoint;
    (!table.containing(&path)?.mountpoint.starts_with(meant)).then(|| meant.clone())
}

/// Whether a filesystem of this type has its files on another machine.
pub fn is_network(filesystem_type: &str) -> bool {
    const TYPES: [&str; 12] = [
        "nfs",
        "nfs4",
        "cifs",
        "smb3",
        "ceph",
        "glusterfs",
        "lustre",
        "afs",
        "davfs",
        "sshfs",
        "rclone",
        "s3fs",
    ];
    TYPES.contains(&filesystem_type.trim_start_matches("fuse."))
}
