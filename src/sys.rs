//! The system calls that rustix lacks or marks unsafe. All of this crate's `unsafe` is here.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::thread;

use fuser::{FileHandle, FopenFlags, ReplyOpen};
use rustix::io::Errno;
use rustix::ioctl::{Opcode, Setter, ioctl, opcode};

const FUSE_DEVICE: u8 = 229;

/// Has the descriptor `target` stand for the same open file as `source` from now on.
pub fn redirect(target: BorrowedFd, source: BorrowedFd) -> io::Result<()> {
    redirect_number(target.as_raw_fd(), source)
}

/// The same by number, on a thread of [`spawn_isolated`], where nothing owns that number.
pub fn redirect_number(target: RawFd, source: BorrowedFd) -> io::Result<()> {
    // SAFETY: this touches no memory, and whoever owns `target` goes on owning an open descriptor.
    match unsafe { libc::dup3(source.as_raw_fd(), target, libc::O_CLOEXEC) } {
        0.. => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Another way into a FUSE connection. Closing it fails the requests that were read through it.
pub fn clone_device(device: BorrowedFd) -> io::Result<OwnedFd> {
    const CLONE: Opcode = opcode::read::<u32>(FUSE_DEVICE, 0);
    let clone = File::options().read(true).write(true).open("/dev/fuse")?;
    // SAFETY: this request reads one u32 through its argument.
    unsafe { ioctl(&clone, Setter::<CLONE, u32>::new(device.as_raw_fd().cast_unsigned())) }?;
    Ok(clone.into())
}

/// Has the kernel forget a backing file of passthrough. Those who have it open keep it.
pub fn close_backing(device: BorrowedFd, id: u32) -> io::Result<()> {
    const CLOSE: Opcode = opcode::write::<u32>(FUSE_DEVICE, 2);
    // SAFETY: this request reads one u32 through its argument.
    Ok(unsafe { ioctl(device, Setter::<CLOSE, u32>::new(id)) }?)
}

/// Makes an ioctl of fcache's own, which fills `N` bytes.
pub fn read_ioctl<const COMMAND: u32, const N: usize>(file: &File) -> rustix::io::Result<Vec<u8>> {
    const { assert!((COMMAND as usize >> 16) & 0x3FFF == N) };
    let mut bytes = vec![0; N];
    // SAFETY: the kernel writes no more than the size in the command's number, which is `N`.
    match unsafe { libc::ioctl(file.as_raw_fd(), COMMAND as _, bytes.as_mut_ptr()) } {
        0.. => Ok(bytes),
        _ => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)),
    }
}

/// Answers an open with a backing file that stays registered under `id`.
pub fn reply_passthrough(reply: ReplyOpen, file: FileHandle, flags: FopenFlags, id: u32) {
    // SAFETY: the caller keeps the id open, and it is unwrapped again, so it is not closed twice.
    let backing = unsafe { reply.wrap_backing(id) };
    reply.opened_passthrough(file, flags, &backing);
    backing.into_raw();
}

/// Runs `work` on a thread that has a table of descriptors of its own, with `kept` alone in it, and
/// so do the threads that it starts. It gets `None`, and shares the process's table, before Linux 5.9.
///
/// `work` must neither use nor drop another descriptor that was opened outside it.
pub fn spawn_isolated(
    name: &str,
    kept: OwnedFd,
    work: impl FnOnce(Option<OwnedFd>) + Send + 'static,
) -> io::Result<()> {
    let (number, (done, is_done)) =
        (kept.as_raw_fd().cast_unsigned(), std::sync::mpsc::channel::<()>());
    let isolate = move || {
        // SAFETY: the first call gives this thread a copy of the table, so that neither call closes
        // anything for the other threads. In that copy, nothing else owns `number`.
        let own = unsafe {
            let close = |first: u32, last: u32, flags: u32| {
                libc::syscall(libc::SYS_close_range, first, last, flags) == 0
            };
            close(number + 1, u32::MAX, libc::CLOSE_RANGE_UNSHARE).then(|| {
                number.checked_sub(1).map(|last| close(0, last, 0));
                OwnedFd::from_raw_fd(number.cast_signed())
            })
        };
        drop(done);
        work(own);
    };
    thread::Builder::new().name(name.into()).spawn(isolate)?;
    let _ = is_done.recv();
    Ok(())
}
