//! How a request is run: at once on the thread that read it, and again on a worker if it would block.
//!
//! The first try borrows from the request's buffer. Only a request that moves to a worker is copied.

use std::borrow::Borrow;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fcache_cache::{Caller, Engine, Error};
use fuser::{Errno, Request};
use rustix::process::geteuid;

use super::files::Files;
use super::inodes::Inodes;
use super::replies::{Outcome, Reply};
use super::watchdog::Watchdog;
use super::workers::Workers;
use super::xattrs::Measured;

/// A request younger than this may be waiting for the cache's disk rather than for the origin.
const CACHE_DISK_GRACE: Duration = Duration::from_secs(5);
/// Even a healthy origin is silent while a probe is on its way.
const LEAST_TIMEOUT: Duration = Duration::from_millis(200);

/// Why a request has no outcome.
#[derive(Debug)]
pub enum Failure {
    WouldBlock,
    Errno(Errno),
}

pub type Result<T> = std::result::Result<T, Failure>;

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self::Errno(errno)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        if error.would_block() {
            return Self::WouldBlock;
        }
        const KERNEL_ENOTSUPP: i32 = 524;
        Self::Errno(match error.errno() {
            // ENOSYS would make the kernel stop sending this kind of request for good.
            libc::ENOSYS | KERNEL_ENOTSUPP => Errno::EOPNOTSUPP,
            // The kernel rejects a reply with any other number.
            code @ 1..512 => Errno::from_i32(code),
            _ => Errno::EIO,
        })
    }
}

/// What the handlers of all requests share.
pub struct Mirror {
    pub engine: Engine,
    pub files: Files,
    pub inodes: Arc<Inodes>,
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
            measured: Measured::default(),
            workers,
            read_preparers: Workers::new(),
            watchdog: Watchdog::start(Box::new(move || cutoff(&watched)))?,
            writeback_cache: engine.options().writeback_cache,
            mounter: geteuid().as_raw(),
            engine,
        })
    }

    pub fn may_administer(&self, uid: u32) -> bool {
        uid == 0 || uid == self.mounter
    }
}

/// The latest start of a request that the origin's silence has now made overdue.
fn cutoff(engine: &Engine) -> Option<Instant> {
    let timeout = engine.options().origin_timeout.max(LEAST_TIMEOUT);
    let ago = |age| Instant::now().checked_sub(age);
    let silent =
        ago(timeout.min(CACHE_DISK_GRACE)).filter(|_| engine.origin_silent_for() >= timeout);
    // A fresh mount ends the silence, but not the calls on the hung mount that it replaced.
    silent.max(engine.stranded_before())
}

/// The filesystem as fuser sees it.
pub struct Adapter(pub Arc<Mirror>);

impl Adapter {
    /// Answers `reply` with what `call` returns.
    pub fn run<R: Reply, T: Outcome<R>>(
        &self,
        request: &Request,
        reply: R,
        call: impl Fn(&Mirror, &Caller) -> Result<T> + Send + 'static,
    ) {
        self.run_on(request, reply, &(), move |mirror, caller, ()| call(mirror, caller));
    }

    /// The same, for a call that needs a name or data from the request.
    pub fn run_on<A: ToOwned<Owned: Send + 'static> + ?Sized, R: Reply, T: Outcome<R>>(
        &self,
        request: &Request,
        reply: R,
        argument: &A,
        call: impl Fn(&Mirror, &Caller, &A) -> Result<T> + Send + 'static,
    ) {
        self.run_with(&self.0.workers, request, reply, argument, call);
    }

    pub fn run_with<A: ToOwned<Owned: Send + 'static> + ?Sized, R: Reply, T: Outcome<R>>(
        &self,
        workers: &Workers,
        request: &Request,
        reply: R,
        argument: &A,
        call: impl Fn(&Mirror, &Caller, &A) -> Result<T> + Send + 'static,
    ) {
        survive(|| match call(&self.0, &caller_of(request).nonblocking(), argument) {
            Ok(outcome) => outcome.send(&self.0, reply),
            Err(Failure::Errno(errno)) => reply.fail(errno),
            Err(Failure::WouldBlock) => {
                let argument = argument.to_owned();
                self.run_on_worker(workers, request, reply, move |mirror, caller| {
                    call(mirror, caller, argument.borrow())
                });
            }
        });
    }

    pub fn run_on_worker<R: Reply, T: Outcome<R>>(
        &self,
        workers: &Workers,
        request: &Request,
        reply: R,
        call: impl FnOnce(&Mirror, &Caller) -> Result<T> + Send + 'static,
    ) {
        let (mirror, caller) = (Arc::clone(&self.0), caller_of(request));
        let ticket = mirror.watchdog.watch(caller.clone(), reply);
        workers.spawn(move || {
            if ticket.is_answered() {
                return;
            }
            match (call(&mirror, &caller), ticket.redeem()) {
                (Ok(outcome), Some(reply)) => outcome.send(&mirror, reply),
                (Ok(outcome), None) => outcome.give_back(&mirror),
                (Err(Failure::Errno(errno)), Some(reply)) => reply.fail(errno),
                (Err(Failure::WouldBlock), Some(reply)) => reply.fail(Errno::EIO),
                (Err(_), None) => {}
            }
        });
    }
}

/// Keeps a panic from ending the thread. A reply that is dropped on the way answers EIO.
pub fn survive(handler: impl FnOnce()) {
    let _ = catch_unwind(AssertUnwindSafe(handler));
}

/// A request lacks ids only on an idmapped mount, which the handshake does not allow.
const NOBODY: u32 = 65534;

pub fn uid_of(request: &Request) -> u32 {
    request.uid().unwrap_or(NOBODY)
}

fn caller_of(request: &Request) -> Caller {
    Caller::new(uid_of(request), request.gid().unwrap_or(NOBODY), request.pid())
}
