//! The trait that every policy implements, one file each, and the words it is spoken to in.
//!
//! A policy orders the blocks of one set by moving them between queues. Sizes, removals, held
//! blocks, unread prefetches and repeats within a tick are dealt with before it is asked.

mod adaptive;
mod fifo;
mod heat;
mod lru;
mod mq;
mod s3fifo;

use crate::queues::{QueueId, Queues};
use crate::{Fingerprint, PolicyKind, Slot, Tunables};

/// Why a block is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// Nobody has asked for it yet.
    Prefetch,
}

/// A block's worth, saved with it. All policies share the scale, so hints outlive a change of policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hint(pub u8);

impl Hint {
    /// From here up, a block has earned its place.
    pub const PROVEN: Self = Self(128);
}

/// The time in seconds from any starting point. It wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tick(pub u32);

impl Tick {
    /// Zero if `earlier` is in fact later, as when two threads read the clock and then race.
    pub(crate) fn since(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0).cast_signed().max(0).cast_unsigned()
    }
}

/// Policies use the queues below this one.
pub(crate) const QUEUES: QueueId = 16;

pub(crate) trait Policy: Send {
    /// Whether an uncached block may displace a cached one. Asked only when the cache is full,
    /// and perhaps many times in one tick.
    fn admits(
        &mut self,
        _queues: &Queues,
        _block: Fingerprint,
        _access: Access,
        _now: Tick,
    ) -> bool {
        true
    }

    /// Queues a block on its first read or write.
    fn insert(&mut self, queues: &mut Queues, slot: Slot, access: Access, now: Tick);

    /// A read or write in a later tick than the block's `seen`, which still names the one before.
    fn hit(&mut self, queues: &mut Queues, slot: Slot, access: Access, now: Tick);

    /// Picks the block that leaves now. `None` only if the policy's queues are empty.
    fn victim(&mut self, queues: &mut Queues, now: Tick) -> Option<Slot>;

    fn hint(&self, _queues: &Queues, _slot: Slot, _now: Tick) -> Hint {
        Hint::PROVEN
    }

    /// Queues a block of which only a hint is known, perhaps from another policy.
    fn restore(&mut self, queues: &mut Queues, slot: Slot, _hint: Hint, now: Tick) {
        self.insert(queues, slot, Access::Read, now);
    }

    fn tune(&mut self, _tunables: Tunables) {}
}

pub(crate) fn build(kind: PolicyKind, tunables: Tunables) -> Box<dyn Policy> {
    match kind {
        PolicyKind::Default => Box::new(adaptive::Adaptive::new()),
        PolicyKind::Fifo => Box::new(fifo::Fifo),
        PolicyKind::Lru => Box::new(lru::Lru),
        PolicyKind::S3Fifo => Box::<s3fifo::S3Fifo>::default(),
        PolicyKind::Mq => Box::new(mq::Mq::new(tunables)),
        PolicyKind::Heat => Box::<heat::Coldest>::default(),
    }
}
