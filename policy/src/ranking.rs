//! The order in which one set gives up its blocks: a policy, and the rules that hold for all of
//! them.
//!
//! - Accesses to a block within one tick count once.
//! - A held block is never a victim.
//! - A prefetched block waits outside the policy until it is read, which is then its first access.

use crate::access::{Access, Hint, Tick};
use crate::kind::{PolicyKind, Tunables};
use crate::policies::{self, Policy, QUEUES};
use crate::queues::{Fingerprint, QueueId, Queues, Slot};

const UNREAD: QueueId = QUEUES;
/// Unread blocks are spared while they are young and few, since their reader is about to come.
const UNREAD_TICKS: u32 = 60;
const UNREAD_PERCENT: u64 = 25;

/// Every method that takes a [`Slot`] expects one that this ranking gave out and still has.
pub struct Ranking {
    queues: Queues,
    kind: PolicyKind,
    policy: Box<dyn Policy>,
}

impl Ranking {
    pub fn new(kind: PolicyKind, tunables: Tunables) -> Self {
        Self { queues: Queues::new(), kind, policy: policies::build(kind, tunables) }
    }

    /// Whether an uncached block is worth an eviction.
    pub fn admits(&mut self, block: Fingerprint, access: Access, now: Tick) -> bool {
        self.policy.admits(&self.queues, block, access, now)
    }

    pub fn insert(&mut self, block: Fingerprint, bytes: u32, access: Access, now: Tick) -> Slot {
        let slot = self.queues.add(block, bytes, now);
        match access {
            Access::Prefetch => self.queues.push(UNREAD, slot),
            Access::Read | Access::Write => self.policy.insert(&mut self.queues, slot, access, now),
        }
        slot
    }

    /// Inserts a block that was cached before, without counting an access.
    pub fn restore(&mut self, block: Fingerprint, bytes: u32, hint: Hint, now: Tick) -> Slot {
        let slot = self.queues.add(block, bytes, Tick(now.0.wrapping_sub(1)));
        self.policy.restore(&mut self.queues, slot, hint, now);
        slot
    }

    pub fn touch(&mut self, slot: Slot, access: Access, now: Tick) {
        if access == Access::Prefetch {
            return;
        }
        if self.queues[slot].queue() == UNREAD {
            self.policy.insert(&mut self.queues, slot, access, now);
        } else if now.since(self.queues[slot].seen) > 0 {
            self.policy.hit(&mut self.queues, slot, access, now);
        } else {
            return;
        }
        self.queues[slot].seen = now;
    }

    /// Ranks a block as if it had earned its place.
    pub fn favour(&mut self, slot: Slot, now: Tick) {
        let hint = self.hint(slot, now).max(Hint::PROVEN);
        self.policy.restore(&mut self.queues, slot, hint, now);
    }

    /// Picks the block to evict, which the caller then removes. `None` if all are held.
    pub fn victim(&mut self, now: Tick) -> Option<Slot> {
        let unread = self.queues.front(UNREAD);
        let crowded = self.queues.bytes_in(UNREAD) * 100 > self.queues.bytes() * UNREAD_PERCENT;
        unread
            .filter(|&slot| crowded || now.since(self.queues[slot].seen) > UNREAD_TICKS)
            .or_else(|| self.policy.victim(&mut self.queues, now))
            .or(unread)
    }

    pub fn remove(&mut self, slot: Slot) {
        self.queues.remove(slot);
    }

    pub fn resize(&mut self, slot: Slot, bytes: u32) {
        self.queues.resize(slot, bytes);
    }

    pub fn set_held(&mut self, slot: Slot, held: bool) {
        self.queues.set_held(slot, held);
    }

    pub fn is_held(&self, slot: Slot) -> bool {
        self.queues[slot].is_held()
    }

    pub fn bytes(&self, slot: Slot) -> u32 {
        self.queues[slot].bytes()
    }

    /// The bytes of all blocks that are not held.
    pub fn evictable_bytes(&self) -> u64 {
        self.queues.bytes()
    }

    pub fn hint(&self, slot: Slot, now: Tick) -> Hint {
        match self.queues[slot].queue() {
            UNREAD => Hint::default(),
            _ => self.policy.hint(&self.queues, slot, now),
        }
    }

    /// How long ago the block was last used, or else came.
    pub fn idle_ticks(&self, slot: Slot, now: Tick) -> u32 {
        now.since(self.queues[slot].seen)
    }

    /// Keeps every block. A new policy learns their worth from the old one's hints.
    pub fn set_policy(&mut self, kind: PolicyKind, tunables: Tunables, now: Tick) {
        if kind == self.kind {
            return self.policy.tune(tunables);
        }
        let hints: Vec<_> = self
            .queues
            .slots()
            .filter(|&slot| self.queues[slot].queue() != UNREAD)
            .map(|slot| (slot, self.hint(slot, now)))
            .collect();
        self.kind = kind;
        self.policy = policies::build(kind, tunables);
        for (slot, hint) in hints {
            self.queues[slot].note = 0;
            self.policy.restore(&mut self.queues, slot, hint, now);
        }
    }
}
