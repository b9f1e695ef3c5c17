//! How long what the origin said may be believed.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Microseconds since 1970. Checks are dated by the wall clock, since they outlive a mount.
pub type Micros = u64;

/// The kernel asks again after this at the latest.
const LONGEST: Duration = Duration::from_secs(24 * 3600);

pub fn now() -> Micros {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
}

#[derive(Clone, Copy)]
pub struct Trust {
    pub now: Micros,
    /// Checks before this do not count.
    pub since: Micros,
    pub ttl: Duration,
}

impl Trust {
    /// How much longer a check holds, if it still does.
    pub fn left(&self, checked: Micros) -> Option<Duration> {
        // Another thread may have dated a check just after `now` was read.
        let age = Duration::from_micros(self.now.abs_diff(checked));
        (checked != 0 && checked >= self.since && age < self.ttl)
            .then(|| (self.ttl - age).min(LONGEST))
    }

    pub fn holds(&self, checked: Micros) -> bool {
        self.left(checked).is_some()
    }

    pub fn full(&self) -> Duration {
        self.ttl.min(LONGEST)
    }
}
