//! Unmounting a FUSE mount: by system call with privilege, through
//! fusermount3 without.

use std::io;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

/// Absolute paths come first, since mount(8) may give a helper no `PATH`.
const FUSERMOUNT: [&str; 4] =
    ["/usr/bin/fusermount3", "/bin/fusermount3", "fusermount3", "fusermount"];

/// How hard to try. By default a mount that is in use stays.
#[derive(Debug, Clone, Copy, Default)]
pub struct Insistence {
    /// Detach it now; it ends when its last user leaves.
    pub lazy: bool,
    /// Cut the connection to its daemon first. Needs privilege.
    pub force: bool,
}

/// Unmounts `mountpoint`. A mount in use gives `ErrorKind::ResourceBusy`.
pub fn unmount(mountpoint: &Path, insistence: Insistence) -> io::Result<()> {
    let mut flags = UnmountFlags::NOFOLLOW;
    flags.set(UnmountFlags::DETACH, insistence.lazy);
    flags.set(UnmountFlags::FORCE, insistence.force);
    match rustix::mount::unmount(mountpoint, flags) {
        Err(Errno::PERM) => fusermount(mountpoint, insistence.lazy),
        outcome => Ok(outcome?),
    }
}

fn fusermount(mountpoint: &Path, lazy: bool) -> io::Result<()> {
    let run = |program: &&str| {
        Command::new(program)
            .args([if lazy { "-uz" } else { "-u" }, "--"])
            .arg(mountpoint)
            .env("LC_ALL", "C")
            .stdin(Stdio::null())
            .output()
            .ok()
    };
    let output = FUSERMOUNT.iter().find_map(run).ok_or_else(|| {
        io::Error::other("without root this needs fusermount3, from the package fuse3")
    })?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    match complaint.trim() {
        _ if output.status.success() => Ok(()),
        text if text.ends_with("busy") => Err(Errno::BUSY.into()),
        text => Err(io::Error::other(text.escape_debug().to_string())),
    }
}
