//! The sets together, and the room that they share.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use fcache_policy::{Access, Hint, PolicyKind, Tick, Tunables};
use fcache_store::Geometry;
use parking_lot::Mutex;

use super::estimator::{Estimator, HitRates};
use super::key::{BlockKey, Standing};
use super::set::{Arrival, Set, Victim};

/// Bounds the memory of an empty cache. Larger caches get larger sets.
const MOST_SETS: u64 = 1 << 16;
/// How many sets are compared when a victim must come from another one.
const SETS_COMPARED: usize = 8;
const NEVER: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct SetIndex(usize);

/// How badly room is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Demand {
    /// The policy may refuse.
    Optional,
    /// Evicts nothing.
    FreeRoomOnly,
    /// Fails only if held blocks and other reservations leave no room.
    Required,
}

/// Reserved bytes, given back on drop. Declare the block with [`Sets::update`] before that.
#[must_use]
pub struct Room<'a> {
    /// Already out of the sets; the caller frees their space.
    pub victims: Vec<BlockKey>,
    sets: &'a Sets,
    bytes: u64,
}

impl Drop for Room<'_> {
    fn drop(&mut self) {
        self.sets.reserved.fetch_sub(self.bytes, Relaxed);
        self.sets.claimed.fetch_sub(self.bytes, Relaxed);
    }
}

#[repr(align(64))]
struct LockedSet {
    set: Mutex<Set>,
    /// A copy, by which to choose among sets without locking them.
    evictable_bytes: AtomicU64,
}

pub struct Sets {
    sets: Box<[LockedSet]>,
    capacity: AtomicU64,
    used: AtomicU64,
    held: AtomicU64,
    /// The parts of `used` that are in no set.
    parked: AtomicU64,
    overhead: AtomicU64,
    segment_overhead: AtomicU64,
    reserved: AtomicU64,
    /// `used + reserved` as one number, so that two callers cannot both take the same free room.
    claimed: AtomicU64,
    /// Where the next search for an overfull set starts.
    cursor: AtomicUsize,
    now: AtomicU32,
    last_tick_second: AtomicU64,
    estimator: Estimator,
}

impl Sets {
    pub fn new(
        capacity_bytes: u64,
        geometry: Geometry,
        kind: PolicyKind,
        tunables: Tunables,
    ) -> Self {
        let set_bytes = geometry.block_size.saturating_mul(geometry.assoc.into()).max(1);
        let sets = (0..(capacity_bytes / set_bytes).clamp(1, MOST_SETS))
            .map(|_| LockedSet {
                set: Mutex::new(Set::new(kind, tunables)),
                evictable_bytes: AtomicU64::new(0),
            })
            .collect();
        Self {
            sets,
            capacity: AtomicU64::new(capacity_bytes),
            used: AtomicU64::new(0),
            held: AtomicU64::new(0),
            parked: AtomicU64::new(0),
            overhead: AtomicU64::new(0),
            segment_overhead: AtomicU64::new(0),
            reserved: AtomicU64::new(0),
            claimed: AtomicU64::new(0),
            cursor: AtomicUsize::new(0),
            now: AtomicU32::new(0),
            last_tick_second: AtomicU64::new(NEVER),
            estimator: Estimator::new(capacity_bytes, geometry.block_size, (kind, tunables)),
        }
    }

    /// A hit. It counts once a tick, and the first read of a prefetched block is no hit. False if
    /// the block is not in the sets.
    pub fn touch(&self, key: BlockKey, access: Access) -> bool {
        self.home(key).lock().touch(key, access, self.now())
    }

    /// Counts an access, hit or miss, towards [`Self::estimated_hit_rates`]. The key must stay the
    /// same when the block is evicted. `bytes` gives the block's size.
    pub fn sample(&self, key: BlockKey, access: Access, bytes: impl FnOnce() -> u64) {
        self.estimator.access(key, access, self.now(), bytes);
    }

    pub fn estimated_hit_rates(&self) -> Option<HitRates> {
        self.estimator.hit_rates()
    }

    /// Ranks a block as if it had proved itself, so that warming a full cache does not pass for a
    /// scan.
    pub fn favour(&self, key: BlockKey) {
        self.home(key).lock().favour(key, self.now());
    }

    /// Reserves room for a new block, or for one to grow. `None` leaves every block in place.
    ///
    /// It frees no more than it needs: the excess after a cut in capacity is left to
    /// [`Self::shed`].
    pub fn make_room(
        &self,
        key: BlockKey,
        extra_bytes: u64,
        access: Access,
        demand: Demand,
    ) -> Option<Room<'_>> {
        let reserved = self.reserved.fetch_add(extra_bytes, Relaxed) + extra_bytes;
        let claimed = self.claimed.fetch_add(extra_bytes, Relaxed) + extra_bytes;
        let mut room = Room { victims: Vec::new(), sets: self, bytes: extra_bytes };
        let needed = claimed.saturating_sub(self.capacity()).min(extra_bytes);
        if needed == 0 {
            return Some(room);
        }
        let allowed = self.held_bytes() + reserved <= self.capacity()
            && match demand {
                Demand::Optional => self.home(key).lock().admits(key, access, self.now()),
                Demand::FreeRoomOnly => false,
                Demand::Required => true,
            };
        if !allowed {
            return None;
        }
        let (mut victims, mut freed) = (Vec::new(), 0);
        while freed < needed {
            let Some(victim) = self.evict_for(key, extra_bytes) else {
                break;
            };
            freed += u64::from(victim.bytes);
            victims.push(victim);
        }
        if freed < needed && self.claimed.load(Relaxed) > self.capacity() {
            for victim in &victims {
                self.change(self.set_of(victim.key), |set| set.put_back(victim, self.now()));
            }
            return None;
        }
        room.victims = victims.iter().map(|victim| victim.key).collect();
        Some(room)
    }

    /// Declares a block's size and standing; 0 bytes removes it. `access` matters if it is new.
    pub fn update(&self, key: BlockKey, bytes: u64, standing: Standing, access: Access) {
        self.declare(key, bytes, standing, Arrival::By(access));
    }

    /// Declares a block that was cached before this mount.
    pub fn restore(&self, key: BlockKey, bytes: u64, standing: Standing, hint: Hint) {
        self.declare(key, bytes, standing, Arrival::Restored(hint));
    }

    /// `None` if the block is not in the sets.
    pub fn hint(&self, key: BlockKey) -> Option<Hint> {
        self.home(key).lock().hint(key, self.now())
    }

    /// Orders blocks of any sets by what the policy thinks of them, and then by their last use.
    pub fn worth(&self, key: BlockKey) -> Option<impl Ord + use<>> {
        self.home(key).lock().worth(key, self.now())
    }

    /// Takes every block out.
    pub fn clear(&self) {
        (0..self.sets.len())
            .for_each(|index| self.change(SetIndex(index), |set| set.retain(|_| false)));
        self.set_parked_bytes(0);
    }

    /// Says how much room the blocks take that are cached but not in the sets.
    pub fn set_parked_bytes(&self, bytes: u64) {
        self.add_used(bytes.wrapping_sub(self.parked.swap(bytes, Relaxed)));
    }

    /// Counts room that is taken, but is no block's. This wraps around to give it back.
    pub fn add_overhead_bytes(&self, bytes: u64) {
        self.overhead.fetch_add(bytes, Relaxed);
        self.add_used(bytes);
    }

    /// Says how much of that the segments take.
    pub fn set_segment_overhead_bytes(&self, bytes: u64) {
        self.add_overhead_bytes(bytes.wrapping_sub(self.segment_overhead.swap(bytes, Relaxed)));
    }

    fn add_used(&self, bytes: u64) {
        self.used.fetch_add(bytes, Relaxed);
        self.claimed.fetch_add(bytes, Relaxed);
    }

    /// The room that the sets cannot give up.
    fn fixed_bytes(&self) -> u64 {
        self.held_bytes() + self.parked.load(Relaxed) + self.overhead.load(Relaxed)
    }

    pub fn evictable_total(&self) -> u64 {
        self.used_bytes().saturating_sub(self.fixed_bytes())
    }

    pub fn set_capacity(&self, bytes: u64) {
        self.capacity.store(bytes, Relaxed);
        self.estimator.set_capacity(bytes);
    }

    /// Takes out up to `most` blocks while the cache is over its capacity.
    pub fn shed(&self, most: usize) -> Vec<BlockKey> {
        std::iter::from_fn(|| {
            (self.used_bytes() > self.capacity()).then(|| self.evict_anywhere(None))?
        })
        .take(most)
        .map(|victim| victim.key)
        .collect()
    }

    pub fn set_policy(&self, kind: PolicyKind, tunables: Tunables) {
        for locked in &self.sets {
            locked.set.lock().set_policy(kind, tunables, self.now());
        }
        self.estimator.set_policy((kind, tunables));
    }

    /// Moves time on. Only differences matter, so the clock may start anywhere or be set back.
    pub fn tick(&self, now_ms: u64) {
        let second = now_ms / 1000;
        let passed = match self.last_tick_second.swap(second, Relaxed) {
            last if last > second => 1,
            last => (second - last).min(1 << 24) as u32,
        };
        self.now.fetch_add(passed, Relaxed);
    }

    pub fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    /// The room that is taken, held blocks included and reservations not.
    pub fn used_bytes(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn held_bytes(&self) -> u64 {
        self.held.load(Relaxed)
    }

    fn now(&self) -> Tick {
        Tick(self.now.load(Relaxed))
    }

    fn set_of(&self, key: BlockKey) -> SetIndex {
        SetIndex((key.position() % self.sets.len() as u64) as usize)
    }

    fn home(&self, key: BlockKey) -> &Mutex<Set> {
        &self.sets[self.set_of(key).0].set
    }

    fn evictable_bytes(&self, index: SetIndex) -> u64 {
        self.sets[index.0].evictable_bytes.load(Relaxed)
    }

    fn declare(&self, key: BlockKey, bytes: u64, standing: Standing, arrival: Arrival) {
        let bytes = u32::try_from(bytes).unwrap_or(u32::MAX);
        self.change(self.set_of(key), |set| set.update(key, bytes, standing, arrival, self.now()));
    }

    /// Every change of sizes goes through here, and reaches the totals before the lock is released.
    fn change<T>(&self, index: SetIndex, change: impl FnOnce(&mut Set) -> T) -> T {
        let locked = &self.sets[index.0];
        let mut set = locked.set.lock();
        let (evictable, held) = (set.evictable_bytes(), set.held_bytes());
        let result = change(&mut set);
        let more_held = set.held_bytes().wrapping_sub(held);
        let more_used = set.evictable_bytes().wrapping_sub(evictable).wrapping_add(more_held);
        self.held.fetch_add(more_held, Relaxed);
        self.add_used(more_used);
        locked.evictable_bytes.store(set.evictable_bytes(), Relaxed);
        result
    }

    fn evict_from(&self, index: SetIndex, spared: Option<BlockKey>) -> Option<Victim> {
        self.change(index, |set| set.evict(spared, self.now()))
    }

    fn evict_for(&self, key: BlockKey, extra_bytes: u64) -> Option<Victim> {
        let home = self.set_of(key);
        // Reservations count, since they have already been paid for with victims.
        let taken = self
            .fixed_bytes()
            .saturating_add(self.reserved.load(Relaxed).saturating_sub(extra_bytes));
        let budget = self.capacity().saturating_sub(taken) / self.sets.len() as u64;
        (self.evictable_bytes(home) + extra_bytes > budget)
            .then(|| self.evict_from(home, Some(key)))
            .flatten()
            .or_else(|| self.evict_anywhere(Some(key)))
    }

    /// Evicts from the fullest of a few sets, or failing that from any.
    fn evict_anywhere(&self, spared: Option<BlockKey>) -> Option<Victim> {
        let count = self.sets.len();
        let start = self.cursor.fetch_add(SETS_COMPARED, Relaxed) % count;
        let candidates = (start..start + count).map(|index| SetIndex(index % count));
        let fullest =
            candidates.clone().take(SETS_COMPARED).max_by_key(|&index| self.evictable_bytes(index));
        fullest
            .into_iter()
            .chain(candidates)
            .filter(|&index| self.evictable_bytes(index) > 0)
            .find_map(|index| self.evict_from(index, spared))
    }
}
