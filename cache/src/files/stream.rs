//! Which writes have their file synced in the background, while the writer goes on.

use std::ops::Range;

use fcache_policy::Streams;

/// A long write is synced in the background each time this much has been written.
const SYNC_AHEAD: u64 = 4 << 20;

/// A writer of smaller pieces leaves too little for its `fsync` to gain from that.
pub const LEAST_PIECE: u64 = 64 << 10;

pub fn ends_a_stretch(streams: &mut Streams, written: &Range<u64>) -> bool {
    let run = streams.observe(written.start, written.end - written.start);
    run >= SYNC_AHEAD && written.start / SYNC_AHEAD != written.end / SYNC_AHEAD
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
