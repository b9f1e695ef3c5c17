//! When a request stops waiting for the origin: after a silence, or for a signal.

use std::time::{Duration, Instant};

use fcache_cache::{Caller, Engine};
use fuser::Errno;

use super::signals::{self, Signalled};

/// A request younger than this may be waiting for the cache's disk rather than for the origin.
const CACHE_DISK_GRACE: Duration = Duration::from_secs(5);
/// Even a healthy origin is silent while a probe is on its way.
const LEAST_SILENCE: Duration = Duration::from_millis(200);
/// A signal leaves a younger request to finish.
const SIGNAL_GRACE: Duration = Duration::from_millis(400);

/// What a request waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    Other,
    /// If these are for a mapping, an error is a `SIGBUS`.
    Pages,
    /// Any signal ends this, and the kernel takes it up again if the program wants that.
    Lock,
}

pub struct Waiting {
    pub since: Instant,
    pub caller: Caller,
    pub wait: Wait,
    /// The kernel has reported a signal.
    pub is_interrupted: bool,
}

/// The error to answer a request with now, if any. `EINTR` is given only if nothing has changed or
/// will. After `EIO`, a change may still happen.
pub fn verdict(engine: &Engine, waiting: &Waiting) -> Option<Errno> {
    let Waiting { since, caller, wait, is_interrupted } = waiting;
    let (silent_for, stranded_before) = engine.outage_of(caller);
    let (age, timeout) = (since.elapsed(), engine.options().origin_timeout.max(LEAST_SILENCE));
    // A fresh mount ends the silence, but not the calls on the hung mount that it replaced.
    let is_stranded = stranded_before.is_some_and(|moment| *since <= moment);
    if is_stranded || (silent_for >= timeout && age >= timeout.min(CACHE_DISK_GRACE)) {
        tracing::warn!("failing a request that waits for a silent origin");
        caller.abandon();
        return Some(Errno::EIO);
    }
    if age < SIGNAL_GRACE {
        return None;
    }
    let signalled = match signals::of_thread(caller.pid()) {
        Some(Signalled::No) if *is_interrupted && *wait == Wait::Lock => Signalled::Caught,
        None if *is_interrupted => Signalled::Caught,
        None | Some(Signalled::No) => return None,
        Some(signalled) => signalled,
    };
    // An origin that answers is about to end the wait better than an error could.
    let is_urgent = signalled == Signalled::Fatally || silent_for >= LEAST_SILENCE;
    if (is_urgent || *wait != Wait::Pages) && caller.withdraw() {
        return Some(Errno::EINTR);
    }
    is_urgent.then(|| caller.leave()).map(|()| Errno::EIO)
}
