//! One set: the names of its blocks, beside the ranking that orders them.
//!
//! A key is in the table exactly as long as its slot is in the ranking.

use std::cmp::Reverse;

use fcache_policy::{Access, Hint, PolicyKind, Ranking, Slot, Tick, Tunables, push_sparingly};
use hashbrown::HashTable;

use super::key::{BlockKey, Standing};

/// How the ranking learns of a block that is new to it.
#[derive(Clone, Copy)]
pub(super) enum Arrival {
    By(Access),
    Restored(Hint),
}

/// A block that was taken out, with all that is needed to put it back.
pub(super) struct Victim {
    pub key: BlockKey,
    pub bytes: u32,
    pub hint: Hint,
}

pub(super) struct Set {
    /// Holds slots and not keys, since a hash table is up to half empty.
    table: HashTable<Slot>,
    /// By slot.
    keys: Vec<BlockKey>,
    ranking: Ranking,
    held_bytes: u64,
}

impl Set {
    pub fn new(kind: PolicyKind, tunables: Tunables) -> Self {
        Self {
            table: HashTable::new(),
            keys: Vec::new(),
            ranking: Ranking::new(kind, tunables),
            held_bytes: 0,
        }
    }

    pub fn evictable_bytes(&self) -> u64 {
        self.ranking.evictable_bytes()
    }

    pub fn held_bytes(&self) -> u64 {
        self.held_bytes
    }

    pub fn hint(&self, key: BlockKey, now: Tick) -> Option<Hint> {
        Some(self.ranking.hint(self.find(key)?, now))
    }

    pub fn worth(&self, key: BlockKey, now: Tick) -> Option<(Hint, Reverse<u32>)> {
        let slot = self.find(key)?;
        Some((self.ranking.hint(slot, now), Reverse(self.ranking.idle_ticks(slot, now))))
    }

    pub fn touch(&mut self, key: BlockKey, access: Access, now: Tick) -> bool {
        self.find(key).inspect(|slot| self.ranking.touch(*slot, access, now)).is_some()
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn retain(&mut self, keeps: impl Fn(BlockKey) -> bool) {
        let unwanted = self.table.iter().copied().filter(|slot| !keeps(self.keys[slot.index()]));
        Vec::from_iter(unwanted).into_iter().for_each(|slot| self.remove(slot));
    }

    pub fn favour(&mut self, key: BlockKey, now: Tick) {
        if let Some(slot) = self.find(key) {
            self.ranking.favour(slot, now);
        }
    }

    /// A block that is here already may always grow.
    pub fn admits(&mut self, key: BlockKey, access: Access, now: Tick) -> bool {
        self.find(key).is_some() || self.ranking.admits(key.fingerprint(), access, now)
    }

    pub fn update(
        &mut self,
        key: BlockKey,
        bytes: u32,
        standing: Standing,
        arrival: Arrival,
        now: Tick,
    ) {
        let slot = match (self.find(key), bytes) {
            (None, 0) => return,
            (Some(slot), 0) => return self.remove(slot),
            (None, _) => self.insert(key, bytes, arrival, now),
            (Some(slot), _) => slot,
        };
        self.held_bytes -= self.held_bytes_of(slot);
        self.ranking.resize(slot, bytes);
        self.ranking.set_held(slot, standing == Standing::Held);
        self.held_bytes += self.held_bytes_of(slot);
    }

    /// Takes out the block that the policy values least, other than `spared`.
    pub fn evict(&mut self, spared: Option<BlockKey>, now: Tick) -> Option<Victim> {
        let spared =
            spared.and_then(|key| self.find(key)).filter(|&slot| !self.ranking.is_held(slot));
        if let Some(slot) = spared {
            self.ranking.set_held(slot, true);
        }
        let victim = self.ranking.victim(now);
        if let Some(slot) = spared {
            self.ranking.set_held(slot, false);
        }
        let slot = victim?;
        let victim = Victim {
            key: self.keys[slot.index()],
            bytes: self.ranking.bytes(slot),
            hint: self.ranking.hint(slot, now),
        };
        self.remove(slot);
        Some(victim)
    }

    /// Undoes an eviction, unless the block was declared anew meanwhile.
    pub fn put_back(&mut self, victim: &Victim, now: Tick) {
        if self.find(victim.key).is_none() {
            self.insert(victim.key, victim.bytes, Arrival::Restored(victim.hint), now);
        }
    }

    pub fn set_policy(&mut self, kind: PolicyKind, tunables: Tunables, now: Tick) {
        self.ranking.set_policy(kind, tunables, now);
    }

    fn find(&self, key: BlockKey) -> Option<Slot> {
        self.table.find(key.mixed(), |slot| self.keys[slot.index()] == key).copied()
    }

    fn held_bytes_of(&self, slot: Slot) -> u64 {
        if self.ranking.is_held(slot) { self.ranking.bytes(slot).into() } else { 0 }
    }

    fn insert(&mut self, key: BlockKey, bytes: u32, arrival: Arrival, now: Tick) -> Slot {
        let slot = match arrival {
            Arrival::By(access) => self.ranking.insert(key.fingerprint(), bytes, access, now),
            Arrival::Restored(hint) => self.ranking.restore(key.fingerprint(), bytes, hint, now),
        };
        match self.keys.get_mut(slot.index()) {
            Some(reused) => *reused = key,
            None => push_sparingly(&mut self.keys, key),
        }
        let hash = |slot: &Slot| self.keys[slot.index()].mixed();
        if self.table.len() == self.table.capacity() {
            // Removals use up a table's room too. Left to itself it would double for them.
            let mut fresh = HashTable::with_capacity(self.table.len() + self.table.len() / 8 + 1);
            for slot in self.table.drain() {
                fresh.insert_unique(hash(&slot), slot, hash);
            }
            self.table = fresh;
        }
        self.table.insert_unique(key.mixed(), slot, hash);
        slot
    }

    fn remove(&mut self, slot: Slot) {
        if let Ok(entry) =
            self.table.find_entry(self.keys[slot.index()].mixed(), |&other| other == slot)
        {
            entry.remove();
        }
        self.held_bytes -= self.held_bytes_of(slot);
        self.ranking.remove(slot);
    }
}
