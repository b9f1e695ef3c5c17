//! Replays block numbers through the sets and policies that a mount uses.

use fcache_policy::{Access, PolicyKind, Tunables};
use fcache_store::{FileId, Geometry};

use super::key::{BlockIndex, BlockKey, Standing};
use super::table::{Demand, Sets};

/// A cache of whole blocks of one file, with no data behind it.
pub struct Simulator {
    sets: Sets,
    now_ms: u64,
    blocks_written: u64,
}

impl Simulator {
    /// Holds exactly `blocks` blocks, in sets of about `assoc`.
    pub fn new(blocks: u64, assoc: u32, policy: PolicyKind) -> Self {
        let geometry = Geometry { block_size: 1, assoc };
        let sets = Sets::new(blocks, geometry, policy, Tunables::default());
        Self { sets, now_ms: 0, blocks_written: 0 }
    }

    /// Reads a block, one tick after the access before. Returns whether it was a hit.
    pub fn access(&mut self, block: u64) -> bool {
        self.now_ms += 1000;
        self.sets.tick(self.now_ms);
        let key = BlockKey { file: FileId(0), index: BlockIndex(block) };
        self.sets.sample(key, Access::Read, || 1);
        let hit = self.sets.hint(key).is_some();
        if hit {
            self.sets.touch(key, Access::Read);
        } else if let Some(_room) = self.sets.make_room(key, 1, Access::Read, Demand::Optional) {
            self.sets.update(key, 1, Standing::Evictable, Access::Read);
            self.blocks_written += 1;
        }
        hit
    }

    /// The misses that the policy admitted, each of which a mount would write to the SSD.
    pub fn blocks_written(&self) -> u64 {
        self.blocks_written
    }

    /// The hit rates that a mount would estimate for half, once, twice and four times the size.
    /// `None` after too few accesses.
    pub fn estimated_hit_rates(&self) -> Option<[f64; 4]> {
        self.sets.estimated_hit_rates()
    }
}
