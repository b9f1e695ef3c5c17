//! Which rows of the index have their blocks in the sets.
//!
//! The sets cost memory for each block, so they hold the first blocks of only so many files: those
//! that were used lately, and those that have gone unused the longest, which is where victims are to
//! be found. The other rows are *parked*: they count as a sum of bytes, and keep their blocks' hints
//! in the index. The later blocks of large files always stay in the sets.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::row_key::RowKey;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Queue {
    /// In the sets because one of its blocks was used.
    Used,
    /// In the sets because its turn for eviction has come.
    Old,
    /// In the sets for good.
    Large,
    Parked,
    /// Parked, with nothing to evict.
    Pinned,
}

impl Queue {
    pub fn is_in_sets(self) -> bool {
        self < Self::Parked
    }
}

#[derive(Clone, Copy)]
struct Place {
    queue: Queue,
    turn: u64,
    /// In blocks while it is in the sets, and else in bytes.
    size: u64,
}

#[derive(Default)]
pub struct Window {
    /// Lacks the rows that this mount has not read yet.
    places: FxHashMap<RowKey, Place>,
    order: BTreeMap<(Queue, u64), RowKey>,
    sizes: [u64; 5],
    turns: u64,
    /// What the rows that are not read yet should add up to.
    pub unread_bytes: u64,
    pub unread_pinned_bytes: u64,
}

impl Window {
    pub fn queue_of(&self, key: RowKey) -> Option<Queue> {
        self.places.get(&key).map(|place| place.queue)
    }

    pub fn is_in_sets(&self, key: RowKey) -> bool {
        self.queue_of(key).is_some_and(Queue::is_in_sets)
    }

    /// Puts a row at the back of a queue.
    pub fn place(&mut self, key: RowKey, queue: Queue, size: u64) {
        self.remove(key);
        self.turns += 1;
        self.places.insert(key, Place { queue, turn: self.turns, size });
        self.order.insert((queue, self.turns), key);
        self.sizes[queue as usize] += size;
    }

    pub fn remove(&mut self, key: RowKey) {
        if let Some(Place { queue, turn, size }) = self.places.remove(&key) {
            self.order.remove(&(queue, turn));
            self.sizes[queue as usize] -= size;
        }
    }

    pub fn set_blocks(&mut self, key: RowKey, blocks: u64) {
        if let Some(place) = self.places.get_mut(&key).filter(|place| place.queue.is_in_sets()) {
            let size = &mut self.sizes[place.queue as usize];
            *size = *size - std::mem::replace(&mut place.size, blocks) + blocks;
        }
    }

    /// From front to back.
    pub fn rows_in(&self, queue: Queue) -> impl Iterator<Item = RowKey> {
        self.order.range((queue, 0)..(queue, u64::MAX)).map(|(_, key)| *key)
    }

    pub fn size_of(&self, queue: Queue) -> u64 {
        self.sizes[queue as usize]
    }

    /// The blocks in the sets that could be parked.
    pub fn blocks(&self) -> u64 {
        self.size_of(Queue::Used) + self.size_of(Queue::Old)
    }

    /// The bytes of the blocks that are not in the sets.
    pub fn bytes_outside(&self) -> u64 {
        self.size_of(Queue::Parked) + self.size_of(Queue::Pinned) + self.unread_bytes
    }

    /// The rows to park so that `most` blocks are left. Used rows keep a quarter of those, and so
    /// are parked before a policy that goes by age would come to them.
    pub fn excess(&self, most: u64) -> Vec<RowKey> {
        let (mut over, mut rows) = (self.blocks().saturating_sub(most), Vec::new());
        for (queue, kept) in [(Queue::Used, most / 4), (Queue::Old, 0)] {
            let mut left = self.size_of(queue);
            for key in self.rows_in(queue) {
                let blocks = self.places.get(&key).map_or(0, |place| place.size);
                // The front of the old rows holds the next victims, so it leaves only if it must.
                if over == 0 || left <= kept || (queue == Queue::Old && over < blocks) {
                    break;
                }
                (over, left) = (over.saturating_sub(blocks), left - blocks);
                rows.push(key);
            }
        }
        rows
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn window(rows: &[(Queue, u64)]) -> Window {
        let mut window = Window::default();
        for (group, (queue, size)) in (0..).zip(rows) {
            window.place(RowKey::heads_of(group), *queue, *size);
        }
        window
    }

    fn excess(window: &Window, most: u64) -> Vec<u64> {
        window.excess(most).into_iter().map(RowKey::group).collect()
    }

    #[test]
    fn used_rows_are_parked_first_but_keep_a_quarter() {
        let window = window(&[&[(Queue::Old, 10); 4][..], &[(Queue::Used, 10); 3]].concat());
        assert_eq!(excess(&window, 70), []);
        assert_eq!(excess(&window, 60), [4]);
        assert_eq!(excess(&window, 40), [4, 5, 0]);
    }

    #[test]
    fn large_files_are_never_parked_and_parked_rows_count_in_bytes() {
        let mut window = window(&[(Queue::Large, 1000), (Queue::Parked, 7), (Queue::Pinned, 5)]);
        assert_eq!((excess(&window, 0), window.bytes_outside()), (vec![], 12));
        window.place(RowKey::heads_of(1), Queue::Old, 2);
        assert_eq!((excess(&window, 0), window.bytes_outside()), (vec![1], 5));
    }
}
