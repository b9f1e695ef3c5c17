//! Replays block numbers through the sets and policies that a mount uses.

use fcache_policy::{Access, PolicyKind, Tunables};
use fcache_store::{FileId, Geometry};

use super::key::{BlockIndex, BlockKey, Standing};
use super::table::{Demand, Sets};

/// A cache of whole blocks of one file, with no data behind it.
pub struct Simulator {
    sets: Sets,
    now_ms: u64,
}

impl Simulator {
    /// Holds exactly `blocks` blocks, in sets of about `assoc`.
    pub fn new(blocks: u64, assoc: u32, policy: PolicyKind) -> Self {
        let geometry = Geometry { block_size: 1, assoc };
        Self { sets: Sets::new(blocks, geometry, policy, Tunables::default()), now_ms: 0 }
    }

    /// Reads a block, one tick after the access before. Returns whether it was a hit.
    pub fn access(&mut self, block: u64) -> bool {
        self.now_ms += 1000;
        self.sets.tick(self.now_ms);
        let key = BlockKey { file: FileId(0), index: BlockIndex(block) };
        let hit = self.sets.hint(key).is_some();
        if hit {
            self.sets.touch(key, Access::Read);
        } else if let Some(_room) = self.sets.make_room(key, 1, Access::Read, Demand::Optional) {
            self.sets.update(key, 1, Standing::Evictable, Access::Read);
        }
        hit
    }
}
