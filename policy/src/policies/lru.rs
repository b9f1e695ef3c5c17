//! `lru`: the block that has gone unused for longest leaves.

use super::policy::Policy;
use crate::access::{Access, Tick};
use crate::queues::{Queues, Slot};

pub(super) struct Lru;

impl Policy for Lru {
    fn insert(&mut self, queues: &mut Queues, slot: Slot, _: Access, _: Tick) {
        queues.push(0, slot);
    }

    fn hit(&mut self, queues: &mut Queues, slot: Slot, _: Access, _: Tick) {
        queues.push(0, slot);
    }

    fn victim(&mut self, queues: &mut Queues, _: Tick) -> Option<Slot> {
        queues.front(0)
    }
}
