//! What the origin is known to be able to do.
//!
//! Only a known feature is deferred. Its first use goes to the origin at once, so that a feature
//! which the origin lacks is refused with the origin's own error.

use std::sync::atomic::{AtomicU32, Ordering};

use crate::types::Kind;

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
    fn bit(self) -> u32 {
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

pub struct Features {
    known: AtomicU32,
}

impl Features {
    pub fn new(has_all: bool) -> Self {
        let basic = Feature::Making(Kind::File).bit() | Feature::Making(Kind::Directory).bit();
        Self { known: if has_all { u32::MAX } else { basic }.into() }
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.known.load(Ordering::Relaxed) & feature.bit() != 0
    }

    pub fn learn(&self, feature: Feature) {
        self.known.fetch_or(feature.bit(), Ordering::Relaxed);
    }
}
