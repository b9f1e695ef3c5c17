//! Keeps background traffic within `migration_threshold`, and out of the way of misses.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::threads::Active;
use crate::types::Result;

const STEP: Duration = Duration::from_millis(5);
/// Write-back waits this long for misses to end before each write, so it slows but never stops.
const LONGEST_YIELD: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Throttle {
    /// When the traffic so far has been paid for.
    free_at: Mutex<Option<Instant>>,
    misses: AtomicUsize,
}

impl Throttle {
    /// Held by a reader that waits for the origin.
    pub fn foreground(&self) -> Active<'_> {
        Active::count_in(&self.misses)
    }

    /// Books `bytes` if the rate allows them now. A rate of 0 has no limit.
    pub fn try_take(&self, bytes: u64, rate: u64) -> bool {
        let (mut free_at, now) = (self.free_at.lock(), Instant::now());
        let is_free = rate == 0 || free_at.is_none_or(|free_at| free_at <= now);
        if is_free {
            *free_at =
                (rate > 0).then(|| now + Duration::from_secs_f64(bytes as f64 / rate as f64));
        }
        is_free
    }

    /// Waits for the turn of `bytes`. `rate` is asked again meanwhile, and may end the wait.
    pub fn take(&self, bytes: u64, rate: impl Fn() -> Result<u64>) -> Result<()> {
        let began = Instant::now();
        while (self.misses.load(Ordering::Relaxed) > 0 && began.elapsed() < LONGEST_YIELD)
            || !self.try_take(bytes, rate()?)
        {
            std::thread::sleep(STEP);
        }
        Ok(())
    }
}
