//! The ioctl behind `xfs_io -x -c shutdown`, and the only unsafe code of the tests.
//!
//! A child process cannot do this beside a frozen daemon: its exec closes the descriptors that it
//! inherits, and each close on the mount waits for the daemon.

#![allow(unsafe_code)]

use std::fs::File;

use rustix::ioctl::{Opcode, Setter, ioctl, opcode};

const FS_IOC_SHUTDOWN: Opcode = opcode::read::<u32>(b'X', 125);
const NO_LOG_FLUSH: u32 = 2;

/// Stops the filesystem that holds `file`, and lets it write nothing more.
pub fn shut_down(file: &File) -> rustix::io::Result<()> {
    // SAFETY: this ioctl reads one u32 through its argument, and touches no other memory of ours.
    unsafe { ioctl(file, Setter::<FS_IOC_SHUTDOWN, u32>::new(NO_LOG_FLUSH)) }
}
