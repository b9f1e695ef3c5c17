//! Answers the requests that a silent origin keeps waiting.
//!
//! A request's reply lies in its ticket. The worker and the watchdog race to take it, and only the
//! winner answers. The watchdog's thread sleeps while nothing is pending.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use fcache_cache::Caller;
use fuser::Errno;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::failure::Reply;

const TICK: Duration = Duration::from_millis(100);

/// Says when a caller's request must have begun to be given up on now, if it is to be.
pub type Cutoff = Box<dyn Fn(&Caller) -> Option<Instant> + Send>;

pub struct Watchdog(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    wake: Condvar,
}

#[derive(Default)]
struct State {
    /// By ticket number, so the oldest is first.
    pending: BTreeMap<u64, Pending>,
    tickets: u64,
    asleep: bool,
    closed: bool,
}

struct Pending {
    since: Instant,
    caller: Caller,
    give_up: Box<dyn FnOnce() + Send>,
}

/// The right to answer a request. Dropping it unused answers EIO.
pub struct Ticket<R: Reply> {
    number: u64,
    reply: Arc<Mutex<Option<R>>>,
    shared: Arc<Shared>,
}

impl Watchdog {
    pub fn start(cutoff: Cutoff) -> io::Result<Self> {
        let shared = Arc::<Shared>::default();
        let watched = Arc::clone(&shared);
        thread::Builder::new()
            .name("fuse-watchdog".into())
            .spawn(move || watched.patrol(&cutoff))?;
        Ok(Self(shared))
    }

    pub fn watch<R: Reply>(&self, caller: Caller, reply: R) -> Ticket<R> {
        let reply = Arc::new(Mutex::new(Some(reply)));
        let (contested, abandoned) = (Arc::clone(&reply), caller.clone());
        let give_up = Box::new(move || {
            let Some(reply) = contested.lock().take() else {
                return;
            };
            // Before the answer, so that no change starts once the caller knows of the failure.
            abandoned.abandon();
            reply.fail(Errno::EIO);
        });
        let mut state = self.0.state.lock();
        state.tickets += 1;
        let number = state.tickets;
        state.pending.insert(number, Pending { since: Instant::now(), caller, give_up });
        if state.asleep {
            self.0.wake.notify_one();
        }
        Ticket { number, reply, shared: Arc::clone(&self.0) }
    }

    pub fn give_up_on_all(&self) {
        self.0.give_up(|_| true);
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        self.0.state.lock().closed = true;
        self.0.wake.notify_one();
    }
}

impl Shared {
    fn patrol(&self, cutoff: &Cutoff) {
        let mut state = self.state.lock();
        while !state.closed {
            if state.pending.is_empty() {
                state.asleep = true;
                self.wake.wait(&mut state);
                state.asleep = false;
            }
            self.wake.wait_while_for(&mut state, |state| !state.closed, TICK);
            let is_overdue = |pending: &Pending| {
                cutoff(&pending.caller).is_some_and(|cutoff| pending.since <= cutoff)
            };
            MutexGuard::unlocked(&mut state, || self.give_up(is_overdue));
        }
    }

    fn give_up(&self, is_overdue: impl Fn(&Pending) -> bool) {
        let overdue: Vec<_> =
            self.state.lock().pending.extract_if(.., |_, pending| is_overdue(pending)).collect();
        if !overdue.is_empty() {
            tracing::warn!("failing {} requests that wait for a silent origin", overdue.len());
        }
        overdue.into_iter().for_each(|(_, pending)| (pending.give_up)());
    }
}

impl<R: Reply> Ticket<R> {
    pub fn is_answered(&self) -> bool {
        self.reply.lock().is_none()
    }

    /// The reply, unless the watchdog has used it.
    pub fn redeem(self) -> Option<R> {
        self.reply.lock().take()
    }
}

impl<R: Reply> Drop for Ticket<R> {
    fn drop(&mut self) {
        self.shared.state.lock().pending.remove(&self.number);
        if let Some(reply) = self.reply.lock().take() {
            reply.fail(Errno::EIO);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{Sender, channel};

    use super::*;

    const PATIENCE: Duration = Duration::from_secs(20);

    impl Reply for Sender<i32> {
        fn fail(self, errno: Errno) {
            self.send(errno.code()).unwrap();
        }
    }

    #[test]
    fn an_overdue_request_is_answered_once() {
        let watchdog = Watchdog::start(Box::new(|_| Some(Instant::now()))).unwrap();
        let (reply, answers) = channel();
        let ticket = watchdog.watch(Caller::daemon(), reply);
        assert_eq!(answers.recv_timeout(PATIENCE), Ok(libc::EIO));
        assert!(ticket.redeem().is_none());
        assert!(answers.try_recv().is_err());
    }

    #[test]
    fn a_ticket_lost_in_a_panic_answers_by_itself() {
        let watchdog = Watchdog::start(Box::new(|_| None)).unwrap();
        let (reply, answers) = channel();
        drop(watchdog.watch(Caller::daemon(), reply));
        assert_eq!(answers.try_recv(), Ok(libc::EIO));
        assert!(watchdog.0.state.lock().pending.is_empty());
    }
}
