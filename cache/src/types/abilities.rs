//! What the origin is known to be able to do.
//!
//! Only a known feature is deferred. Its first use goes to the origin at once, so that a feature
//! which the origin lacks is refused with the origin's own error.

use super::attr::Kind;

#[derive(Clone, Copy)]
pub enum Feature {
    Making(Kind),
    HardLinks,
    Owners,
    Xattrs,
    Acls,
    Holes,
}

impl Feature {
    pub fn bit(self) -> u32 {
        1 << match self {
            Self::HardLinks => 0,
            Self::Owners => 1,
            Self::Xattrs => 2,
            Self::Acls => 3,
            Self::Holes => 4,
            Self::Making(kind) => 5 + kind as u32,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Abilities {
    /// The bits of the features that it is known to have.
    pub features: u32,
    pub read_only: bool,
}

impl Abilities {
    pub fn has(self, feature: Feature) -> bool {
        self.features & feature.bit() != 0
    }
}
