//! The only locks that are held across origin I/O.
//!
//! A hit takes none. All locks of one request are granted together and in order of arrival, so
//! requests neither deadlock nor starve. Requests nest only in the order `Locking`, `Logging`,
//! `Node`, `Opening`, `Path`, with the last two never mixed with others. An operation whose caller has
//! timed out keeps its locks until it really ends, which stops a later change from overtaking it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use crate::types::{Caller, Error, LockKey, LockMode, LockSet, Result};

struct Request {
    ticket: u64,
    locks: LockSet,
    arrived: Instant,
}

impl Request {
    fn excludes(&self, locks: &[(LockKey, LockMode)]) -> bool {
        self.locks.iter().any(|&(key, usage)| {
            locks.iter().any(|&(other, also)| {
                key == other && (usage, also) != (LockMode::Shared, LockMode::Shared)
            })
        })
    }
}

#[derive(Default)]
pub struct Locks {
    line: Mutex<Vec<Request>>,
    tickets: AtomicU64,
    moved: Condvar,
}

/// Holds locks until it is dropped.
pub struct LockGuard<'a> {
    table: &'a Locks,
    ticket: u64,
}

impl Locks {
    /// `is_hopeless` says whether a request that arrived then may never end.
    pub fn acquire(
        &self,
        is_hopeless: impl Fn(Instant) -> bool,
        caller: &Caller,
        locks: &[(LockKey, LockMode)],
    ) -> Result<LockGuard<'_>> {
        caller.may_wait()?;
        let ticket = self.tickets.fetch_add(1, Ordering::Relaxed);
        let guard = LockGuard { table: self, ticket };
        let mut line = self.line.lock();
        line.push(Request { ticket, locks: locks.into(), arrived: Instant::now() });
        loop {
            let mut earlier = line.iter().take_while(|request| request.ticket != ticket);
            let Some(ahead) = earlier.find(|request| request.excludes(locks)) else { break };
            if is_hopeless(ahead.arrived) {
                return Err(Error::Offline);
            }
            caller.may_wait()?;
            self.moved.wait_for(&mut line, Duration::from_millis(200));
        }
        caller.may_wait()?;
        Ok(guard)
    }

    /// Takes the locks if nobody holds or awaits one that excludes them.
    pub fn try_acquire(&self, locks: &[(LockKey, LockMode)]) -> Option<LockGuard<'_>> {
        let mut line = self.line.lock();
        if line.iter().any(|request| request.excludes(locks)) {
            return None;
        }
        let ticket = self.tickets.fetch_add(1, Ordering::Relaxed);
        line.push(Request { ticket, locks: locks.into(), arrived: Instant::now() });
        Some(LockGuard { table: self, ticket })
    }
}

impl Drop for LockGuard<'_> {
    fn drop(&mut self) {
        self.table.line.lock().retain(|request| request.ticket != self.ticket);
        self.table.moved.notify_all();
    }
}
