//! Commits that do not wait for the keeper's next round.

use std::ops::Range;

use fcache_policy::Streams;

use crate::handle::Handle;
use crate::keeper::PERIOD;
use crate::parts::Parts;
use crate::threads::guarded;
use crate::types::Result;

/// A long write is synced in the background each time this much has been written.
const SYNC_AHEAD: u64 = 4 << 20;
/// A writer of smaller pieces leaves too little for its `fsync` to gain from that.
const LEAST_PIECE: u64 = 64 << 10;

/// Takes note of a write to the cache, and has its file synced if it is part of a long one.
pub fn sync_ahead(parts: &Parts, handle: &Handle, written: &Range<u64>) {
    // In an ordered log, `fsync` does not wait for data files.
    let is_due = written.end - written.start >= LEAST_PIECE
        && !parts.settings.is_ordered()
        && ends_a_stretch(&mut handle.streams.lock(), written);
    if is_due && let Some(file) = parts.data.get(handle.node.read().meta.content) {
        parts.data.note_stream(&file);
        parts.committer.ring();
    }
}

fn ends_a_stretch(streams: &mut Streams, written: &Range<u64>) -> bool {
    let run = streams.observe(written.start, written.end - written.start);
    run >= SYNC_AHEAD && written.start / SYNC_AHEAD != written.end / SYNC_AHEAD
}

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
    if parts.data.since_commit() > PERIOD + PERIOD / 10 {
        parts.data.commit()?;
        parts.journal.sync()?;
    }
    parts.data.sync_streams()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn syncs_after(mebibytes: impl Iterator<Item = u64>) -> Vec<u64> {
        let mut streams = Streams::default();
        mebibytes.filter(|at| ends_a_stretch(&mut streams, &(at << 20..(at + 1) << 20))).collect()
    }

    #[test]
    fn only_sequential_writes_are_synced_ahead() {
        assert_eq!(syncs_after(0..13), [3, 7, 11]);
        assert_eq!(syncs_after((0..1000).map(|step| step * 389 % 1000)), [0; 0]);
    }
}
