//! What a policy remembers of blocks that are not cached: a 16-bit tag and a note each.
//!
//! Every bucket is a short FIFO queue, so the table as a whole forgets roughly oldest first. It
//! may forget early, and mistakes about one stranger in 8,000 for a block that it knows.

use crate::queues::Fingerprint;

const WAYS: usize = 8;

/// Newest first. Tag 0 marks an empty way, and those come last.
type Bucket<Note> = [(u16, Note); WAYS];

#[derive(Default)]
pub(crate) struct Ghosts<Note> {
    buckets: Vec<Bucket<Note>>,
}

impl<Note: Copy + Default> Ghosts<Note> {
    /// Remembers a block, among about `capacity` others.
    pub fn remember(&mut self, block: Fingerprint, note: Note, capacity: usize) {
        self.fit(capacity);
        let index = self.bucket_of(block);
        let bucket = &mut self.buckets[index];
        let replaced = way_of(bucket, block).unwrap_or(WAYS - 1);
        bucket.copy_within(..replaced, 1);
        bucket[0] = (tag(block), note);
    }

    pub fn get(&self, block: Fingerprint) -> Option<Note> {
        let bucket = self.buckets.get(self.bucket_of(block))?;
        Some(bucket[way_of(bucket, block)?].1)
    }

    /// Returns the block's note and forgets it.
    pub fn take(&mut self, block: Fingerprint) -> Option<Note> {
        let index = self.bucket_of(block);
        let bucket = self.buckets.get_mut(index)?;
        let way = way_of(bucket, block)?;
        let note = bucket[way].1;
        bucket.copy_within(way + 1.., way);
        bucket[WAYS - 1] = Default::default();
        Some(note)
    }

    fn bucket_of(&self, block: Fingerprint) -> usize {
        ((u64::from(block.0) * self.buckets.len() as u64) >> 32) as usize
    }

    /// Follows the number of blocks in the set, which moves with their sizes. Tags do not say
    /// where they belong, so each new bucket inherits from the old one that covered its middle.
    fn fit(&mut self, capacity: usize) {
        let (old, new) = (self.buckets.len(), capacity.div_ceil(WAYS).max(1));
        if 2 * new <= 3 * old && old <= 2 * new {
            return;
        }
        self.buckets = (0..new)
            .map(|index| {
                self.buckets.get((2 * index + 1) * old / (2 * new)).copied().unwrap_or_default()
            })
            .collect();
    }
}

fn tag(block: Fingerprint) -> u16 {
    (block.0 as u16).max(1)
}

fn way_of<Note>(bucket: &Bucket<Note>, block: Fingerprint) -> Option<usize> {
    bucket.iter().position(|way| way.0 == tag(block))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn blocks(count: usize) -> Vec<Fingerprint> {
        let mut random = fastrand::Rng::with_seed(1);
        (0..count).map(|_| Fingerprint(random.u32(..))).collect()
    }

    fn known(ghosts: &Ghosts<u16>, blocks: &[Fingerprint]) -> usize {
        blocks.iter().filter_map(|&block| ghosts.get(block)).count()
    }

    #[test]
    fn a_note_is_taken_once() {
        let mut ghosts = Ghosts::default();
        assert_eq!(ghosts.take(Fingerprint(7)), None);
        ghosts.remember(Fingerprint(7), 1, 64);
        ghosts.remember(Fingerprint(7), 2, 64);
        assert_eq!(ghosts.take(Fingerprint(7)), Some(2));
        assert_eq!(ghosts.take(Fingerprint(7)), None);
    }

    #[test]
    fn the_oldest_are_forgotten_first() {
        let (mut ghosts, blocks) = (Ghosts::default(), blocks(4000));
        blocks.iter().for_each(|&block| ghosts.remember(block, 0, 1000));
        assert!(known(&ghosts, &blocks[..1000]) < 10);
        assert!(known(&ghosts, &blocks[3500..]) > 480);
    }

    #[test]
    fn growing_keeps_what_is_known() {
        let (mut ghosts, blocks) = (Ghosts::default(), blocks(200));
        blocks.iter().for_each(|&block| ghosts.remember(block, 0, 1024));
        ghosts.remember(Fingerprint(7), 0, 2048);
        assert_eq!(known(&ghosts, &blocks), 200);
    }
}
