//! Temperature: counts, recency and rhythm of reads and writes, distilled to 0 to 255.
//!
//! Times are weighed on a logarithmic scale from ten seconds to a day. With no access the
//! temperature only falls, and after a day it is 0.

use crate::access::Tick;

const GAP_WEIGHT: f32 = 1.0 / 16.0;
const FADE_FROM_SECONDS: f32 = 10.0;
const FADE_TO_SECONDS: f32 = 86_400.0;
/// More than 2 to this power of accesses add nothing.
const COUNT_DOUBLINGS: f32 = 16.0;

// The shares of the scale, which add up to 1.
const FOR_ANY_USE: f32 = 0.2;
const FOR_COUNT: f32 = 0.5;
const FOR_RHYTHM: f32 = 0.3;

/// When accesses of one kind, reads or writes, happen.
#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Pace {
    pub last: Tick,
    /// The moving average of the time between two.
    pub gap_seconds: f32,
}

impl Pace {
    /// Notes an access that follows `earlier` others.
    pub fn record(&mut self, earlier: u64, now: Tick) {
        if earlier == 0 {
            self.last = now;
            return;
        }
        let gap = now.since(self.last);
        let weight = if earlier == 1 { 1.0 } else { GAP_WEIGHT };
        // The floor keeps a long burst from decaying into subnormal numbers, which are slow.
        self.gap_seconds = (self.gap_seconds + weight * (gap as f32 - self.gap_seconds)).max(1e-3);
        self.last.0 = self.last.0.wrapping_add(gap);
    }
}

/// From 1 for no time at all to 0 for a day.
fn fade(seconds: f32) -> f32 {
    let scale = |seconds: f32| (1.0 + seconds / FADE_FROM_SECONDS).log2();
    (1.0 - scale(seconds) / scale(FADE_TO_SECONDS)).max(0.0)
}

fn warmth(count: u64, pace: Pace, now: Tick) -> f32 {
    if count == 0 {
        return 0.0;
    }
    let volume = ((count as f32 + 1.0).log2() / COUNT_DOUBLINGS).min(1.0);
    // An average of few gaps says little.
    let trust = ((count - 1) as f32 * GAP_WEIGHT).min(1.0);
    let rhythm = trust * fade(pace.gap_seconds);
    fade(now.since(pace.last) as f32) * (FOR_ANY_USE + FOR_COUNT * volume + FOR_RHYTHM * rhythm)
}

/// From the count and pace of reads, and of writes. Either alone can reach the top.
pub(crate) fn temperature(kinds: [(u64, Pace); 2], now: Tick) -> f32 {
    let [reads, writes] = kinds.map(|(count, pace)| warmth(count, pace, now));
    255.0 * (reads + writes - reads * writes)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(reads: u32, gap: u32, idle: u32) -> u8 {
        let mut pace = Pace::default();
        (0..reads).for_each(|read| pace.record(read.into(), Tick(read * gap)));
        let now = Tick((reads - 1) * gap + idle);
        temperature([(reads.into(), pace), (0, Pace::default())], now).round() as u8
    }

    #[test]
    fn the_scale_is_the_one_in_the_manual() {
        let row =
            |reads, gap| [0, 60, 600, 3600, 6 * 3600, 86_400].map(|idle| after(reads, gap, idle));
        assert_eq!(
            [row(1, 0), row(100, 600), row(100, 1), row(100_000, 0)],
            [
                [59, 46, 32, 21, 9, 0],
                [146, 115, 80, 51, 22, 0],
                [180, 141, 98, 63, 27, 0],
                [255, 200, 139, 89, 39, 0]
            ]
        );
    }

    #[test]
    fn a_new_gap_weighs_a_sixteenth() {
        let mut pace = Pace::default();
        for (earlier, now) in [(0, 100), (1, 116), (2, 164)] {
            pace.record(earlier, Tick(now));
        }
        assert_eq!(pace.gap_seconds, 18.0);
    }
}
