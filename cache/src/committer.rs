//! Commits that do not wait for the keeper's next round.

use crate::error::Result;
use crate::keeper::PERIOD;
use crate::parts::Parts;
use crate::signal::guarded;

/// Runs until the engine stops.
pub fn run(parts: &Parts) {
    while parts.activity.running().is_ok() {
        // A failure has bypassed the cache and been logged.
        let _ = guarded(|| commit_due(parts));
        parts.committer.wait(PERIOD);
    }
}

fn commit_due(parts: &Parts) -> Result<()> {
    // The keeper is held up by a long checkpoint or a compaction of the index.
    if parts.blocks.since_commit() > PERIOD + PERIOD / 10 {
        parts.blocks.commit()?;
        parts.ledger.sync()?;
    }
    parts.blocks.sync_streams()
}
