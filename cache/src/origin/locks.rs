//! Turns at the origin: the only locks that are held across origin I/O.
//!
//! A hit takes none. All gates of one request are granted together and in order of arrival,
//! so requests neither deadlock nor starve. Requests nest only in the order `Node`, `Opening`,
//! `Path`, with the last two never mixed with others. An operation whose caller has timed out
//! keeps its gates until it really ends, which is what stops a later change from overtaking it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::calls::Origin;
use crate::types::{Caller, Error, LockKey, LockMode, LockSet, Result};

struct Request {
    ticket: u64,
    locks: LockSet,
    arrived: Instant,
}

impl Request {
    fn excludes(&self, locks: &[(LockKey, LockMode)]) -> bool {
        self.locks.iter().any(|&(gate, usage)| {
            locks.iter().any(|&(other, also)| {
                gate == other && (usage, also) != (LockMode::Shared, LockMode::Shared)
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

/// Holds gates until it is dropped.
pub struct LockGuard<'a> {
    gates: &'a Locks,
    ticket: u64,
}

impl Locks {
    pub fn enter(
        &self,
        origin: &Origin,
        caller: &Caller,
        locks: &[(LockKey, LockMode)],
    ) -> Result<LockGuard<'_>> {
        caller.may_wait()?;
        let ticket = self.tickets.fetch_add(1, Ordering::Relaxed);
        let turn = LockGuard { gates: self, ticket };
        let mut line = self.line.lock();
        line.push(Request { ticket, locks: locks.into(), arrived: Instant::now() });
        loop {
            let mut earlier = line.iter().take_while(|request| request.ticket != ticket);
            let Some(ahead) = earlier.find(|request| request.excludes(locks)) else { break };
            let stranded = origin.stranded_before().is_some_and(|moment| ahead.arrived < moment);
            if stranded || origin.is_offline() {
                return Err(Error::Offline);
            }
            caller.may_wait()?;
            self.moved.wait_for(&mut line, Duration::from_millis(200));
        }
        caller.may_wait()?;
        Ok(turn)
    }
}

impl Drop for LockGuard<'_> {
    fn drop(&mut self) {
        self.gates.line.lock().retain(|request| request.ticket != self.ticket);
        self.gates.moved.notify_all();
    }
}
