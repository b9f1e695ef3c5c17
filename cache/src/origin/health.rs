//! Whether the origin is there. Only a probe decides; a slow or failed call merely asks for one.
//!
//! The monitor thread never touches the origin, so it cannot hang. It sleeps while no call is in
//! flight and all is well. A call costs it two atomic additions.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};
use std::{io, thread};

use parking_lot::{Condvar, Mutex};

use super::mounts::Route;
use super::root::Root;
use crate::threads::Pool;

/// A call counts as slow once it is between one and two ticks old.
const TICK: Duration = Duration::from_millis(160);
/// How long a failed call waits to learn whether the origin is gone.
const VERDICT_WAIT: Duration = Duration::from_secs(2);
/// More probes would only hang beside these. The rest are kept for mounts yet to appear.
const PROBES_PER_ROUTE: usize = 2;
const MOST_PROBES: usize = 64;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const NOT_SILENT: u64 = u64::MAX;

/// Asks the origin's server, and says whether it is there. May block for ever.
type Ask = Box<dyn Fn() -> bool + Send + Sync>;

/// Watches the origin until it is dropped.
pub struct Health {
    shared: Arc<Shared>,
}

struct Shared {
    root: Arc<Root>,
    ask: Ask,
    /// The time that the daemon has been running, and when that was last counted. A machine or a
    /// process that was paused has not been waiting for an answer meanwhile.
    clock: Mutex<(Duration, Instant)>,
    timeout_ms: AtomicU64,
    /// When the oldest probe since the latest answer set out, by `clock`.
    silent_since_ms: AtomicU64,
    gone: AtomicBool,
    /// Calls in flight. New ones join `calls[young]`; the other count only falls.
    calls: [AtomicUsize; 2],
    young: AtomicUsize,
    asleep: AtomicBool,
    state: Mutex<State>,
    wake: Condvar,
    answered: Condvar,
}

#[derive(Default)]
struct State {
    unanswered: Vec<Probe>,
    /// The numbers of the latest probe sent, and of the latest whose answer counted.
    sent: u64,
    believed: u64,
    /// The number of the latest probe that a failed call waits for.
    awaited: u64,
    wanted: bool,
    closed: bool,
}

struct Probe {
    number: u64,
    route: Route,
    sent: Duration,
    mounts_seen: u64,
    /// When a later probe found that the mount which this one waits for has been taken away.
    replaced: Option<Instant>,
}

/// A call in flight.
pub struct InFlight<'a>(&'a AtomicUsize);

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Health {
    pub fn watch(root: Arc<Root>, ask: Ask) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            root,
            ask,
            clock: Mutex::new((Duration::ZERO, Instant::now())),
            timeout_ms: AtomicU64::new(millis(DEFAULT_TIMEOUT)),
            silent_since_ms: AtomicU64::new(NOT_SILENT),
            gone: AtomicBool::new(false),
            calls: Default::default(),
            young: AtomicUsize::new(0),
            asleep: AtomicBool::new(false),
            state: Mutex::default(),
            wake: Condvar::new(),
            answered: Condvar::new(),
        });
        let monitored = Arc::clone(&shared);
        thread::Builder::new().name("origin-monitor".into()).spawn(move || monitored.monitor())?;
        Ok(Self { shared })
    }

    pub fn set_timeout(&self, timeout: Duration) {
        // With less, every probe would be an outage.
        self.shared.timeout_ms.store(millis(timeout.max(TICK)), SeqCst);
    }

    pub fn timeout(&self) -> Duration {
        self.shared.timeout()
    }

    pub fn has_calls(&self) -> bool {
        self.shared.calls.iter().any(|calls| calls.load(SeqCst) > 0)
    }

    pub fn silent_for(&self) -> Duration {
        self.shared.silent_for()
    }

    pub fn is_offline(&self) -> bool {
        self.shared.is_offline()
    }

    pub fn stranded_before(&self) -> Option<Instant> {
        let timeout = self.shared.timeout();
        let state = self.shared.state.lock();
        let hung = state
            .unanswered
            .iter()
            .filter(|probe| self.shared.now().saturating_sub(probe.sent) >= timeout);
        hung.filter_map(|probe| probe.replaced).max()
    }

    pub fn begin_call(&self) -> InFlight<'_> {
        let shared = &*self.shared;
        let calls = &shared.calls[shared.young.load(SeqCst)];
        calls.fetch_add(1, SeqCst);
        if shared.asleep.load(SeqCst) && shared.asleep.swap(false, SeqCst) {
            let _state = shared.state.lock();
            shared.wake.notify_one();
        }
        InFlight(calls)
    }

    /// Sends a probe and waits a little for it. False if the origin is gone or does not answer.
    pub fn confirm(&self) -> bool {
        let shared = &*self.shared;
        let mut state = shared.state.lock();
        let earlier = state.sent;
        state.awaited = earlier + 1;
        state.wanted = true;
        shared.wake.notify_one();
        let patience = VERDICT_WAIT.min(shared.timeout());
        shared.answered.wait_while_for(&mut state, |state| state.believed <= earlier, patience);
        state.believed > earlier && !shared.gone.load(SeqCst)
    }

    /// Has it count as offline, with no wait for the timeout, unless a probe is answered soon.
    pub fn doubt(&self) {
        self.confirm();
        let state = self.shared.state.lock();
        self.shared.gone.fetch_or(state.believed == 0, SeqCst);
    }

    #[cfg(test)]
    pub fn is_asleep(&self) -> bool {
        self.shared.asleep.load(SeqCst)
    }
}

impl Drop for Health {
    fn drop(&mut self) {
        self.shared.state.lock().closed = true;
        self.shared.wake.notify_one();
    }
}

impl Shared {
    fn now(&self) -> Duration {
        let (counted, at) = *self.clock.lock();
        counted + at.elapsed().min(2 * TICK)
    }

    fn timeout(&self) -> Duration {
        Duration::from_millis(self.timeout_ms.load(SeqCst))
    }

    fn silent_for(&self) -> Duration {
        match self.silent_since_ms.load(SeqCst) {
            NOT_SILENT => Duration::ZERO,
            since => self.now().saturating_sub(Duration::from_millis(since)),
        }
    }

    fn is_offline(&self) -> bool {
        self.gone.load(SeqCst) || self.silent_for() >= self.timeout()
    }

    fn is_in_doubt(&self) -> bool {
        self.gone.load(SeqCst) || self.silent_since_ms.load(SeqCst) != NOT_SILENT
    }

    fn monitor(self: Arc<Self>) {
        let probes = Pool::new("origin-probe", MOST_PROBES);
        let mut next_tick = Instant::now() + TICK;
        loop {
            let mut state = self.state.lock();
            self.wake.wait_while_until(
                &mut state,
                |state| !state.wanted && !state.closed,
                next_tick,
            );
            if state.closed {
                return;
            }
            let now = self.now();
            *self.clock.lock() = (now, Instant::now());
            if state.wanted || self.is_in_doubt() || self.has_slow_call() {
                drop(state);
                self.send_probe(&probes);
            } else {
                // Announced before the look, so that a call which the look misses sees it.
                self.asleep.store(true, SeqCst);
                if self.calls.iter().all(|calls| calls.load(SeqCst) == 0) {
                    self.wake.wait(&mut state);
                }
                self.asleep.store(false, SeqCst);
            }
            next_tick = Instant::now() + TICK;
        }
    }

    /// Whether a call from before the last tick is still in flight. If none is, the young grow old.
    fn has_slow_call(&self) -> bool {
        let old = 1 - self.young.load(SeqCst);
        let slow = self.calls[old].load(SeqCst) > 0;
        if !slow {
            self.young.store(old, SeqCst);
        }
        slow
    }

    fn send_probe(self: &Arc<Self>, probes: &Pool) {
        let route = self.root.route();
        let mut state = self.state.lock();
        let on_route = state.unanswered.iter().filter(|probe| probe.route == route).count();
        let full = on_route >= PROBES_PER_ROUTE || state.unanswered.len() >= MOST_PROBES;
        state.wanted = false;
        if full {
            return;
        }
        state.sent += 1;
        let number = state.sent;
        let mounts_seen = self.root.mounts_seen();
        state.unanswered.push(Probe {
            number,
            route,
            sent: self.now(),
            mounts_seen,
            replaced: None,
        });
        self.silent_since_ms.fetch_min(millis(self.now()), SeqCst);
        drop(state);
        let shared = Arc::clone(self);
        probes.spawn(move || shared.note_answer(number, (shared.ask)()));
    }

    fn note_answer(&self, number: u64, present: bool) {
        let mut state = self.state.lock();
        state.unanswered.retain(|probe| probe.number != number);
        // A caller whose probe found no room is still waiting for one.
        if state.awaited > state.sent {
            state.wanted = true;
            self.wake.notify_one();
        }
        if number < state.believed {
            return;
        }
        state.believed = number;
        match (self.is_offline(), present) {
            (true, true) => {
                self.root.note_return();
                tracing::info!("the origin is back: {}", self.root.path().display());
            }
            (_, false) if !self.gone.load(SeqCst) => {
                tracing::warn!("the origin is offline: {} is gone", self.root.filesystem().name);
            }
            _ => {}
        }
        let mounts_seen = self.root.mounts_seen();
        let mut silent_since_ms = NOT_SILENT;
        for probe in &mut state.unanswered {
            if probe.number > number {
                silent_since_ms = silent_since_ms.min(millis(probe.sent));
            } else if !present || probe.mounts_seen < mounts_seen {
                probe.replaced.get_or_insert_with(Instant::now);
            }
        }
        self.gone.store(!present, SeqCst);
        self.silent_since_ms.store(silent_since_ms, SeqCst);
        self.answered.notify_all();
    }
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
