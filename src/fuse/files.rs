//! The files that the kernel has open.
//!
//! The engine's handle is released when the last user lets go of it. That may be a request which
//! timed out and is still running, or an open whose caller no longer waits for it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use dashmap::DashMap;
use fcache_cache::{Caller, Engine, Error, Handle};
use fuser::{Errno, FileHandle, FopenFlags};
use parking_lot::{Condvar, Mutex};

use super::failure::{Failure, Result, errno_of};
use super::workers::Workers;

pub struct Files {
    open: DashMap<u64, Arc<OpenFile>>,
    engine: Engine,
    workers: Arc<Workers>,
}

pub struct OpenFile {
    /// That of the request that opened it.
    pub number: FileHandle,
    /// Shared only with the worker that releases it.
    handle: Arc<Handle>,
    can_write: bool,
    deliveries: Mutex<Deliveries>,
    delivered: Condvar,
    engine: Engine,
    workers: Arc<Workers>,
}

/// The origin reports a lost write once, and that may be to an `fsync` whose caller has left.
#[derive(Default)]
struct Deliveries {
    under_way: Vec<Arc<Caller>>,
    unreported: Option<Errno>,
}

impl Files {
    pub fn new(engine: Engine, workers: Arc<Workers>) -> Self {
        Self { open: DashMap::new(), engine, workers }
    }

    /// Takes charge of a handle.
    pub fn adopt(&self, number: u64, handle: Handle, can_write: bool) -> OpenFile {
        OpenFile {
            number: FileHandle(number),
            handle: Arc::new(handle),
            can_write,
            deliveries: Mutex::default(),
            delivered: Condvar::new(),
            engine: self.engine.clone(),
            workers: Arc::clone(&self.workers),
        }
    }

    pub fn insert(&self, file: OpenFile) {
        self.open.insert(file.number.0, Arc::new(file));
    }

    pub fn all(&self) -> Vec<Arc<OpenFile>> {
        self.open.iter().map(|file| Arc::clone(&file)).collect()
    }

    /// Gives `ESTALE` for one that did not survive a change of daemons.
    pub fn get(&self, number: FileHandle) -> Result<Arc<OpenFile>> {
        Ok(Arc::clone(&*self.open.get(&number.0).ok_or(Errno::ESTALE)?))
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

    pub fn report_later(&self, errno: Errno) {
        self.deliveries.lock().unreported = Some(errno);
    }

    /// Runs a flush or a sync. It fails too if an earlier one did whose caller never heard of it.
    pub fn deliver(
        &self,
        caller: &Caller,
        call: impl FnOnce(&Handle) -> std::result::Result<(), Error>,
    ) -> Result<()> {
        let own = Arc::new(caller.clone());
        self.deliveries.lock().under_way.push(Arc::clone(&own));
        let outcome = catch_unwind(AssertUnwindSafe(|| call(&self.handle)));
        let mut deliveries = self.deliveries.lock();
        deliveries.under_way.retain(|other| !Arc::ptr_eq(other, &own));
        self.delivered.notify_all();
        match outcome.map_err(|_| Errno::EIO)? {
            Err(error)
                if caller.has_left() && !matches!(error, Error::Abandoned | Error::Offline) =>
            {
                deliveries.unreported = Some(errno_of(&error));
                return Err(error.into());
            }
            outcome => outcome?,
        }
        while deliveries.under_way.iter().any(|other| other.has_left()) && !caller.has_left() {
            if caller.is_nonblocking() {
                return Err(Failure::WouldBlock);
            }
            self.delivered.wait(&mut deliveries);
        }
        deliveries
            .unreported
            .take_if(|_| !caller.has_left())
            .map_or(Ok(()), |errno| Err(errno.into()))
    }

    pub fn take_unreported(&self) -> Option<Errno> {
        self.deliveries.lock().unreported.take()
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
