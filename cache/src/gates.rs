//! Turns at the origin: the only locks that are held across origin I/O.
//!
//! A hit takes none. All gates of one request are granted together and in order of arrival,
//! so requests neither deadlock nor starve. Requests nest only in the order `Node`, `Opening`,
//! `Path`, with the last two never mixed with others. An operation whose caller has timed out
//! keeps its gates until it really ends, which is what stops a later change from overtaking it.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use smallvec::SmallVec;

use crate::caller::Caller;
use crate::error::{Error, Result};
use crate::origin::Origin;
use crate::tree::NodeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Gate {
    /// Shared to fetch or write back, sole to change the node on the origin.
    Node(NodeId),
    /// A name in a directory, by its hash.
    Name(NodeId, u64),
    /// Opening one node's descriptor for reading.
    Opening(NodeId),
    /// Write-back of one node. A change of name shares its directory's, or a slow pass would
    /// leave the origin with older times and the cache with an older link count.
    Sending(NodeId),
    /// Shared while a path through a directory is in use, sole while the directory moves.
    Path(NodeId),
    /// Orders operations in the backlog; no turn is ever taken at it.
    Order,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    Shared,
    Sole,
}

pub type Claims = SmallVec<[(Gate, Use); 4]>;

struct Request {
    ticket: u64,
    claims: Claims,
    arrived: Instant,
}

impl Request {
    fn excludes(&self, claims: &[(Gate, Use)]) -> bool {
        self.claims.iter().any(|&(gate, usage)| {
            claims
                .iter()
                .any(|&(other, also)| gate == other && (usage, also) != (Use::Shared, Use::Shared))
        })
    }
}

#[derive(Default)]
pub struct Gates {
    line: Mutex<Vec<Request>>,
    tickets: AtomicU64,
    moved: Condvar,
}

/// Holds gates until it is dropped.
pub struct Turn<'a> {
    gates: &'a Gates,
    ticket: u64,
}

impl Gates {
    pub fn enter(
        &self,
        origin: &Origin,
        caller: &Caller,
        claims: &[(Gate, Use)],
    ) -> Result<Turn<'_>> {
        caller.may_wait()?;
        let ticket = self.tickets.fetch_add(1, Ordering::Relaxed);
        let turn = Turn { gates: self, ticket };
        let mut line = self.line.lock();
        line.push(Request { ticket, claims: claims.into(), arrived: Instant::now() });
        loop {
            let mut earlier = line.iter().take_while(|request| request.ticket != ticket);
            let Some(ahead) = earlier.find(|request| request.excludes(claims)) else { break };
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

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.gates.line.lock().retain(|request| request.ticket != self.ticket);
        self.gates.moved.notify_all();
    }
}
