//! Group commit: one flush at a time, shared by all who wait for it.
//!
//! After a failed flush the kernel may have dropped the pages and will not say so again, so the
//! failure is kept for good. Every flush of the file goes through here, or one could swallow it.

use crate::disk::DiskFile;
use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::io::Errno;
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

#[derive(Default)]
pub struct Commit {
    /// All before this position has been written.
    pub written: AtomicU64,
    /// All before this position is durable.
    pub synced: AtomicU64,
    flushing: Mutex<bool>,
    flushed: Condvar,
    failure: OnceLock<Errno>,
}

impl Commit {
    pub fn require_healthy(&self) -> io::Result<()> {
        self.failure.get().map_or(Ok(()), |&why| Err(why.into()))
    }

    /// Returns once all entries written so far are durable.
    pub fn sync(&self, file: &dyn DiskFile) -> io::Result<()> {
        self.flush_until(file, self.written.load(SeqCst))
    }

    /// Flushes the file whether or not there are new entries.
    pub fn flush(&self, file: &dyn DiskFile) -> io::Result<()> {
        self.flush_until(file, u64::MAX)
    }

    fn flush_until(&self, file: &dyn DiskFile, goal: u64) -> io::Result<()> {
        let mut flushing = self.flushing.lock();
        loop {
            self.require_healthy()?;
            if self.synced.load(SeqCst) >= goal {
                return Ok(());
            }
            if !*flushing {
                break;
            }
            self.flushed.wait(&mut flushing);
        }
        *flushing = true;
        let covered = self.written.load(SeqCst);
        let result = MutexGuard::unlocked(&mut flushing, || file.sync());
        match &result {
            Ok(()) => self.synced.store(covered, SeqCst),
            Err(error) => {
                let _ = self.failure.set(Errno::from_io_error(error).unwrap_or(Errno::IO));
            }
        }
        *flushing = false;
        self.flushed.notify_all();
        result
    }
}
