//! `heat`: the coldest block leaves.
//!
//! Each block has figures of its own, so the policy works with tracking off. Blocks are queued by
//! their temperature when last used. They cool with time alone, which makes the front of a queue
//! about its coldest, and only the fronts are compared.

use super::policy::{Policy, QUEUES};
use crate::access::{Access, Hint, Tick};
use crate::queues::{Queues, Slot, push_sparingly};
use crate::temperature::{Pace, temperature};

const DEGREES_PER_QUEUE: u8 = u8::MAX / QUEUES + 1;
/// The reads credited to a restored block double with each such step of its hint.
const HINT_PER_DOUBLING: u8 = 40;
const RESTORED_GAP_SECONDS: f32 = 60.0;

#[derive(Clone, Copy, Default)]
struct Figures {
    reads: u16,
    writes: u16,
    reading: Pace,
    writing: Pace,
}

impl Figures {
    fn record(&mut self, access: Access, now: Tick) {
        let (count, pace) = match access {
            Access::Write => (&mut self.writes, &mut self.writing),
            Access::Read | Access::Prefetch => (&mut self.reads, &mut self.reading),
        };
        pace.record((*count).into(), now);
        *count = count.saturating_add(1);
    }

    fn temperature(&self, now: Tick) -> f32 {
        temperature([(self.reads.into(), self.reading), (self.writes.into(), self.writing)], now)
    }
}

#[derive(Default)]
pub(super) struct Coldest {
    /// By slot.
    figures: Vec<Figures>,
}

impl Coldest {
    fn place(&mut self, queues: &mut Queues, slot: Slot, figures: Figures, now: Tick) {
        while self.figures.len() <= slot.index() {
            push_sparingly(&mut self.figures, Figures::default());
        }
        self.figures[slot.index()] = figures;
        queues.push(figures.temperature(now) as u8 / DEGREES_PER_QUEUE, slot);
    }
}

impl Policy for Coldest {
    fn insert(&mut self, queues: &mut Queues, slot: Slot, access: Access, now: Tick) {
        let mut figures = Figures::default();
        figures.record(access, now);
        self.place(queues, slot, figures, now);
    }

    fn hit(&mut self, queues: &mut Queues, slot: Slot, access: Access, now: Tick) {
        let mut figures = self.figures[slot.index()];
        figures.record(access, now);
        self.place(queues, slot, figures, now);
    }

    fn victim(&mut self, queues: &mut Queues, now: Tick) -> Option<Slot> {
        (0..QUEUES)
            .filter_map(|queue| queues.front(queue))
            .map(|slot| {
                (slot, self.figures[slot.index()].temperature(now), now.since(queues[slot].seen))
            })
            .min_by(|a, b| a.1.total_cmp(&b.1).then(b.2.cmp(&a.2)))
            .map(|(slot, ..)| slot)
    }

    fn hint(&self, _: &Queues, slot: Slot, now: Tick) -> Hint {
        Hint(self.figures[slot.index()].temperature(now) as u8)
    }

    fn restore(&mut self, queues: &mut Queues, slot: Slot, hint: Hint, now: Tick) {
        let figures = Figures {
            reads: 1 << (hint.0 / HINT_PER_DOUBLING).saturating_sub(1),
            reading: Pace { last: now, gap_seconds: RESTORED_GAP_SECONDS },
            ..Figures::default()
        };
        self.place(queues, slot, figures, now);
    }
}
