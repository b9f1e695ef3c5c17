//! The hit rate that the cache would have at other sizes.
//!
//! A fixed share of all blocks is sampled, by their hash, as in SHARDS (Waldspurger et al., FAST
//! 2015). For each size, a *miniature* with the same share of that size runs the mount's policy on
//! the sampled blocks (Waldspurger et al., ATC 2017). The share is lowered whenever a miniature
//! would outgrow its memory. An access that is not sampled takes no lock.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use fcache_policy::{Access, PolicyKind, Tick, Tunables};
use parking_lot::Mutex;

use super::key::{BlockKey, Standing};
use super::set::{Arrival, Set};

/// The sizes, in halves of the cache's.
const HALVES: [u64; 4] = [1, 2, 4, 8];
/// The most blocks that a miniature holds for each half. This keeps all of them under 1 MiB.
const BLOCKS_PER_HALF: u64 = 600;
/// With fewer sampled reads, chance alone would often move a rate by more than 0.03.
const LEAST_SAMPLES: f64 = 2000.0;
/// The threshold that samples every block.
const ALL: u64 = 1 << 32;

/// The shares of block reads that would hit at half, once, twice and four times the size.
pub type HitRates = [f64; HALVES.len()];

/// Consecutive blocks are spread evenly below [`ALL`], so each long run has its exact share sampled.
fn sampling_hash(key: BlockKey) -> u64 {
    key.position().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32
}

fn share_below(threshold: u64) -> f64 {
    threshold as f64 / ALL as f64
}

struct Miniature {
    halves: u64,
    set: Set,
    /// Each sampled miss counts for all those that it stands for.
    misses: f64,
}

impl Miniature {
    fn most_blocks(&self) -> usize {
        (self.halves * BLOCKS_PER_HALF) as usize
    }

    /// Returns whether it was a hit.
    fn access(&mut self, key: BlockKey, bytes: u64, room: u64, access: Access, now: Tick) -> bool {
        let set = &mut self.set;
        let is_hit = set.touch(key, access, now);
        let more = if is_hit { 0 } else { bytes };
        if set.evictable_bytes() + more > room && !set.admits(key, access, now) {
            return false;
        }
        while set.evictable_bytes() + more > room && set.evict(Some(key), now).is_some() {}
        set.update(key, bytes as u32, Standing::Evictable, Arrival::By(access), now);
        is_hit
    }
}

struct Sample {
    miniatures: [Miniature; HALVES.len()],
    policy: (PolicyKind, Tunables),
    /// The cache's, when the sample began.
    capacity: u64,
}

impl Sample {
    fn new(capacity: u64, policy: (PolicyKind, Tunables)) -> Self {
        let miniature =
            |halves| Miniature { halves, set: Set::new(policy.0, policy.1), misses: 0.0 };
        Self { miniatures: HALVES.map(miniature), policy, capacity }
    }
}

pub(super) struct Estimator {
    block_size: u64,
    /// Blocks with a lower hash are sampled. It changes only under the lock.
    threshold: AtomicU64,
    /// Sampled or not. Dividing by this keeps one hot block in the sample from skewing the rates.
    reads: AtomicU64,
    sample: Mutex<Sample>,
}

impl Estimator {
    pub fn new(capacity: u64, block_size: u64, policy: (PolicyKind, Tunables)) -> Self {
        Self {
            block_size,
            threshold: first_threshold(capacity, block_size).into(),
            reads: 0.into(),
            sample: Mutex::new(Sample::new(capacity, policy)),
        }
    }

    /// Notes an access to a block. `bytes` gives its size, and is called only if it is sampled.
    pub fn access(&self, key: BlockKey, access: Access, now: Tick, bytes: impl FnOnce() -> u64) {
        let (is_read, hash) = (access == Access::Read, sampling_hash(key));
        self.reads.fetch_add(is_read.into(), Relaxed);
        if hash >= self.threshold.load(Relaxed) {
            return;
        }
        let (bytes, mut sample) = (bytes().clamp(1, self.block_size), self.sample.lock());
        let threshold = self.threshold.load(Relaxed);
        if hash >= threshold {
            return;
        }
        let share = share_below(threshold);
        let half = sample.capacity as f64 * share / 2.0;
        for miniature in &mut sample.miniatures {
            let room = (half * miniature.halves as f64) as u64;
            if !miniature.access(key, bytes, room, access, now) && is_read {
                miniature.misses += 1.0 / share;
            }
        }
        let (all, largest) = (&sample.miniatures, &sample.miniatures[HALVES.len() - 1]);
        if all.iter().any(|miniature| miniature.set.len() > miniature.most_blocks()) {
            let lower = threshold - threshold / 8;
            self.threshold.store(lower, Relaxed);
            for miniature in &mut sample.miniatures {
                miniature.set.retain(|key| sampling_hash(key) < lower);
            }
        } else if largest.set.len() < largest.most_blocks() / 8
            && (largest.set.evictable_bytes() + self.block_size) as f64
                > half * largest.halves as f64
            && threshold < first_threshold(sample.capacity, self.block_size)
        {
            // Small files lowered the share, and the large blocks that replaced them are too few.
            *sample = self.start_over(sample.capacity, sample.policy);
        }
    }

    /// `None` while too few reads have been sampled.
    pub fn hit_rates(&self) -> Option<HitRates> {
        let (sample, reads) = (self.sample.lock(), self.reads.load(Relaxed) as f64);
        let rate = |miniature: &Miniature| (1.0 - miniature.misses / reads).max(0.0);
        (reads * share_below(self.threshold.load(Relaxed)) >= LEAST_SAMPLES)
            .then(|| sample.miniatures.each_ref().map(rate))
    }

    pub fn set_policy(&self, policy: (PolicyKind, Tunables)) {
        let mut sample = self.sample.lock();
        *sample = self.start_over(sample.capacity, policy);
    }

    /// The capacity moves a little with the size of the index, which is no reason to start over.
    pub fn set_capacity(&self, capacity: u64) {
        let mut sample = self.sample.lock();
        if capacity.abs_diff(sample.capacity) > sample.capacity / 16 {
            *sample = self.start_over(capacity, sample.policy);
        }
    }

    fn start_over(&self, capacity: u64, policy: (PolicyKind, Tunables)) -> Sample {
        self.threshold.store(first_threshold(capacity, self.block_size), Relaxed);
        self.reads.store(0, Relaxed);
        Sample::new(capacity, policy)
    }
}

/// Samples as many blocks as the miniatures can hold if all are whole.
fn first_threshold(capacity: u64, block_size: u64) -> u64 {
    (2 * BLOCKS_PER_HALF * ALL / capacity.div_ceil(block_size).max(1)).clamp(1, ALL)
}

#[cfg(test)]
mod tests {
    use super::super::simulator::Simulator;
    use super::super::tests::{BLOCK, key};
    use super::*;

    fn estimator(blocks: u64, kind: PolicyKind) -> Estimator {
        Estimator::new(blocks * BLOCK, BLOCK, (kind, Tunables::default()))
    }

    /// Reads the first block of each file, a tick apart.
    fn read(estimator: &Estimator, files: impl Iterator<Item = u64>, bytes: u64) {
        for (file, tick) in files.zip(0..) {
            estimator.access(key(file, 0), Access::Read, Tick(tick), || bytes);
        }
    }

    fn assert_near(found: HitRates, expected: HitRates) {
        let is_near = found.iter().zip(expected).all(|(one, other)| (one - other).abs() < 0.03);
        assert!(is_near, "{found:?} and {expected:?}");
    }

    #[test]
    fn estimates_match_full_simulations_of_a_skewed_trace() {
        let mut random = fastrand::Rng::with_seed(1);
        let trace: Vec<_> = (0..60_000).map(|_| (random.f64().powi(4) * 30_000.0) as u64).collect();
        let replay = |blocks| {
            let mut simulator = Simulator::new(blocks, 512, PolicyKind::Default);
            let hits = trace.iter().filter(|block| simulator.access(**block)).count();
            (hits as f64 / trace.len() as f64, simulator.estimated_hit_rates())
        };
        let runs = HALVES.map(|halves| replay(halves * 1536));
        assert_near(runs[1].1.unwrap(), runs.map(|run| run.0));
    }

    #[test]
    fn small_files_count_by_their_size() {
        let estimator = estimator(100, PolicyKind::Lru);
        // They take one and a half times the cache.
        read(&estimator, (0..4).flat_map(|_| 0..150 * 64), BLOCK / 64);
        assert_near(estimator.hit_rates().unwrap(), [0.0, 0.0, 0.75, 0.75]);
    }

    #[test]
    fn large_blocks_after_small_files_are_sampled_afresh() {
        let estimator = estimator(100, PolicyKind::Lru);
        read(&estimator, 1000..50_000, BLOCK / 256);
        read(&estimator, 100_000..101_000, BLOCK);
        read(&estimator, (0..200).flat_map(|_| 0..75), BLOCK);
        let rates = estimator.hit_rates().unwrap();
        assert!(rates[0] < 0.01 && rates[1] > 0.9, "{rates:?}");
    }

    #[test]
    fn few_reads_give_no_estimate_and_a_new_size_or_policy_starts_over() {
        let estimator = estimator(100, PolicyKind::Lru);
        let gives_one_after = |reads| {
            read(&estimator, 0..reads, BLOCK);
            estimator.hit_rates().is_some()
        };
        assert!(!gives_one_after(1999) && gives_one_after(1));
        estimator.set_capacity(99 * BLOCK);
        assert!(gives_one_after(0));
        estimator.set_capacity(200 * BLOCK);
        assert!(!gives_one_after(0) && gives_one_after(2000));
        estimator.set_policy((PolicyKind::Fifo, Tunables::default()));
        assert!(!gives_one_after(0));
    }

    #[test]
    fn an_access_that_is_not_sampled_takes_no_lock() {
        let estimator = estimator(1 << 40, PolicyKind::Default);
        let _locked = estimator.sample.lock();
        estimator.access(key(1, 0), Access::Read, Tick(0), || panic!("it is sampled"));
        assert_eq!(estimator.reads.load(Relaxed), 1);
    }

    #[test]
    fn memory_stays_under_a_mebibyte_with_every_policy() {
        for kind in PolicyKind::ALL {
            let used = allocation_counter::measure(|| {
                let estimator = estimator(1000, kind);
                read(&estimator, 0..8000, BLOCK);
                read(&estimator, 8000..30_000, BLOCK / 2);
            });
            assert!((400 << 10..1 << 20).contains(&used.bytes_max), "{kind}: {used:?}");
        }
    }
}
