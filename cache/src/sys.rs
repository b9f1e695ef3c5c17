//! The system calls that rustix lacks or marks unsafe. All of this crate's `unsafe` is here.

#![allow(unsafe_code)]

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, IntoRawFd, OwnedFd};

use rustix::io::{Errno, Result};
use rustix::ioctl::{Getter, Opcode, ioctl, opcode};
use rustix::path::Arg;
use rustix::thread::{UnshareFlags, unshare_unsafe};
use xxhash_rust::xxh3::xxh3_64;

/// Gives this thread a umask and a working directory of its own.
pub fn unshare_umask() -> Result<()> {
    // SAFETY: the hazard of unshare is CLONE_FILES, which splits the descriptor table.
    unsafe { unshare_unsafe(UnshareFlags::FS) }
}

/// Closes `file` and returns the error that dropping it would discard.
pub fn close(file: OwnedFd) -> Result<()> {
    // SAFETY: the descriptor is owned, and is not used again whatever close returns.
    outcome(unsafe { libc::close(file.into_raw_fd()) })
}

/// Sets the size of a file without opening it.
pub fn truncate(path: &str, size: u64) -> Result<()> {
    let path = CString::new(path).map_err(|_| Errno::INVAL)?;
    let size = size.try_into().map_err(|_| Errno::FBIG)?;
    // SAFETY: `path` is NUL-terminated and outlives the call.
    outcome(unsafe { libc::truncate64(path.as_ptr(), size) })
}

/// The UUID of the filesystem that holds `file`. Needs Linux 6.9.
pub fn filesystem_uuid(file: impl AsFd) -> Result<Vec<u8>> {
    type Reply = [u8; 17];
    const FS_IOC_GETFSUUID: Opcode = opcode::read::<Reply>(0x15, 0);
    // SAFETY: the request fills a `struct fsuuid2`, which is a length byte and 16 more bytes.
    let [len, uuid @ ..] = unsafe { ioctl(file, Getter::<FS_IOC_GETFSUUID, Reply>::new()) }?;
    Ok(uuid.into_iter().take(len.into()).collect())
}

/// A hash of the handle of `name` in `directory`, or of `directory` itself if the name is empty.
pub fn file_handle(directory: BorrowedFd, name: impl Arg) -> Result<u64> {
    #[repr(C)]
    struct Handle {
        len: u32,
        kind: i32,
        bytes: [u8; 128],
    }

    let (mut handle, mut mount) = (Handle { len: 128, kind: 0, bytes: [0; 128] }, 0i32);
    name.into_with_c_str(|name| {
        // SAFETY: `handle` is a `struct file_handle` with room for the `len` bytes that it states.
        let status = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                directory.as_raw_fd(),
                name.as_ptr(),
                &raw mut handle,
                &raw mut mount,
                libc::AT_EMPTY_PATH,
            )
        };
        outcome(status as libc::c_int)
    })?;
    Ok(xxh3_64(handle.bytes.get(..handle.len as usize).ok_or(Errno::OVERFLOW)?))
}

/// Whether no other descriptor or mapping of `file` exists. Only then is a write lease granted.
pub fn is_sole_opening(file: impl AsFd) -> bool {
    const F_SETSIG: libc::c_int = 10;
    let control = |command, argument: libc::c_int| {
        // SAFETY: these commands take an integer, and touch no memory.
        outcome(unsafe { libc::fcntl(file.as_fd().as_raw_fd(), command, argument) }).is_ok()
    };
    // Whoever opens the file meanwhile has a signal sent, and the usual one would end the process.
    control(F_SETSIG, libc::SIGURG)
        && control(libc::F_SETLEASE, libc::F_WRLCK)
        && control(libc::F_SETLEASE, libc::F_UNLCK)
}

/// Runs `F_OFD_SETLK` or `F_OFD_GETLK` for a type of lock, a start and a length. Returns the three
/// as the call leaves them.
pub fn lock_range(
    file: BorrowedFd,
    command: libc::c_int,
    (kind, start, len): (libc::c_int, i64, i64),
) -> Result<(libc::c_int, i64, i64)> {
    // SAFETY: `flock` is plain integers, for which all zeros are valid.
    let mut lock: libc::flock = unsafe { std::mem::zeroed() };
    (lock.l_type, lock.l_start, lock.l_len) = (kind as _, start as _, len as _);
    // SAFETY: both commands take a `struct flock`, which outlives the call.
    outcome(unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) })?;
    Ok((lock.l_type.into(), lock.l_start as _, lock.l_len as _))
}

fn outcome(status: libc::c_int) -> Result<()> {
    match status {
        0 => Ok(()),
        _ => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)),
    }
}

/// A path that leads to the very file that `file` has open.
pub fn proc_path(file: BorrowedFd) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}
