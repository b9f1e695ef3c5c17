//! The state behind a mount: the engine, what the kernel has open, and the threads that wait.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use fcache_cache::{Caller, Engine};
use fuser::{Errno, INodeNo, Notifier};
use rustix::process::geteuid;

use super::files::Files;
use super::inodes::{Inodes, Writer};
use super::measured::Measured;
use super::watchdog::Watchdog;
use super::workers::Workers;

/// A request younger than this may be waiting for the cache's disk rather than for the origin.
const CACHE_DISK_GRACE: Duration = Duration::from_secs(5);
/// Even a healthy origin is silent while a probe is on its way.
const LEAST_TIMEOUT: Duration = Duration::from_millis(200);

/// What the handlers of all requests share.
pub struct Mirror {
    pub engine: Engine,
    pub files: Files,
    pub inodes: Arc<Inodes>,
    /// Known once the handshake is done.
    pub kernel: OnceLock<Notifier>,
    pub measured: Measured,
    pub workers: Arc<Workers>,
    /// These wait for pages that are being read or written, so they must not be the same threads.
    pub read_preparers: Workers,
    pub watchdog: Watchdog,
    /// The kernel owns sizes and times, and writes on its own schedule.
    pub writeback_cache: bool,
    mounter: u32,
}

impl Mirror {
    pub fn new(engine: Engine) -> io::Result<Self> {
        let workers = Arc::new(Workers::new());
        let watched = engine.clone();
        Ok(Self {
            files: Files::new(engine.clone(), Arc::clone(&workers)),
            inodes: Arc::default(),
            kernel: OnceLock::new(),
            measured: Measured::default(),
            workers,
            read_preparers: Workers::new(),
            watchdog: Watchdog::start(Box::new(move |caller| cutoff(&watched, caller)))?,
            writeback_cache: engine.options().writeback_cache,
            mounter: geteuid().as_raw(),
            engine,
        })
    }

    /// Readies an inode for a request that opens it for reading.
    pub fn admit_reader(&self, inode: INodeNo) {
        if let Some(alias) = self.inodes.reinstate(inode) {
            self.forget_attr(alias);
            self.engine.recall(self.inodes.node(inode));
        }
    }

    /// The same for one that opens it for writing or resizes it.
    pub fn admit_writer(&self, inode: INodeNo) -> Result<Option<Writer>, Errno> {
        self.admit_reader(inode);
        // Its other names lead to the retired inode too.
        self.inodes.admit_writer(inode).inspect_err(|_| self.engine.recall(self.inodes.node(inode)))
    }

    /// Passes on the `outcome` of a change to attributes. If that came through a retired inode, the
    /// kernel does not know that it concerns another too.
    pub fn changed<T>(&self, inode: INodeNo, outcome: T) -> T {
        self.inodes.successor(inode).inspect(|current| self.forget_attr(*current));
        outcome
    }

    /// Unlike a notice about pages or names, this waits for no caller.
    fn forget_attr(&self, inode: INodeNo) {
        if let Some(Err(error)) = self.kernel.get().map(|kernel| kernel.inval_inode(inode, -1, 0)) {
            tracing::debug!("the kernel refused an invalidation: {error}");
        }
    }

    pub fn may_administer(&self, uid: u32) -> bool {
        uid == 0 || uid == self.mounter
    }
}

/// The latest start at which the origin's silence has now made a caller's request overdue.
fn cutoff(engine: &Engine, caller: &Caller) -> Option<Instant> {
    let (silent_for, stranded_before) = engine.outage_of(caller);
    let timeout = engine.options().origin_timeout.max(LEAST_TIMEOUT);
    let ago = |age| Instant::now().checked_sub(age);
    let silent = ago(timeout.min(CACHE_DISK_GRACE)).filter(|_| silent_for >= timeout);
    // A fresh mount ends the silence, but not the calls on the hung mount that it replaced.
    silent.max(stranded_before)
}
