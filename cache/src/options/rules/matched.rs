//! What the rules and the pins say of one path.

use std::time::Duration;

use crate::options::choices::Mode;

/// A setting's value, with the number of the line that has given it.
pub(super) type Given<T> = Option<(u32, T)>;

/// Where nothing is given, the mount's options hold.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Matched {
    pub(super) nocache: Given<bool>,
    pub(super) pin: Given<bool>,
    pub(super) mode: Given<Mode>,
    pub(super) ttl: Given<Duration>,
    pub is_pinned_by_command: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PinnedBy {
    Command,
    /// With the number of its line.
    Rule(u32),
}

fn line_if_on(given: Given<bool>) -> Option<u32> {
    given.filter(|(_, is_on)| *is_on).map(|(line, _)| line)
}

impl Matched {
    /// Between `pin` and `nocache`, the later line wins.
    pub fn pinning_line(&self) -> Option<u32> {
        line_if_on(self.pin).filter(|line| Some(*line) > line_if_on(self.nocache))
    }

    pub fn pinned_by(&self) -> Option<PinnedBy> {
        let by_command = self.is_pinned_by_command.then_some(PinnedBy::Command);
        by_command.or(self.pinning_line().map(PinnedBy::Rule))
    }

    pub fn is_pinned(&self) -> bool {
        self.pinned_by().is_some()
    }

    /// The line that keeps its data out of the cache.
    pub fn excluding_line(&self) -> Option<u32> {
        let cleaner = self.mode.filter(|(_, mode)| *mode == Mode::Cleaner).map(|(line, _)| line);
        line_if_on(self.nocache).or(cleaner).filter(|_| !self.is_pinned())
    }

    pub fn ttl(&self) -> Option<Duration> {
        self.ttl.map(|(_, ttl)| ttl)
    }

    /// Its mode in a mount of mode `usual`. A mount that is being drained defers nothing.
    pub fn mode(&self, usual: Mode) -> Mode {
        match self.mode.map_or(usual, |(_, mode)| mode) {
            _ if usual == Mode::Cleaner => usual,
            Mode::Writeback => Mode::Writeback,
            _ if self.is_pinned() => Mode::Writethrough,
            _ if self.excluding_line().is_some() => Mode::Writearound,
            mode => mode,
        }
    }

    /// For a file that has both paths, the stricter of each setting. The mount has the mode
    /// `usual_mode` and the `usual_ttl`.
    pub fn stricter(self, other: Self, usual_mode: Mode, usual_ttl: Duration) -> Self {
        let defers = |own: &Self| own.mode(usual_mode) == Mode::Writeback;
        let pins = if self.pinning_line().is_some() { self } else { other };
        let nocache = [self, other].map(|own| own.excluding_line()).into_iter().max().flatten();
        let is_shorter = self.ttl().unwrap_or(usual_ttl) <= other.ttl().unwrap_or(usual_ttl);
        Self {
            pin: pins.pinning_line().map(|line| (line, true)),
            nocache: nocache.filter(|_| pins.pinning_line().is_none()).map(|line| (line, true)),
            mode: if defers(&self) { other.mode } else { self.mode },
            ttl: if is_shorter { self.ttl } else { other.ttl },
            is_pinned_by_command: self.is_pinned_by_command || other.is_pinned_by_command,
        }
    }
}
