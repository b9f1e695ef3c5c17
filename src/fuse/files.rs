//! The files that the kernel has open.
//!
//! The engine's handle is released when the last user lets go of it. That may be a request which
//! timed out and is still running, or an open whose caller no longer waits for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use fcache_cache::{Caller, Engine, Handle};
use fuser::{Errno, FileHandle, FopenFlags};

use super::failure::Result;
use super::workers::Workers;

pub struct Files {
    open: DashMap<u64, Arc<OpenFile>>,
    numbers: AtomicU64,
    engine: Engine,
    workers: Arc<Workers>,
}

pub struct OpenFile {
    /// Shared only with the worker that releases it.
    handle: Arc<Handle>,
    can_write: bool,
    engine: Engine,
    workers: Arc<Workers>,
}

impl Files {
    pub fn new(engine: Engine, workers: Arc<Workers>) -> Self {
        Self { open: DashMap::new(), numbers: AtomicU64::new(1), engine, workers }
    }

    /// Takes charge of a handle that was opened with `flags`.
    pub fn adopt(&self, handle: Handle, flags: i32) -> OpenFile {
        OpenFile {
            handle: Arc::new(handle),
            can_write: flags & libc::O_ACCMODE != libc::O_RDONLY,
            engine: self.engine.clone(),
            workers: Arc::clone(&self.workers),
        }
    }

    pub fn insert(&self, file: OpenFile) -> FileHandle {
        let number = self.numbers.fetch_add(1, Relaxed);
        self.open.insert(number, Arc::new(file));
        FileHandle(number)
    }

    pub fn get(&self, number: FileHandle) -> Result<Arc<OpenFile>> {
        Ok(Arc::clone(&*self.open.get(&number.0).ok_or(Errno::EBADF)?))
    }

    pub fn close(&self, number: FileHandle) {
        self.open.remove(&number.0);
    }

    pub fn close_all(&self) {
        self.open.clear();
    }
}

impl OpenFile {
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    pub fn can_write(&self) -> bool {
        self.can_write
    }

    pub fn kernel_flags(&self) -> FopenFlags {
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, self.handle.keeps_pages());
        flags.set(FopenFlags::FOPEN_NOFLUSH, !self.handle.wants_flush());
        flags
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        if !release(&self.engine, &Caller::daemon().nonblocking(), &self.handle) {
            let (engine, handle) = (self.engine.clone(), Arc::clone(&self.handle));
            self.workers.spawn(move || _ = release(&engine, &Caller::daemon(), &handle));
        }
    }
}

/// False if it would block.
fn release(engine: &Engine, caller: &Caller, handle: &Handle) -> bool {
    match engine.release(caller, handle) {
        Err(error) if error.would_block() => return false,
        Err(error) => tracing::warn!("closing a file failed: {error}"),
        Ok(()) => {}
    }
    true
}

/// The flags with which the engine must open a file that the caller opens with `flags`.
/// All others pass unchanged: the kernel's own FMODE_EXEC tells an exec from a read.
pub fn engine_flags(flags: i32, writeback_cache: bool) -> i32 {
    match flags & libc::O_ACCMODE {
        // The kernel reads a page before it writes part of it, and places appends itself.
        libc::O_WRONLY | libc::O_RDWR if writeback_cache => {
            flags & !(libc::O_ACCMODE | libc::O_APPEND) | libc::O_RDWR
        }
        _ => flags,
    }
}
