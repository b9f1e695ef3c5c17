//! The background flusher: commits that do not wait for the next checkpoint.

use std::time::Duration;

use crate::data::DataCache;
use crate::journal::Journal;
use crate::threads::{Activity, guarded};

/// How often dirty data is committed, and a checkpoint made.
pub const PERIOD: Duration = Duration::from_secs(1);

/// Runs until the engine stops.
pub fn run_flusher(activity: &Activity, journal: &Journal, data: &DataCache) {
    let commit_due = || {
        // The checkpointer is held up by a long checkpoint or a compaction of the index.
        if data.since_commit() > PERIOD + PERIOD / 10 {
            data.commit_all()?;
            journal.sync()?;
        }
        data.sync_streams()
    };
    while activity.running().is_ok() {
        // A failure has bypassed the cache and been logged.
        let _ = guarded(commit_due);
        // The checkpointer rings when it wakes.
        data.wait_for_stream(if activity.is_asleep() { Duration::MAX } else { PERIOD });
    }
}
