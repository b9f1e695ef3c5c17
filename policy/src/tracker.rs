//! The temperature of each file and of each 1 MiB range of it, in bounded memory.
//!
//! Files and ranges are sharded apart, so one huge file can use the whole allowance of ranges.
//! A full shard drops its coldest quarter. No two locks are ever held at once.
//!
//! The hottest entries are saved a shard at a time. A tracker that is restored from them goes on
//! with their clock, so nothing cools in between.

use std::cmp::Reverse;
use std::hash::{BuildHasher, Hash};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, MutexGuard};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use crate::access::Tick;
use crate::temperature::{Pace, temperature};

const RANGE_BYTES: u64 = 1 << 20;
const SHARDS: usize = 64;
// Under 7/16 of a power of two, so that a table with churn rehashes in place and stops growing.
const FILES_PER_SHARD: usize = 890;
const RANGES_PER_SHARD: usize = 1780;
const SAVED_PER_SHARD: usize = 256;
/// A file with more ranges than this has them found by a scan and not by look-ups.
const MOST_LOOKUPS: u64 = 4096;
const COLD: f32 = 64.0;
/// The age interval at which entries expire by their true temperature.
const USUAL_AGE_MS: u64 = 300_000;

/// The use of a file or of a range.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Heat {
    pub reads: u64,
    pub writes: u64,
    pub temperature: u8,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FileHeat {
    pub heat: Heat,
    /// By offset, hottest first.
    pub ranges: Vec<(u64, Heat)>,
}

/// The hottest entries of one shard, in the form in which they are saved.
#[derive(Serialize, Deserialize)]
pub struct HeatShard {
    number: u8,
    taken: Tick,
    files: Vec<(u64, Figures)>,
    ranges: Vec<((u64, u64), Figures)>,
}

impl HeatShard {
    /// A later shard with the same number replaces this one.
    pub fn number(&self) -> u8 {
        self.number
    }

    pub fn files(&self) -> impl Iterator<Item = u64> {
        self.files.iter().map(|(file, _)| *file)
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && self.ranges.is_empty()
    }
}

/// Count and pace of reads, then of writes.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Figures([(u64, Pace); 2]);

impl Figures {
    fn record(&mut self, write: bool, now: Tick) {
        let (count, pace) = &mut self.0[usize::from(write)];
        pace.record(*count, now);
        *count += 1;
    }

    fn temperature(&self, now: Tick) -> f32 {
        temperature(self.0, now)
    }

    fn heat(&self, now: Tick) -> Heat {
        Heat {
            reads: self.0[0].0,
            writes: self.0[1].0,
            temperature: self.temperature(now).round() as u8,
        }
    }

    /// Idle for the age interval, and cold. A shorter interval than usual cools faster in
    /// proportion, or it would make no difference to anything that was ever warm.
    fn has_expired(&self, now: Tick, age_ms: u64) -> bool {
        let used = self.0.iter().filter(|(count, _)| *count > 0);
        let idle = used.map(|(_, pace)| now.since(pace.last)).min().unwrap_or(0);
        let scaled = (u64::from(idle) * USUAL_AGE_MS / age_ms.max(1)).min(1 << 30) as u32;
        let then = Tick(now.0.wrapping_sub(idle).wrapping_add(scaled));
        u64::from(idle) * 1000 >= age_ms && self.temperature(then) < COLD
    }
}

#[derive(Default)]
struct File {
    figures: Figures,
    /// No range from this one on has an entry.
    range_end: u64,
}

#[derive(Default)]
struct FileShard {
    tracked: FxHashMap<u64, File>,
    opted_out: FxHashSet<u64>,
}

/// By file and number of the range.
type RangeShard = FxHashMap<(u64, u64), Figures>;

#[derive(Default)]
#[repr(align(64))]
struct Shard<T> {
    table: Mutex<T>,
    is_unsaved: AtomicBool,
}

struct Shards<T>(Box<[Shard<T>]>);

impl<T: Default> Default for Shards<T> {
    fn default() -> Self {
        Self((0..SHARDS).map(|_| Shard::default()).collect())
    }
}

impl<T> Shards<T> {
    fn shard(&self, key: impl Hash) -> &Shard<T> {
        // Mixed again, since the tables within use the same hash.
        let hash = FxBuildHasher.hash_one(key).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        &self.0[(hash >> (64 - SHARDS.ilog2())) as usize]
    }

    fn of(&self, key: impl Hash) -> MutexGuard<'_, T> {
        self.shard(key).table.lock()
    }

    /// The same, for a change that must be saved.
    fn edit(&self, key: impl Hash) -> MutexGuard<'_, T> {
        let shard = self.shard(key);
        let table = shard.table.lock();
        shard.is_unsaved.store(true, Relaxed);
        table
    }

    fn mark_all_unsaved(&self) {
        self.0.iter().for_each(|shard| shard.is_unsaved.store(true, Relaxed));
    }

    /// The shards that were edited since the last call, with their positions.
    fn take_unsaved(&self) -> impl Iterator<Item = (u8, MutexGuard<'_, T>)> {
        let unsaved = (0..).zip(&self.0).filter(|(_, shard)| shard.is_unsaved.swap(false, Relaxed));
        unsaved.map(|(position, shard)| (position, shard.table.lock()))
    }

    fn each(&self) -> impl Iterator<Item = MutexGuard<'_, T>> {
        self.0.iter().map(|shard| shard.table.lock())
    }
}

/// Files are known by their node id; times are in milliseconds on any one clock.
#[derive(Default)]
pub struct HeatTracker {
    files: Shards<FileShard>,
    ranges: Shards<RangeShard>,
    /// The tick at 0 ms.
    start: Tick,
}

impl HeatTracker {
    pub fn new() -> Self {
        Self::default()
    }

    /// Goes on from saved shards. Its clock starts at 0 ms, where the latest of them was taken.
    pub fn restored(shards: &[HeatShard]) -> Self {
        let latest = |one: Tick, other: Tick| if other.since(one) > 0 { other } else { one };
        let start = shards.iter().map(|shard| shard.taken).reduce(latest).unwrap_or_default();
        let tracker = Self { start, ..Self::default() };
        for &(file, figures) in shards.iter().flat_map(|shard| &shard.files) {
            tracker.files.of(file).tracked.insert(file, File { figures, range_end: 0 });
        }
        for &((file, range), figures) in shards.iter().flat_map(|shard| &shard.ranges) {
            match tracker.files.of(file).tracked.get_mut(&file) {
                Some(entry) => entry.range_end = entry.range_end.max(range.saturating_add(1)),
                None => continue,
            }
            tracker.ranges.of((file, range)).insert((file, range), figures);
        }
        tracker
    }

    /// The shards that have changed since the last call. Cooling is no change.
    pub fn take_unsaved(&self, now_ms: u64) -> Vec<HeatShard> {
        let taken = self.tick(now_ms);
        // Copied first, so that no request waits for the ranking.
        let files = self.files.take_unsaved().map(|(number, shard)| {
            let files = shard.tracked.iter().map(|(id, file)| (*id, file.figures)).collect();
            HeatShard { number, taken, files, ranges: Vec::new() }
        });
        let ranges = self.ranges.take_unsaved().map(|(position, shard)| {
            let ranges = shard.iter().map(|(key, figures)| (*key, *figures)).collect();
            HeatShard { number: SHARDS as u8 + position, taken, files: Vec::new(), ranges }
        });
        let trim = |mut shard: HeatShard| {
            keep_hottest(&mut shard.files, taken);
            keep_hottest(&mut shard.ranges, taken);
            shard
        };
        files.chain(ranges).map(trim).collect()
    }

    pub fn mark_all_unsaved(&self) {
        self.files.mark_all_unsaved();
        self.ranges.mark_all_unsaved();
    }

    /// Counts one request for the file, and one for each range that it touches.
    pub fn record(&self, file: u64, offset: u64, len: u64, write: bool, now_ms: u64) {
        let now = self.tick(now_ms);
        let first = offset / RANGE_BYTES;
        let end =
            (offset.saturating_add(len.max(1) - 1) / RANGE_BYTES + 1).min(first + MOST_LOOKUPS);
        let mut dropped = Vec::new();
        {
            let mut shard = self.files.edit(file);
            if shard.opted_out.contains(&file) {
                return;
            }
            if shard.tracked.len() >= FILES_PER_SHARD {
                dropped = drop_coldest(&mut shard.tracked, |file| file.figures.temperature(now));
            }
            let entry = shard.tracked.entry(file).or_default();
            entry.figures.record(write, now);
            entry.range_end = entry.range_end.max(end);
        }
        for (file, entry) in dropped {
            self.drop_ranges(file, entry.range_end);
        }
        for range in first..end {
            let mut shard = self.ranges.edit((file, range));
            if shard.len() >= RANGES_PER_SHARD {
                drop_coldest(&mut shard, |figures| figures.temperature(now));
            }
            shard.entry((file, range)).or_default().record(write, now);
        }
    }

    /// Drops what is cold and has been idle for `age_ms`.
    pub fn refresh(&self, now_ms: u64, age_ms: u64) {
        let now = self.tick(now_ms);
        let mut dropped = FxHashSet::default();
        for mut shard in self.files.each() {
            let expired = shard.tracked.extract_if(|_, file| file.figures.has_expired(now, age_ms));
            dropped.extend(expired.map(|(file, _)| file));
        }
        for mut shard in self.ranges.each() {
            shard.retain(|(file, _), figures| {
                !dropped.contains(file) && !figures.has_expired(now, age_ms)
            });
        }
    }

    pub fn file(&self, file: u64, now_ms: u64) -> Option<FileHeat> {
        let now = self.tick(now_ms);
        let (heat, range_end) = {
            let shard = self.files.of(file);
            let entry = shard.tracked.get(&file)?;
            (entry.figures.heat(now), entry.range_end)
        };
        let mut ranges = Vec::new();
        let mut found =
            |range: u64, figures: &Figures| ranges.push((range * RANGE_BYTES, figures.heat(now)));
        if range_end <= MOST_LOOKUPS {
            for key in (0..range_end).map(|range| (file, range)) {
                if let Some(figures) = self.ranges.of(key).get(&key) {
                    found(key.1, figures);
                }
            }
        } else {
            for shard in self.ranges.each() {
                shard
                    .iter()
                    .filter(|(key, _)| key.0 == file)
                    .for_each(|(key, figures)| found(key.1, figures));
            }
        }
        sort_hottest_first(&mut ranges);
        Some(FileHeat { heat, ranges })
    }

    /// Every tracked file, hottest first.
    pub fn files(&self, now_ms: u64) -> Vec<(u64, Heat)> {
        let (mut files, now) = (Vec::new(), self.tick(now_ms));
        for shard in self.files.each() {
            files.extend(shard.tracked.iter().map(|(&id, file)| (id, file.figures.heat(now))));
        }
        sort_hottest_first(&mut files);
        files
    }

    /// Turning tracking off also drops the file's figures.
    pub fn set_tracking(&self, file: u64, on: bool) {
        if on {
            self.files.of(file).opted_out.remove(&file);
        } else {
            self.files.of(file).opted_out.insert(file);
            self.drop_figures(file);
        }
    }

    pub fn is_tracking(&self, file: u64) -> bool {
        !self.files.of(file).opted_out.contains(&file)
    }

    /// Drops all that is known of a file that is gone, its setting included.
    pub fn forget(&self, file: u64) {
        self.set_tracking(file, true);
        self.drop_figures(file);
    }

    /// Drops all figures, and keeps the settings of files.
    pub fn clear(&self) {
        self.files.each().for_each(|mut shard| shard.tracked = FxHashMap::default());
        self.ranges.each().for_each(|mut shard| *shard = FxHashMap::default());
        self.mark_all_unsaved();
    }

    pub fn is_empty(&self) -> bool {
        self.files.each().all(|shard| shard.tracked.is_empty())
    }

    fn tick(&self, now_ms: u64) -> Tick {
        Tick(self.start.0.wrapping_add((now_ms / 1000) as u32))
    }

    fn drop_figures(&self, file: u64) {
        let entry = self.files.edit(file).tracked.remove(&file);
        if let Some(entry) = entry {
            self.drop_ranges(file, entry.range_end);
        }
    }

    fn drop_ranges(&self, file: u64, range_end: u64) {
        if range_end <= MOST_LOOKUPS {
            for key in (0..range_end).map(|range| (file, range)) {
                self.ranges.edit(key).remove(&key);
            }
        } else {
            self.ranges.each().for_each(|mut shard| shard.retain(|key, _| key.0 != file));
            self.ranges.mark_all_unsaved();
        }
    }
}

fn keep_hottest<K>(entries: &mut Vec<(K, Figures)>, now: Tick) {
    // Floats that are not negative have the order of their bits.
    entries.sort_by_cached_key(|(_, figures)| Reverse(figures.temperature(now).to_bits()));
    entries.truncate(SAVED_PER_SHARD);
    entries.shrink_to_fit();
}

fn sort_hottest_first(entries: &mut [(u64, Heat)]) {
    entries.sort_unstable_by_key(|&(key, heat)| {
        (Reverse((heat.temperature, heat.reads + heat.writes)), key)
    });
}

/// Removes and returns a quarter of a table that is not empty.
#[cold]
fn drop_coldest<K: Copy + Eq + Hash, V>(
    table: &mut FxHashMap<K, V>,
    temperature: impl Fn(&V) -> f32,
) -> Vec<(K, V)> {
    let mut ranked: Vec<_> = table.iter().map(|(&key, value)| (temperature(value), key)).collect();
    let (coldest, ..) = ranked.select_nth_unstable_by(table.len() / 4, |a, b| a.0.total_cmp(&b.0));
    coldest.iter().filter_map(|(_, key)| table.remove_entry(key)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINUTE: u64 = 60_000;

    fn read(tracker: &HeatTracker, file: u64, range: u64, times: u64) {
        (0..times).for_each(|_| tracker.record(file, range * RANGE_BYTES, 4096, false, 0));
    }

    fn offsets(tracker: &HeatTracker, file: u64) -> Vec<u64> {
        tracker.file(file, 0).unwrap().ranges.iter().map(|range| range.0).collect()
    }

    #[test]
    fn a_request_counts_once_for_its_file_and_for_each_range() {
        let tracker = HeatTracker::new();
        tracker.record(1, RANGE_BYTES - 1, 2, true, 0);
        tracker.record(1, 0, RANGE_BYTES, false, 0);
        let file = tracker.file(1, 0).unwrap();
        assert_eq!((file.heat.reads, file.heat.writes), (1, 1));
        let ranges: Vec<_> =
            file.ranges.iter().map(|(at, heat)| (*at, heat.reads, heat.writes)).collect();
        assert_eq!(ranges, [(0, 1, 1), (RANGE_BYTES, 0, 1)]);
    }

    #[test]
    fn files_and_ranges_come_hottest_first() {
        let tracker = HeatTracker::new();
        read(&tracker, 1, 0, 2);
        read(&tracker, 2, 3, 5);
        read(&tracker, 2, 1 << 30, 50);
        assert_eq!(tracker.files(0).iter().map(|file| file.0).collect::<Vec<_>>(), [2, 1]);
        assert_eq!(offsets(&tracker, 2), [1 << 50, 3 << 20]);
    }

    #[test]
    fn entries_go_once_they_are_idle_and_cold() {
        let tracker = HeatTracker::new();
        read(&tracker, 1, 0, 1);
        read(&tracker, 2, 0, 1000);
        tracker.refresh(4 * MINUTE, 5 * MINUTE);
        assert_eq!(tracker.files(0).len(), 2);
        tracker.refresh(30 * MINUTE, 5 * MINUTE);
        assert!(tracker.file(1, 0).is_none() && tracker.file(2, 0).is_some());
        tracker.refresh(180 * MINUTE, 5 * MINUTE);
        assert!(tracker.is_empty() && tracker.ranges.each().all(|shard| shard.is_empty()));
    }

    #[test]
    fn a_short_age_interval_drops_hot_entries_soon() {
        let tracker = HeatTracker::new();
        read(&tracker, 1, 0, 1000);
        tracker.refresh(MINUTE / 2, 1000);
        assert!(tracker.is_empty());
    }

    #[test]
    fn a_flood_stays_bounded_and_spares_what_is_hot() {
        let tracker = HeatTracker::new();
        read(&tracker, 0, 7, 100);
        for other in 2..130_000 {
            read(&tracker, other, 0, 1);
            read(&tracker, 1, other, 1);
        }
        assert!(tracker.files.each().all(|shard| shard.tracked.len() <= FILES_PER_SHARD));
        assert!(tracker.ranges.each().all(|shard| shard.len() <= RANGES_PER_SHARD));
        assert_eq!(offsets(&tracker, 0), [7 << 20]);
    }

    #[test]
    fn a_restored_tracker_goes_on_where_the_latest_shard_was_taken() {
        let tracker = HeatTracker::new();
        read(&tracker, 1, 3, 50);
        let mut shards = tracker.take_unsaved(MINUTE);
        tracker.record(2, 0, 1, true, 9 * MINUTE);
        shards.extend(tracker.take_unsaved(10 * MINUTE));
        let restored = HeatTracker::restored(&shards);
        assert_eq!(restored.files(MINUTE), tracker.files(11 * MINUTE));
        assert_eq!(restored.file(1, 0), tracker.file(1, 10 * MINUTE));
        assert_eq!(offsets(&restored, 1), [3 << 20]);
    }

    #[test]
    fn only_a_use_or_a_removal_needs_saving() {
        let tracker = HeatTracker::new();
        (1..=2).for_each(|file| read(&tracker, file, 0, 1));
        let restored = HeatTracker::restored(&tracker.take_unsaved(0));
        tracker.refresh(180 * MINUTE, MINUTE);
        assert!(tracker.take_unsaved(0).is_empty() && restored.take_unsaved(0).is_empty());
        restored.forget(1);
        let unsaved = restored.take_unsaved(0);
        assert!(unsaved.len() == 2 && unsaved.iter().all(HeatShard::is_empty));
    }

    #[test]
    fn what_is_saved_is_bounded_and_the_hottest() {
        let tracker = HeatTracker::new();
        (0..25_000).for_each(|file| read(&tracker, file, 0, if file % 10 == 0 { 3 } else { 1 }));
        let shards = tracker.take_unsaved(0);
        assert!(shards.iter().all(|shard| shard.files.len() + shard.ranges.len() <= 256));
        let restored = HeatTracker::restored(&shards);
        assert!((0..25_000).step_by(10).all(|file| offsets(&restored, file) == [0]));
    }

    #[test]
    fn a_file_that_opted_out_leaves_no_figures() {
        let tracker = HeatTracker::new();
        read(&tracker, 1, 0, 1);
        tracker.set_tracking(1, false);
        tracker.clear();
        read(&tracker, 1, 1, 1);
        assert!(!tracker.is_tracking(1) && tracker.is_empty());
        tracker.set_tracking(1, true);
        read(&tracker, 1, 2, 1);
        assert_eq!(offsets(&tracker, 1), [2 << 20]);
    }

    #[test]
    fn a_forgotten_file_starts_afresh() {
        let tracker = HeatTracker::new();
        read(&tracker, 1, 0, 1);
        tracker.forget(1);
        read(&tracker, 1, 2, 1);
        assert_eq!(offsets(&tracker, 1), [2 << 20]);
    }
}
