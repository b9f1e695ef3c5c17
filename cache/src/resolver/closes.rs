//! Closes of the origin's files that are under way.
//!
//! A program's close returns before the kernel releases its handle. If the origin heard of the
//! program's next call first, it would hide the file that is to be removed, or refuse to rename it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// A close that takes longer is waiting for a silent volume.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Closes {
    /// How many have begun, and the numbers of those that have not ended.
    state: Mutex<(u64, BTreeSet<u64>)>,
    ended: Condvar,
}

/// Counts as a close under way until it is dropped.
pub struct Closing(Arc<Closes>, u64);

impl Closes {
    pub fn begin(self: &Arc<Self>) -> Closing {
        let (begun, open) = &mut *self.state.lock();
        *begun += 1;
        open.insert(*begun);
        Closing(self.clone(), *begun)
    }

    /// Waits for those that have begun so far.
    pub fn wait(&self) {
        let mut state = self.state.lock();
        let last = state.0;
        let is_behind = |(_, open): &mut (u64, BTreeSet<u64>)| open.range(..=last).next().is_some();
        if self.ended.wait_while_for(&mut state, is_behind, LONGEST_WAIT).timed_out() {
            state.1.retain(|number| *number > last);
        }
    }
}

impl Drop for Closing {
    fn drop(&mut self) {
        self.0.state.lock().1.remove(&self.1);
        self.0.ended.notify_all();
    }
}
