//! Answers the requests that are to wait no longer.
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
use super::waits::{Wait, Waiting};

const TICK: Duration = Duration::from_millis(100);

/// Gives the error to answer a request with now, if any.
pub type Verdict = dyn Fn(&Waiting) -> Option<Errno> + Send;

pub struct Watchdog(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    wake: Condvar,
}

#[derive(Default)]
struct State {
    /// By the request's number.
    pending: BTreeMap<u64, Arc<dyn Pending>>,
    asleep: bool,
    closed: bool,
}

/// A request, whatever the type of its reply.
trait Pending: Send + Sync {
    fn interrupt(&self);
    fn judge(&self, verdict: &Verdict);
}

/// `None` once it is answered.
type Slot<R> = Mutex<Option<(Waiting, R)>>;

impl<R: Reply> Pending for Slot<R> {
    fn interrupt(&self) {
        self.lock().iter_mut().for_each(|(waiting, _)| waiting.is_interrupted = true);
    }

    fn judge(&self, verdict: &Verdict) {
        // Under the lock, so that a worker which the verdict has stopped cannot answer first.
        let mut slot = self.lock();
        let errno = slot.as_ref().and_then(|(waiting, _)| verdict(waiting));
        if let Some((errno, (_, reply))) = errno.and_then(|errno| Some((errno, slot.take()?))) {
            reply.fail(errno);
        }
    }
}

/// The right to answer a request. Dropping it unused answers EIO.
pub struct Ticket<R: Reply> {
    number: u64,
    slot: Arc<Slot<R>>,
    shared: Arc<Shared>,
}

impl Watchdog {
    pub fn start(verdict: Box<Verdict>) -> io::Result<Self> {
        let shared = Arc::<Shared>::default();
        let watched = Arc::clone(&shared);
        thread::Builder::new()
            .name("fuse-watchdog".into())
            .spawn(move || watched.patrol(&*verdict))?;
        Ok(Self(shared))
    }

    pub fn watch<R: Reply>(&self, number: u64, caller: Caller, wait: Wait, reply: R) -> Ticket<R> {
        let waiting = Waiting { since: Instant::now(), caller, wait, is_interrupted: false };
        let slot = Arc::new(Mutex::new(Some((waiting, reply))));
        let mut state = self.0.state.lock();
        state.pending.insert(number, slot.clone());
        if state.asleep {
            self.0.wake.notify_one();
        }
        Ticket { number, slot, shared: Arc::clone(&self.0) }
    }

    /// Notes the kernel's report of a signal. False if that request is not waiting.
    pub fn interrupt(&self, number: u64) -> bool {
        let pending = self.0.state.lock().pending.get(&number).cloned();
        pending.map(|pending| pending.interrupt()).is_some()
    }

    pub fn give_up_on_all(&self) {
        self.0.judge_all(&|waiting| {
            waiting.caller.abandon();
            Some(Errno::EIO)
        });
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        self.0.state.lock().closed = true;
        self.0.wake.notify_one();
    }
}

impl Shared {
    fn patrol(&self, verdict: &Verdict) {
        let mut state = self.state.lock();
        while !state.closed {
            if state.pending.is_empty() {
                state.asleep = true;
                self.wake.wait(&mut state);
                state.asleep = false;
            }
            self.wake.wait_while_for(&mut state, |state| !state.closed, TICK);
            MutexGuard::unlocked(&mut state, || self.judge_all(verdict));
        }
    }

    fn judge_all(&self, verdict: &Verdict) {
        let all: Vec<_> = self.state.lock().pending.values().cloned().collect();
        all.iter().for_each(|pending| pending.judge(verdict));
    }
}

impl<R: Reply> Ticket<R> {
    pub fn is_answered(&self) -> bool {
        self.slot.lock().is_none()
    }

    /// The reply, unless the watchdog has used it.
    pub fn redeem(self) -> Option<R> {
        self.slot.lock().take().map(|(_, reply)| reply)
    }
}

impl<R: Reply> Drop for Ticket<R> {
    fn drop(&mut self) {
        self.shared.state.lock().pending.remove(&self.number);
        self.slot.judge(&|_| Some(Errno::EIO));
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
        let watchdog = Watchdog::start(Box::new(|_| Some(Errno::EIO))).unwrap();
        let (reply, answers) = channel();
        let ticket = watchdog.watch(1, Caller::daemon(), Wait::Other, reply);
        assert_eq!(answers.recv_timeout(PATIENCE), Ok(libc::EIO));
        assert!(ticket.redeem().is_none());
        assert!(answers.try_recv().is_err());
    }

    #[test]
    fn a_ticket_lost_in_a_panic_answers_by_itself() {
        let watchdog = Watchdog::start(Box::new(|_| None)).unwrap();
        let (reply, answers) = channel();
        drop(watchdog.watch(1, Caller::daemon(), Wait::Other, reply));
        assert_eq!(answers.try_recv(), Ok(libc::EIO));
        assert!(watchdog.0.state.lock().pending.is_empty());
    }
}
