//! The words in which the cache tells a policy of its blocks.

/// Why a block is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// Nobody has asked for it yet.
    Prefetch,
}

/// A block's worth, saved with it. All policies share the scale, so hints outlive a change of
/// policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hint(pub u8);

impl Hint {
    /// From here up, a block has earned its place.
    pub const PROVEN: Self = Self(128);
}

/// The time in seconds from any starting point. It wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Tick(pub u32);

impl Tick {
    /// Zero if `earlier` is in fact later, as when two threads read the clock and then race.
    pub(crate) fn since(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0).cast_signed().max(0).cast_unsigned()
    }
}
