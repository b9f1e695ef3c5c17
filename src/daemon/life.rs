//! Where a daemon is between mounting and exiting. The main thread moves it
//! forward; the session, signals and commands tell it why, and watch.

use std::time::Duration;

use anyhow::{Result, anyhow};
use parking_lot::{Condvar, Mutex};

use crate::control::Progress;
use crate::output;

const WATCH_INTERVAL: Duration = Duration::from_millis(100);

/// How long the exit waits for watchers to pass on the outcome.
const FAREWELL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Life {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    phase: Phase,
    /// Stop now, without a drain.
    stops_now: bool,
    /// Stop, with a drain.
    unmounts: bool,
    watchers: usize,
    /// Those of the watchers that want no drain.
    keeping_dirty: usize,
}

impl State {
    fn is_serving(&self) -> bool {
        self.phase == Phase::Mounted && !self.stops_now && !self.unmounts
    }
}

#[derive(Default, Clone, PartialEq)]
enum Phase {
    #[default]
    Mounted,
    Unmounted(Progress),
    Stopped(Result<Option<String>, String>),
}

const NOTHING_PENDING: Progress = Progress::Draining { bytes: 0, operations: 0 };

impl Life {
    /// The kernel has let go of the mount.
    pub fn session_ended(&self) {
        self.change(|state| {
            if state.phase == Phase::Mounted {
                state.phase = Phase::Unmounted(NOTHING_PENDING);
            }
        });
    }

    /// Asks the daemon to stop at once and keep its dirty data.
    pub fn stop_now(&self) {
        self.change(|state| state.stops_now = true);
    }

    /// Asks the daemon to detach the mount, drain and stop.
    pub fn unmount(&self) {
        self.change(|state| state.unmounts = true);
    }

    /// Waits for a reason to stop. True if the mount is still there.
    pub fn await_end_of_service(&self) -> bool {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.is_serving());
        state.phase == Phase::Mounted
    }

    /// Whether the daemon means to go on serving, after giving it `grace` to
    /// notice that it should not.
    pub fn is_serving(&self, grace: Duration) -> bool {
        let mut state = self.state.lock();
        self.changed.wait_while_for(&mut state, |state| state.is_serving(), grace);
        state.is_serving()
    }

    pub fn should_drain(&self) -> bool {
        let state = self.state.lock();
        !state.stops_now && state.keeping_dirty == 0
    }

    /// Publishes how far the last drain is.
    pub fn draining(&self, progress: Progress) {
        self.change(|state| state.phase = Phase::Unmounted(progress));
    }

    /// Publishes the outcome, and lets watchers pass it on.
    pub fn stopped(&self, outcome: &Result<Option<String>>) {
        let outcome = outcome.as_ref().cloned().map_err(output::describe);
        self.change(|state| state.phase = Phase::Stopped(outcome));
        self.changed.wait_while_for(&mut self.state.lock(), |state| state.watchers > 0, FAREWELL);
    }

    /// Starts to watch the daemon stop. With `keep_dirty`, an unmount that
    /// happens during the watch is followed by no drain.
    pub fn watch(&self, keep_dirty: bool) -> Watch<'_> {
        self.change(|state| {
            state.watchers += 1;
            state.keeping_dirty += usize::from(keep_dirty);
        });
        Watch { life: self, keep_dirty }
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.changed.notify_all();
    }
}

/// Delays the daemon's exit, briefly, until it is dropped.
pub struct Watch<'a> {
    life: &'a Life,
    keep_dirty: bool,
}

impl Watch<'_> {
    /// Reports until the daemon has stopped or `report` says false. Gives the
    /// daemon's warning about unwritten data, if it has one.
    pub fn until_stopped(
        &self,
        mut report: impl FnMut(Progress) -> bool,
    ) -> Result<Option<String>> {
        loop {
            let phase = self.life.state.lock().phase.clone();
            let progress = match &phase {
                Phase::Mounted => Progress::Mounted,
                Phase::Unmounted(progress) => *progress,
                Phase::Stopped(outcome) => return outcome.clone().map_err(|text| anyhow!(text)),
            };
            if !report(progress) {
                return Ok(None);
            }
            let mut state = self.life.state.lock();
            self.life.changed.wait_while_for(
                &mut state,
                |state| state.phase == phase,
                WATCH_INTERVAL,
            );
        }
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.life.change(|state| {
            state.watchers -= 1;
            state.keeping_dirty -= usize::from(self.keep_dirty);
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keep_dirty_lapses_when_its_unmount_is_given_up() {
        let life = Life::default();
        let watch = life.watch(true);
        assert!(!life.should_drain());
        drop(watch);
        life.session_ended();
        assert!(!life.await_end_of_service());
        assert!(life.should_drain());
    }

    #[test]
    fn a_signal_ends_service_with_the_mount_in_place_and_no_drain() {
        let life = Life::default();
        life.stop_now();
        assert!(life.await_end_of_service());
        assert!(!life.should_drain());
    }
}
