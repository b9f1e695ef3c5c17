//! Becoming a daemon. The helper forks first and waits; the child keeps the
//! terminal until its mount answers, so that every earlier error is seen and
//! becomes the helper's exit code. This is the crate's only unsafe code.

use std::fs::{self, File};
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::{AsRawFd, RawFd};

use rustix::process::{Pid, Resource, Rlimit, WaitOptions, getrlimit, setrlimit, setsid, waitpid};
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};

/// Which side of the fork this is.
pub enum Forked {
    /// The helper, after the daemon became ready (code 0) or exited.
    Helper { exit_code: u8 },
    /// The daemon, in a session of its own.
    Daemon(Readiness),
}

/// The daemon's means to let the helper return.
pub struct Readiness(PipeWriter);

impl Readiness {
    /// Lets go of the terminal, then lets the helper exit with success.
    pub fn announce(mut self) -> io::Result<()> {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        dup2_stdin(&null)?;
        dup2_stdout(&null)?;
        dup2_stderr(&null)?;
        // A helper that was interrupted is no reason to give up a working mount.
        let _ = self.0.write_all(&[0]);
        Ok(())
    }
}

/// Forks. Fails unless the process has exactly one thread.
///
/// The daemon drops the descriptors that the process inherited, which would
/// otherwise hold its caller's pipes and locks for the life of the mount.
pub fn fork_daemon() -> io::Result<Forked> {
    if fs::read_dir("/proc/self/task")?.count() != 1 {
        return Err(io::Error::other("the process already has threads"));
    }
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: there is one thread, as checked above, so the child inherits no
    // lock that another thread holds and may run any code.
    let pid = unsafe { libc::fork() };
    if pid < 0 {
        return Err(io::Error::last_os_error());
    }
    let Some(daemon) = Pid::from_raw(pid) else {
        setsid()?;
        close_inherited_descriptors()?;
        return Ok(Forked::Daemon(Readiness(writer)));
    };
    drop(writer);
    if reader.read_exact(&mut [0]).is_ok() {
        return Ok(Forked::Helper { exit_code: 0 });
    }
    let status = waitpid(Some(daemon), WaitOptions::empty())?;
    match status.and_then(|(_, status)| status.exit_status()) {
        Some(code @ 1..) => Ok(Forked::Helper { exit_code: code as u8 }),
        _ => Err(io::Error::other("the daemon died before the mount answered")),
    }
}

fn close_inherited_descriptors() -> io::Result<()> {
    let open: Vec<RawFd> = fs::read_dir("/proc/self/fd")?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
        .collect();
    for fd in open.into_iter().filter(|fd| *fd > io::stderr().as_raw_fd()) {
        // SAFETY: F_GETFD only reads a flag. Rust opens everything with
        // close-on-exec, so a descriptor without it came through exec and no
        // value in this process owns it.
        unsafe {
            if libc::fcntl(fd, libc::F_GETFD) == 0 {
                libc::close(fd);
            }
        }
    }
    Ok(())
}

/// Raises the soft limit on open descriptors to the hard one.
pub fn raise_descriptor_limit() -> io::Result<()> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    Ok(setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?)
}

/// Has all threads allocate from one heap. Call it before the first thread is started.
///
/// glibc would give each thread a heap that stays at its own peak, so the same work would take
/// more and more memory as the threads take turns at it.
pub fn share_one_heap() {
    // SAFETY: this only sets a number in the allocator, under the allocator's own lock.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}
