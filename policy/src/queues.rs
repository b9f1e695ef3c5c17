//! The blocks of one set, threaded on numbered FIFO queues. Every operation is O(1).
//!
//! A held block remembers its queue but is not linked into it, so no policy can meet it at the
//! front of one. It rejoins at the back when it is released.

use crate::access::Tick;

/// A block's place in its set. Slots are dense, and reused once their block has left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(u32);

impl Slot {
    const NONE: Self = Self(u32::MAX);

    pub fn index(self) -> usize {
        self.0 as usize
    }

    fn some(self) -> Option<Self> {
        (self != Self::NONE).then_some(self)
    }
}

/// A well-mixed hash of a block's name, by which a policy knows it while it is not cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint(pub u32);

/// Appends to a per-block table. Doubling would leave up to half of the cache's memory unused.
pub fn push_sparingly<T>(table: &mut Vec<T>, item: T) {
    if table.len() == table.capacity() {
        table.reserve_exact((table.len() / 8).max(8));
    }
    table.push(item);
}

pub(crate) type QueueId = u8;

/// The queue of a block that was added and not yet placed.
const NOWHERE: QueueId = QueueId::MAX;

pub(crate) struct Block {
    pub fingerprint: Fingerprint,
    /// The tick of the latest access, or else of the block's arrival.
    pub seen: Tick,
    /// The policy's own.
    pub note: u16,
    bytes: u32,
    previous: Slot,
    next: Slot,
    queue: QueueId,
    held: bool,
}

impl Block {
    pub fn bytes(&self) -> u32 {
        self.bytes
    }

    pub fn queue(&self) -> QueueId {
        self.queue
    }

    pub fn is_held(&self) -> bool {
        self.held
    }

    fn is_linked(&self) -> bool {
        !self.held && self.queue != NOWHERE
    }
}

#[derive(Clone, Copy)]
struct Queue {
    front: Slot,
    back: Slot,
    bytes: u64,
}

const EMPTY: Queue = Queue { front: Slot::NONE, back: Slot::NONE, bytes: 0 };

pub(crate) struct Queues {
    blocks: Vec<Block>,
    queues: Vec<Queue>,
    /// Vacant slots, chained through `next`.
    vacant: Slot,
    count: u32,
    linked_count: u32,
    linked_bytes: u64,
}

impl Queues {
    pub fn new() -> Self {
        Self {
            blocks: Vec::new(),
            queues: Vec::new(),
            vacant: Slot::NONE,
            count: 0,
            linked_count: 0,
            linked_bytes: 0,
        }
    }

    /// Adds a block that is on no queue yet.
    pub fn add(&mut self, fingerprint: Fingerprint, bytes: u32, seen: Tick) -> Slot {
        let block = Block {
            fingerprint,
            seen,
            note: 0,
            bytes,
            previous: Slot::NONE,
            next: Slot::NONE,
            queue: NOWHERE,
            held: false,
        };
        self.count += 1;
        match self.vacant.some() {
            Some(slot) => {
                self.vacant = std::mem::replace(&mut self[slot], block).next;
                slot
            }
            None => {
                push_sparingly(&mut self.blocks, block);
                Slot(self.count - 1)
            }
        }
    }

    pub fn remove(&mut self, slot: Slot) {
        self.unlink(slot);
        self[slot].queue = NOWHERE;
        self[slot].next = self.vacant;
        self.vacant = slot;
        self.count -= 1;
    }

    /// Moves a block to the back of `queue`, from wherever it is.
    pub fn push(&mut self, queue: QueueId, slot: Slot) {
        if self.queues.len() <= usize::from(queue) {
            self.queues.resize(usize::from(queue) + 1, EMPTY);
        }
        self.unlink(slot);
        self[slot].queue = queue;
        self.link(slot);
    }

    pub fn set_held(&mut self, slot: Slot, held: bool) {
        if self[slot].held != held {
            self.unlink(slot);
            self[slot].held = held;
            self.link(slot);
        }
    }

    pub fn resize(&mut self, slot: Slot, bytes: u32) {
        let old = std::mem::replace(&mut self[slot].bytes, bytes);
        if self[slot].is_linked() {
            let queue = usize::from(self[slot].queue);
            for total in [&mut self.queues[queue].bytes, &mut self.linked_bytes] {
                *total = *total - u64::from(old) + u64::from(bytes);
            }
        }
    }

    /// The block that has waited longest in `queue`.
    pub fn front(&self, queue: QueueId) -> Option<Slot> {
        self.queues.get(usize::from(queue))?.front.some()
    }

    pub fn bytes_in(&self, queue: QueueId) -> u64 {
        self.queues.get(usize::from(queue)).map_or(0, |queue| queue.bytes)
    }

    /// The bytes in all queues, which leaves out held blocks.
    pub fn bytes(&self) -> u64 {
        self.linked_bytes
    }

    /// The number of blocks, held ones included.
    pub fn count(&self) -> u32 {
        self.count
    }

    pub fn evictable_count(&self) -> u32 {
        self.linked_count
    }

    /// Every block: each queue from front to back, then the held ones.
    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        let linked = self.queues.iter().flat_map(|queue| {
            std::iter::successors(queue.front.some(), |&slot| self[slot].next.some())
        });
        let held = (0..)
            .map(Slot)
            .zip(&self.blocks)
            .filter_map(|(slot, block)| (block.held && block.queue != NOWHERE).then_some(slot));
        linked.chain(held)
    }

    fn link(&mut self, slot: Slot) {
        if !self[slot].is_linked() {
            return;
        }
        let Block { queue, bytes, .. } = self[slot];
        let queue = &mut self.queues[usize::from(queue)];
        let previous = std::mem::replace(&mut queue.back, slot);
        match previous.some() {
            Some(previous) => self.blocks[previous.index()].next = slot,
            None => queue.front = slot,
        }
        queue.bytes += u64::from(bytes);
        self.linked_count += 1;
        self.linked_bytes += u64::from(bytes);
        self[slot].previous = previous;
        self[slot].next = Slot::NONE;
    }

    fn unlink(&mut self, slot: Slot) {
        if !self[slot].is_linked() {
            return;
        }
        let Block { previous, next, queue, bytes, .. } = self[slot];
        let queue = &mut self.queues[usize::from(queue)];
        match previous.some() {
            Some(previous) => self.blocks[previous.index()].next = next,
            None => queue.front = next,
        }
        match next.some() {
            Some(next) => self.blocks[next.index()].previous = previous,
            None => queue.back = previous,
        }
        queue.bytes -= u64::from(bytes);
        self.linked_count -= 1;
        self.linked_bytes -= u64::from(bytes);
    }
}

impl std::ops::Index<Slot> for Queues {
    type Output = Block;

    fn index(&self, slot: Slot) -> &Block {
        &self.blocks[slot.index()]
    }
}

impl std::ops::IndexMut<Slot> for Queues {
    fn index_mut(&mut self, slot: Slot) -> &mut Block {
        &mut self.blocks[slot.index()]
    }
}
