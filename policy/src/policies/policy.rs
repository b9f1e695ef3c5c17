//! What each policy must answer.

use crate::access::{Access, Hint, Tick};
use crate::kind::Tunables;
use crate::queues::{Fingerprint, QueueId, Queues, Slot};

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
