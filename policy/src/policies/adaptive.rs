//! `default`: the small, main and ghost queues of S3-FIFO, with three changes.
//!
//! - One hit earns promotion from the small queue, unless it belongs to the burst in which the
//!   block came.
//! - As in LIRS, a returning ghost enters the main queue only if it was used more recently than
//!   the block it would push out. A loop larger than the cache then keeps a stable part cached.
//! - The small queue grows with each miss that LRU would have hit, and shrinks with each hit that
//!   LRU would have missed.
//!
//! All three measure age in turnovers: one is the time that an unused block would last under LRU.
//! A scan brings no ghosts back, so it neither enters the main queue nor shrinks it.

use super::policy::Policy;
use crate::access::{Access, Hint, Tick};
use crate::ghosts::Ghosts;
use crate::queues::{QueueId, Queues, Slot};

const SMALL: QueueId = 0;
const MAIN: QueueId = 1;
const LEAST_SMALL_SHARE: f32 = 0.1;
/// Leaves a hot quarter of the cache room in the main queue, even beside a scan's readahead.
const MOST_SMALL_SHARE: f32 = 0.6;
const GHOSTS_PER_BLOCK: usize = 2;
/// The credit that takes a block from the small queue to the main one. A hit within the first
/// burst is worth 1, and any other hit all of it.
const PROMOTION: u8 = 3;
/// In the main queue each hit is a credit, and each lap costs one.
const MOST_LAPS: u8 = 2;
const HINT_PER_CREDIT: u8 = 32;

/// A note is a credit in these low bits, under a stamp.
const CREDIT_BITS: u32 = 2;
/// A stamp is the top of the clock. It wraps after 128 turnovers, at the cost of a wrong guess.
const STAMP_SHIFT: u32 = 16 + CREDIT_BITS;
const TURNOVER: u32 = 1 << 25;
const BURST: u32 = TURNOVER / 32;

/// When a block was last used, not counting hits within its first burst.
#[derive(Clone, Copy, Default)]
struct Stamp(u16);

impl Stamp {
    fn at(clock: u32) -> Self {
        Self((clock >> STAMP_SHIFT) as u16)
    }
}

fn read_note(queues: &Queues, slot: Slot) -> (Stamp, u8) {
    let note = queues[slot].note;
    (Stamp(note >> CREDIT_BITS), (note % (1 << CREDIT_BITS)) as u8)
}

fn write_note(queues: &mut Queues, slot: Slot, stamp: Stamp, credit: u8) {
    queues[slot].note = stamp.0 << CREDIT_BITS | u16::from(credit);
}

fn move_to_main(queues: &mut Queues, slot: Slot, credit: u8) {
    write_note(queues, slot, read_note(queues, slot).0, credit);
    queues.push(MAIN, slot);
}

/// The block that the main queue would give up next.
fn weakest_in_main(queues: &mut Queues) -> Option<Slot> {
    loop {
        let slot = queues.front(MAIN)?;
        match read_note(queues, slot).1 {
            0 => return Some(slot),
            credit => move_to_main(queues, slot, credit - 1),
        }
    }
}

pub(super) struct Adaptive {
    ghosts: Ghosts<Stamp>,
    small_share: f32,
    clock: u32,
    has_evicted: bool,
}

impl Adaptive {
    pub fn new() -> Self {
        Self {
            ghosts: Ghosts::default(),
            small_share: LEAST_SMALL_SHARE,
            clock: 0,
            has_evicted: false,
        }
    }

    fn age(&self, stamp: Stamp) -> u32 {
        self.clock.wrapping_sub(u32::from(stamp.0) << STAMP_SHIFT)
    }

    /// Under LRU a block takes up a place from one access until the next, or for one turnover if
    /// that is sooner. Sharing those spans among the set's places gives the time that has passed.
    fn advance(&mut self, queues: &Queues, age: u32) {
        self.clock = self.clock.wrapping_add(age.min(TURNOVER) / queues.evictable_count().max(1));
    }

    fn grow_small(&mut self, queues: &Queues, blocks: f32) {
        let share = self.small_share + blocks / queues.evictable_count().max(1) as f32;
        self.small_share = share.clamp(LEAST_SMALL_SHARE, MOST_SMALL_SHARE);
    }

    /// The front of the small queue, if that has reached its share.
    fn due_in_small(&self, queues: &Queues) -> Option<Slot> {
        let [small, main] = [SMALL, MAIN].map(|queue| queues.bytes_in(queue) as f32);
        queues.front(SMALL).filter(|_| small >= (small + main) * self.small_share)
    }

    /// Until the cache is first full no block need prove itself, so each arrival may move one on.
    fn fill_main(&self, queues: &mut Queues) {
        if !self.has_evicted
            && let Some(slot) = self.due_in_small(queues)
        {
            move_to_main(queues, slot, read_note(queues, slot).1.min(1));
        }
    }
}

impl Policy for Adaptive {
    fn insert(&mut self, queues: &mut Queues, slot: Slot, _: Access, _: Tick) {
        self.fill_main(queues);
        let age = self.ghosts.take(queues[slot].fingerprint).map(|stamp| self.age(stamp));
        let outranks_main = age.is_some_and(|age| {
            weakest_in_main(queues).is_none_or(|rival| age < self.age(read_note(queues, rival).0))
        });
        let age = age.unwrap_or(TURNOVER);
        if age < TURNOVER {
            self.grow_small(queues, 1.0);
        }
        self.advance(queues, age);
        write_note(queues, slot, Stamp::at(self.clock), 0);
        queues.push(if outranks_main { MAIN } else { SMALL }, slot);
    }

    fn hit(&mut self, queues: &mut Queues, slot: Slot, _: Access, now: Tick) {
        let (stamp, credit) = read_note(queues, slot);
        let age = self.age(stamp);
        // A pinned or dirty block would have been there under any policy.
        if !queues[slot].is_held() {
            if age > TURNOVER {
                self.grow_small(queues, -1.0);
            }
            self.advance(queues, age);
        }
        // One pass over a block may straddle two ticks, however much else went on meanwhile.
        let in_burst = age < BURST || (credit == 0 && now.since(queues[slot].seen) == 1);
        let (stamp, credit) = match queues[slot].queue() {
            MAIN => (Stamp::at(self.clock), MOST_LAPS.min(credit + 1)),
            _ if in_burst && credit + 1 < PROMOTION => (stamp, credit + 1),
            _ => (Stamp::at(self.clock), PROMOTION),
        };
        write_note(queues, slot, stamp, credit);
    }

    fn victim(&mut self, queues: &mut Queues, _: Tick) -> Option<Slot> {
        self.has_evicted = true;
        let slot = loop {
            match self.due_in_small(queues) {
                Some(slot) if read_note(queues, slot).1 == PROMOTION => {
                    move_to_main(queues, slot, 0)
                }
                Some(slot) => break slot,
                None => break weakest_in_main(queues)?,
            }
        };
        let capacity = GHOSTS_PER_BLOCK * queues.count() as usize;
        self.ghosts.remember(queues[slot].fingerprint, read_note(queues, slot).0, capacity);
        Some(slot)
    }

    fn hint(&self, queues: &Queues, slot: Slot, _: Tick) -> Hint {
        match (queues[slot].queue(), read_note(queues, slot).1) {
            (MAIN, credit) => Hint(Hint::PROVEN.0 + credit * HINT_PER_CREDIT),
            (_, PROMOTION) => Hint::PROVEN,
            (_, credit) => Hint(credit * HINT_PER_CREDIT),
        }
    }

    fn restore(&mut self, queues: &mut Queues, slot: Slot, hint: Hint, _: Tick) {
        let credit = MOST_LAPS.min(hint.0 % Hint::PROVEN.0 / HINT_PER_CREDIT);
        write_note(queues, slot, Stamp::at(self.clock.wrapping_sub(TURNOVER)), credit);
        queues.push(if hint >= Hint::PROVEN { MAIN } else { SMALL }, slot);
    }
}
