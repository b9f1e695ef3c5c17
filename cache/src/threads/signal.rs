//! Two small ways for threads to wait on each other.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::types::Result;

/// Wakes a background thread. A ring while it is busy is kept for its next wait.
#[derive(Default)]
pub struct Bell {
    rung: Mutex<bool>,
    heard: Condvar,
}

impl Bell {
    pub fn ring(&self) {
        *self.rung.lock() = true;
        self.heard.notify_all();
    }

    /// Says whether it was rung.
    pub fn wait(&self, most: Duration) -> bool {
        let mut rung = self.rung.lock();
        self.heard.wait_while_for(&mut rung, |rung| !*rung, most);
        std::mem::take(&mut rung)
    }
}

/// The result of one piece of work, for any number of waiters. The first result stands.
pub struct Outcome<T> {
    value: Mutex<Option<T>>,
    set: Condvar,
}

impl<T> Default for Outcome<T> {
    fn default() -> Self {
        Self { value: Mutex::new(None), set: Condvar::new() }
    }
}

impl<T: Clone> Outcome<T> {
    pub fn set(&self, value: T) {
        self.value.lock().get_or_insert(value);
        self.set.notify_all();
    }

    pub fn wait(&self, most: Duration) -> Option<T> {
        let mut value = self.value.lock();
        self.set.wait_while_for(&mut value, |value| value.is_none(), most);
        value.clone()
    }
}

/// Runs background work, turning a panic into an error so that its waiters get an answer.
pub fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let caught = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    caught.unwrap_or(Err(rustix::io::Errno::IO.into()))
}

/// How often a waiter looks whether it should go on waiting.
pub const POLL: Duration = Duration::from_millis(100);
