//! What names a block, and whether it may be evicted.

use fcache_policy::Fingerprint;
use fcache_store::FileId;

/// A block's number within its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockIndex(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockKey {
    pub file: FileId,
    pub index: BlockIndex,
}

impl BlockKey {
    /// Consecutive for the blocks of a file, which spreads them evenly over the sets.
    pub(super) fn position(self) -> u64 {
        mix(self.file.0).wrapping_add(self.index.0)
    }

    pub(super) fn mixed(self) -> u64 {
        mix(self.position())
    }

    pub(super) fn fingerprint(self) -> Fingerprint {
        Fingerprint((self.mixed() >> 24) as u32)
    }
}

/// The finaliser of SplitMix64.
fn mix(mut value: u64) -> u64 {
    value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Evictable,
    /// Dirty, pinned or in flight: never a victim.
    Held,
}
