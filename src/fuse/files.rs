//! The files that the kernel has open.
//!
//! The engine's handle is released when the last user lets go of it. That may be a request which
//! timed out and is still running, or an open whose caller no longer waits for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use dashmap::DashMap;
use fcache_cache::{Caller, Engine, Error, Handle, NodeId};
use fuser::{Errno, FileHandle, FopenFlags};

use super::dispatch::Result;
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
    /// The user who opened the file, if it can be written.
    writer: Option<u32>,
    engine: Engine,
    workers: Arc<Workers>,
}

impl Files {
    pub fn new(engine: Engine, workers: Arc<Workers>) -> Self {
        Self { open: DashMap::new(), numbers: AtomicU64::new(1), engine, workers }
    }

    /// Takes charge of a handle that `uid` opened with `flags`.
    pub fn adopt(&self, handle: Handle, flags: i32, uid: u32) -> OpenFile {
        OpenFile {
            handle: Arc::new(handle),
            writer: (flags & libc::O_ACCMODE != libc::O_RDONLY).then_some(uid),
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

    /// Looks at every open file, so it is for rare questions.
    pub fn is_being_written_by(&self, node: NodeId, uid: u32) -> bool {
        self.open.iter().any(|file| file.writer == Some(uid) && file.handle.node() == node)
    }
}

impl OpenFile {
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    pub fn can_write(&self) -> bool {
        self.writer.is_some()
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
        if !release(&self.engine, &Caller::daemon().hurried(), &self.handle) {
            let (engine, handle) = (self.engine.clone(), Arc::clone(&self.handle));
            self.workers.spawn(move || _ = release(&engine, &Caller::daemon(), &handle));
        }
    }
}

/// False if it would have to wait.
fn release(engine: &Engine, caller: &Caller, handle: &Handle) -> bool {
    match engine.release(caller, handle) {
        Err(Error::WouldWait) => return false,
        Err(error) => tracing::warn!("closing a file failed: {error}"),
        Ok(()) => {}
    }
    true
}

/// The flags with which the engine must open a file that the caller opens with `flags`.
pub fn engine_flags(flags: i32, writeback_cache: bool) -> i32 {
    match flags & libc::O_ACCMODE {
        // The kernel reads a page before it writes part of it, and places appends itself.
        libc::O_WRONLY | libc::O_RDWR if writeback_cache => {
            flags & !(libc::O_ACCMODE | libc::O_APPEND) | libc::O_RDWR
        }
        _ => flags,
    }
}
