//! How a request is run: at once on the thread that read it, and again on a worker if it would
//! block.
//!
//! The first try borrows from the request's buffer. Only a request that moves to a worker is
//! copied.

use std::borrow::Borrow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use fcache_cache::Caller;
use fuser::{Errno, Request};

use super::failure::{Failure, Reply, Result};
use super::mirror::Mirror;
use super::replies::Outcome;
use super::waits::Wait;
use super::workers::Workers;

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
        self.run_with((&self.0.workers, Wait::Other), request, reply, argument, call);
    }

    pub fn run_with<A: ToOwned<Owned: Send + 'static> + ?Sized, R: Reply, T: Outcome<R>>(
        &self,
        workers: (&Workers, Wait),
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
        (workers, wait): (&Workers, Wait),
        request: &Request,
        reply: R,
        call: impl FnOnce(&Mirror, &Caller) -> Result<T> + Send + 'static,
    ) {
        let (mirror, caller) = (Arc::clone(&self.0), caller_of(request));
        let ticket = mirror.watchdog.watch(request.request_id().0, caller.clone(), wait, reply);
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
