//! `mq`, in the manner of dm-cache's multiqueue policy.
//!
//! Blocks sit in queues by the logarithm of their hit count, least recently used in front. Hits
//! are counted for uncached blocks too, and one of those displaces the coldest cached block only
//! once it leads by the promotion adjustment. Counts of cached blocks halve every generation;
//! each carries the generation it was written in, so no pass over the set is needed.

use super::policy::Policy;
use crate::access::{Access, Hint, Tick};
use crate::ghosts::Ghosts;
use crate::kind::Tunables;
use crate::queues::{Fingerprint, QueueId, Queues, Slot};

/// A note is a hit count in these low bits, under a generation.
const HIT_BITS: u8 = 10;
const MOST_HITS: u16 = (1 << HIT_BITS) - 1;
const GENERATIONS: u16 = 1 << (16 - HIT_BITS);
/// The length of a generation, in accesses for each block of the set.
const GENERATION_ACCESSES: u64 = 8;
const GHOSTS_PER_BLOCK: usize = 2;
const HINT_PER_DOUBLING: u8 = 64;

#[derive(Clone, Copy, Default)]
struct Uncached {
    hits: u16,
    /// The low bits of the tick of the latest hit.
    tick: u16,
}

pub(super) struct Mq {
    tunables: Tunables,
    ghosts: Ghosts<Uncached>,
    generation: u16,
    accesses: u64,
}

impl Mq {
    pub fn new(tunables: Tunables) -> Self {
        Self { tunables, ghosts: Ghosts::default(), generation: 0, accesses: 0 }
    }

    fn hits(&self, queues: &Queues, slot: Slot) -> u16 {
        let note = queues[slot].note;
        let age = self.generation.wrapping_sub(note >> HIT_BITS) % GENERATIONS;
        (note & MOST_HITS) >> age.min(HIT_BITS.into())
    }

    fn place(&self, queues: &mut Queues, slot: Slot, hits: u16) {
        let hits = hits.clamp(1, MOST_HITS);
        queues[slot].note = self.generation << HIT_BITS | hits;
        queues.push(hits.ilog2() as QueueId, slot);
    }

    fn coldest(&self, queues: &Queues) -> Option<Slot> {
        (0..HIT_BITS)
            .filter_map(|level| queues.front(level))
            .min_by_key(|&slot| self.hits(queues, slot))
    }

    fn count_access(&mut self, queues: &Queues) {
        self.accesses += 1;
        if self.accesses > GENERATION_ACCESSES * u64::from(queues.count()) {
            self.accesses = 0;
            self.generation = (self.generation + 1) % GENERATIONS;
        }
    }

    /// The hits of an uncached block, with one for this tick.
    fn hits_with_this(&mut self, queues: &Queues, known: Option<Uncached>, now: Tick) -> u16 {
        match known {
            Some(known) if known.tick == now.0 as u16 => known.hits,
            _ => {
                self.count_access(queues);
                known.map_or(1, |known| (known.hits + 1).min(MOST_HITS))
            }
        }
    }

    fn remember(&mut self, queues: &Queues, block: Fingerprint, hits: u16, seen: Tick) {
        let note = Uncached { hits, tick: seen.0 as u16 };
        self.ghosts.remember(block, note, GHOSTS_PER_BLOCK * queues.count() as usize);
    }
}

impl Policy for Mq {
    fn admits(&mut self, queues: &Queues, block: Fingerprint, access: Access, now: Tick) -> bool {
        let known = self.ghosts.get(block);
        let hits = if access == Access::Prefetch {
            // Judged as the read that is expected, but not counted as one.
            known.map_or(0, |known| known.hits) + 1
        } else {
            let hits = self.hits_with_this(queues, known, now);
            self.remember(queues, block, hits, now);
            hits
        };
        let adjustment = match access {
            Access::Write => self.tunables.write_promote_adjustment,
            Access::Read | Access::Prefetch => self.tunables.read_promote_adjustment,
        };
        self.coldest(queues).is_none_or(|coldest| {
            u32::from(hits) >= adjustment.saturating_add(self.hits(queues, coldest).into())
        })
    }

    fn insert(&mut self, queues: &mut Queues, slot: Slot, _: Access, now: Tick) {
        let known = self.ghosts.take(queues[slot].fingerprint);
        let hits = self.hits_with_this(queues, known, now);
        self.place(queues, slot, hits);
    }

    fn hit(&mut self, queues: &mut Queues, slot: Slot, _: Access, _: Tick) {
        self.count_access(queues);
        self.place(queues, slot, self.hits(queues, slot) + 1);
    }

    fn victim(&mut self, queues: &mut Queues, _: Tick) -> Option<Slot> {
        let slot = self.coldest(queues)?;
        self.remember(queues, queues[slot].fingerprint, self.hits(queues, slot), queues[slot].seen);
        Some(slot)
    }

    fn hint(&self, queues: &Queues, slot: Slot, _: Tick) -> Hint {
        let doublings = f32::from(self.hits(queues, slot).max(1)).log2();
        Hint((doublings * f32::from(HINT_PER_DOUBLING)) as u8)
    }

    fn restore(&mut self, queues: &mut Queues, slot: Slot, hint: Hint, _: Tick) {
        let doublings = f32::from(hint.0) / f32::from(HINT_PER_DOUBLING);
        self.place(queues, slot, doublings.exp2().round() as u16);
    }

    fn tune(&mut self, tunables: Tunables) {
        self.tunables = tunables;
    }
}
