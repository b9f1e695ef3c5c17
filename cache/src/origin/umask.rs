//! Creating a file under the caller's umask, which counts only where there is no default ACL.
//!
//! The umask of the process never changes, since other threads create files under it.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{Mode, chmod, fstat, getxattr};
use rustix::process::umask;

use super::answers::Result;
use crate::sys::{self, proc_path};

/// Runs `create`, which makes a file in `directory` with the mode it is given. `find` opens that
/// file, in the rare case that its mode needs mending.
pub fn create_under<T>(
    directory: BorrowedFd,
    mode: u16,
    mask: u16,
    create: impl FnOnce(Mode) -> Result<T>,
    find: impl FnOnce(&T) -> Result<OwnedFd>,
) -> Result<T> {
    let mode = Mode::from_raw_mode(mode.into());
    let mask = Mode::from_raw_mode((mask & 0o777).into());
    // Each time, because a thread started since shares the umask again.
    if sys::unshare_umask().is_err() {
        return create_under_shared_umask(directory, mode, mask, create, find);
    }
    let own = umask(mask);
    let created = create(mode);
    umask(own);
    created
}

/// For sandboxes that refuse unshare(2): applies `mask` by hand, then puts back the bits that the
/// daemon's own umask took.
fn create_under_shared_umask<T>(
    directory: BorrowedFd,
    mode: Mode,
    mask: Mode,
    create: impl FnOnce(Mode) -> Result<T>,
    find: impl FnOnce(&T) -> Result<OwnedFd>,
) -> Result<T> {
    let default_acl = getxattr(proc_path(directory), c"system.posix_acl_default", &mut [0u8; 0]);
    if default_acl.is_ok_and(|size| size > 0) {
        return create(mode);
    }
    let created = create(mode - mask)?;
    let taken = (mode - mask) & daemon_umask();
    if !taken.is_empty() {
        // The file exists by now, so an origin that has no modes must not fail the call.
        let _ = find(&created).and_then(|file| {
            let given = Mode::from_raw_mode(fstat(&file)?.st_mode);
            Ok(chmod(proc_path(file.as_fd()), given | taken)?)
        });
    }
    Ok(created)
}

/// umask(2) cannot read without writing. When in doubt, every bit may have been taken.
fn daemon_umask() -> Mode {
    let status = std::fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
    let field = status.lines().find_map(|line| line.strip_prefix("Umask:"));
    let mask = field.and_then(|octal| u32::from_str_radix(octal.trim(), 8).ok());
    Mode::from_raw_mode(mask.unwrap_or(0o777))
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use rustix::fs::{OFlags, openat};

    use super::*;

    #[test]
    fn a_shared_umask_gives_the_same_modes_as_a_private_one() {
        let folder = tempfile::tempdir().unwrap();
        let directory = File::open(folder.path()).unwrap();
        for mask in [0, 0o002, 0o022, 0o077] {
            let flags = OFlags::CREATE | OFlags::RDWR;
            let file = create_under_shared_umask(
                directory.as_fd(),
                Mode::from_raw_mode(0o666),
                Mode::from_raw_mode(mask),
                |mode| Ok(openat(&directory, mask.to_string(), flags, mode)?),
                |file| Ok(file.try_clone().unwrap()),
            );
            assert_eq!(fstat(file.unwrap()).unwrap().st_mode & 0o7777, 0o666 & !mask);
        }
    }
}
