//! `fifo`: blocks leave in the order in which they came.

use super::policy::Policy;
use crate::access::{Access, Tick};
use crate::queues::{Queues, Slot};

pub(super) struct Fifo;

impl Policy for Fifo {
    fn insert(&mut self, queues: &mut Queues, slot: Slot, _: Access, _: Tick) {
        queues.push(0, slot);
    }

    fn hit(&mut self, _: &mut Queues, _: Slot, _: Access, _: Tick) {}

    fn victim(&mut self, queues: &mut Queues, _: Tick) -> Option<Slot> {
        queues.front(0)
    }
}
