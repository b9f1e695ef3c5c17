//! `s3fifo`, after Yang et al., "FIFO queues are all you need for cache eviction", SOSP 2023.
//!
//! New blocks pass through a small queue. Those hit twice there, or missed again while still
//! remembered as ghosts, enter the main queue, where each hit buys one more lap, up to three.
//! A block's note is its count of hits.

use super::policy::Policy;
use crate::access::{Access, Hint, Tick};
use crate::ghosts::Ghosts;
use crate::queues::{QueueId, Queues, Slot};

const SMALL: QueueId = 0;
const MAIN: QueueId = 1;
const SMALL_PERCENT: u64 = 10;
const GHOST_PERCENT: usize = 90;
const HITS_TO_PROMOTE: u16 = 2;
const MOST_HITS: u16 = 3;
const HINT_PER_HIT: u8 = 32;

#[derive(Default)]
pub(super) struct S3Fifo {
    ghosts: Ghosts<()>,
    has_evicted: bool,
}

fn small_is_full(queues: &Queues) -> bool {
    queues.bytes_in(SMALL) * 100 >= queues.bytes() * SMALL_PERCENT
}

impl Policy for S3Fifo {
    fn insert(&mut self, queues: &mut Queues, slot: Slot, _: Access, _: Tick) {
        let returned = self.ghosts.take(queues[slot].fingerprint).is_some();
        let filling = !self.has_evicted && small_is_full(queues);
        queues.push(if returned || filling { MAIN } else { SMALL }, slot);
    }

    fn hit(&mut self, queues: &mut Queues, slot: Slot, _: Access, _: Tick) {
        queues[slot].note = (queues[slot].note + 1).min(MOST_HITS);
    }

    fn victim(&mut self, queues: &mut Queues, _: Tick) -> Option<Slot> {
        self.has_evicted = true;
        loop {
            let small = queues.front(SMALL).filter(|_| small_is_full(queues));
            let slot = small.or(queues.front(MAIN)).or(queues.front(SMALL))?;
            let block = &queues[slot];
            queues[slot].note = match (block.queue(), block.note) {
                (SMALL, HITS_TO_PROMOTE..) => 0,
                (SMALL, _) => {
                    let capacity = queues.count() as usize * GHOST_PERCENT / 100;
                    self.ghosts.remember(block.fingerprint, (), capacity);
                    return Some(slot);
                }
                (_, 0) => return Some(slot),
                (_, hits) => hits - 1,
            };
            queues.push(MAIN, slot);
        }
    }

    fn hint(&self, queues: &Queues, slot: Slot, _: Tick) -> Hint {
        let base = if queues[slot].queue() == MAIN { Hint::PROVEN.0 } else { 0 };
        Hint(base + queues[slot].note as u8 * HINT_PER_HIT)
    }

    fn restore(&mut self, queues: &mut Queues, slot: Slot, hint: Hint, _: Tick) {
        queues[slot].note = u16::from(hint.0 % Hint::PROVEN.0 / HINT_PER_HIT);
        queues.push(if hint >= Hint::PROVEN { MAIN } else { SMALL }, slot);
    }
}
