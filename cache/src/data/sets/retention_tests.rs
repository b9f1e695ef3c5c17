//! Which blocks the policies keep, under reads that arrive as they do on a mount.

use fcache_policy::{Access, PolicyKind, Tunables};

use super::key::{BlockKey, Standing};
use super::simulator::Simulator;
use super::table::{Demand, Sets};
use super::tests::{BLOCK, admit, key, sets};

const BLOCKS: u64 = 1024;
const READAHEAD_BLOCKS: u64 = 64;
const HOT: File = File { id: 1, blocks: BLOCKS / 4 };
const SCAN: File = File { id: 2, blocks: BLOCKS * 4 };
const OTHER: File = File { id: 3, blocks: BLOCKS };

#[derive(Clone, Copy)]
struct File {
    id: u64,
    blocks: u64,
}

impl File {
    fn keys(self) -> impl Iterator<Item = BlockKey> {
        (0..self.blocks).map(move |index| key(self.id, index))
    }
}

#[derive(Clone, Copy, Debug)]
enum Reader {
    Plain,
    /// DataCache are prefetched, and then read in small pieces.
    Prefetching,
    /// The same, with a tick amid the pieces of every block.
    Straddling,
}

#[derive(Clone, Copy, Debug)]
enum Past {
    Empty,
    Scanned,
    FullOfFavourites,
    /// Reuse that LRU serves best, which makes the small queue of `default` as large as it gets.
    Drifting,
    Emptied,
}

struct Mount {
    sets: Sets,
    now_ms: u64,
}

impl Mount {
    fn new(kind: PolicyKind, past: Past) -> Self {
        let mut mount = Self { sets: sets(BLOCKS, 512, kind), now_ms: 0 };
        match past {
            Past::Empty => {}
            Past::Scanned => mount.passes(File { id: 4, ..SCAN }, 1, Reader::Plain),
            Past::FullOfFavourites => mount.passes(OTHER, 6, Reader::Plain),
            Past::Drifting => {
                for index in 0..8 * BLOCKS {
                    mount.tick();
                    mount.read(key(4, index + BLOCKS * 2 / 5));
                    mount.read(key(4, index));
                }
            }
            Past::Emptied => {
                mount.passes(File { id: 4, ..SCAN }, 1, Reader::Plain);
                for key in (File { id: 4, ..SCAN }).keys() {
                    mount.sets.update(key, 0, Standing::Evictable, Access::Write);
                }
            }
        }
        mount
    }

    fn tick(&mut self) {
        self.now_ms += 1000;
        self.sets.tick(self.now_ms);
    }

    fn request(&self, key: BlockKey, access: Access) {
        if self.sets.hint(key).is_some() {
            self.sets.touch(key, access);
        } else if let Some(_room) = self.sets.make_room(key, BLOCK, access, Demand::Optional) {
            self.sets.update(key, BLOCK, Standing::Held, access);
            self.sets.update(key, BLOCK, Standing::Evictable, access);
        }
    }

    fn read(&self, key: BlockKey) {
        self.request(key, Access::Read);
    }

    fn passes(&mut self, file: File, passes: u32, reader: Reader) {
        for _ in 0..passes {
            self.tick();
            let mut ahead = file.keys().skip(1);
            for key in file.keys() {
                if !matches!(reader, Reader::Plain) {
                    let more = if key.index.0 == 0 { READAHEAD_BLOCKS } else { 1 };
                    ahead
                        .by_ref()
                        .take(more as usize)
                        .for_each(|key| self.request(key, Access::Prefetch));
                    (0..4).for_each(|_| self.read(key));
                }
                if matches!(reader, Reader::Straddling) {
                    self.tick();
                }
                self.read(key);
            }
        }
    }

    fn percent_cached(&self, file: File) -> u64 {
        file.keys().filter_map(|key| self.sets.hint(key)).count() as u64 * 100 / file.blocks
    }
}

fn every_situation() -> impl Iterator<Item = (Past, Reader)> {
    [Past::Empty, Past::Scanned, Past::FullOfFavourites, Past::Drifting, Past::Emptied]
        .into_iter()
        .flat_map(|past| {
            [Reader::Plain, Reader::Prefetching, Reader::Straddling].map(|reader| (past, reader))
        })
}

#[test]
fn a_hot_quarter_survives_a_scan_of_four_times_the_cache() {
    for (past, reader) in every_situation() {
        for hot_reader in [Reader::Plain, Reader::Prefetching] {
            let mut mount = Mount::new(PolicyKind::Default, past);
            mount.passes(HOT, 3, hot_reader);
            mount.passes(SCAN, 1, reader);
            let cached = mount.percent_cached(HOT);
            assert!(cached >= 95, "{cached}%: {past:?}, {hot_reader:?}, {reader:?}");
        }
    }
}

#[test]
fn a_new_hot_set_takes_over_within_three_passes() {
    for (past, reader) in every_situation() {
        for blocks in [BLOCKS / 4, BLOCKS / 2, BLOCKS * 3 / 4] {
            let mut mount = Mount::new(PolicyKind::Default, past);
            mount.passes(File { id: 5, blocks }, 6, Reader::Plain);
            let new = File { id: 6, blocks };
            mount.passes(new, 3, reader);
            let cached = mount.percent_cached(new);
            assert!(cached >= 95, "{cached}%: {past:?}, {blocks}, {reader:?}");
        }
    }
}

#[test]
fn a_loop_larger_than_the_cache_keeps_most_of_the_cache_still() {
    let mut mount = Mount::new(PolicyKind::Default, Past::Empty);
    let looped = File { id: 1, blocks: BLOCKS * 3 / 2 };
    mount.passes(looped, 5, Reader::Plain);
    let misses = looped.keys().filter(|&key| {
        let missed = mount.sets.hint(key).is_none();
        mount.read(key);
        missed
    });
    assert!((misses.count() as u64) < looped.blocks - BLOCKS * 3 / 4);
}

#[test]
fn hints_carry_the_hot_set_over_a_remount() {
    for kind in [PolicyKind::Default, PolicyKind::S3Fifo, PolicyKind::Mq, PolicyKind::Heat] {
        let mut before = Mount::new(kind, Past::Empty);
        before.passes(HOT, 8, Reader::Plain);
        before.passes(OTHER, 1, Reader::Plain);
        let mut after = Mount::new(kind, Past::Empty);
        for key in OTHER.keys().chain(HOT.keys()) {
            if let Some(hint) = before.sets.hint(key) {
                after.sets.restore(key, BLOCK, Standing::Evictable, hint);
            }
        }
        after.passes(SCAN, 1, Reader::Prefetching);
        assert_eq!(after.percent_cached(HOT), 100, "{kind}");
    }
}

#[test]
fn a_change_of_policy_keeps_every_block() {
    let mut mount = Mount::new(PolicyKind::Heat, Past::Empty);
    mount.passes(OTHER, 2, Reader::Prefetching);
    for kind in PolicyKind::ALL {
        mount.sets.set_policy(kind, Tunables::default());
        assert_eq!(mount.percent_cached(OTHER), 100, "{kind}");
    }
}

#[test]
fn favoured_blocks_displace_old_ones_and_not_each_other() {
    let mount = Mount::new(PolicyKind::Default, Past::Scanned);
    let warmed = File { id: 1, blocks: BLOCKS * 3 / 4 };
    for key in warmed.keys() {
        admit(&mount.sets, key, Access::Prefetch, Demand::Required);
        mount.sets.favour(key);
    }
    assert_eq!(mount.percent_cached(warmed), 100);
}

#[test]
fn prefetched_blocks_wait_for_their_reader_but_not_for_ever() {
    let mut mount = Mount::new(PolicyKind::Default, Past::Scanned);
    let unread = File { id: 1, blocks: BLOCKS / 5 };
    unread.keys().for_each(|key| mount.request(key, Access::Prefetch));
    mount.passes(OTHER, 1, Reader::Plain);
    assert_eq!(mount.percent_cached(unread), 100);
    mount.now_ms += 60_000;
    mount.passes(SCAN, 1, Reader::Plain);
    assert_eq!(mount.percent_cached(unread), 0);
}

#[test]
fn neither_a_prefetch_nor_repeats_within_a_tick_are_hits() {
    let mut mount = Mount::new(PolicyKind::Mq, Past::Empty);
    mount.read(key(1, 0));
    mount.request(key(2, 0), Access::Prefetch);
    mount.tick();
    (0..10).for_each(|_| mount.read(key(2, 0)));
    assert_eq!(mount.sets.hint(key(2, 0)), mount.sets.hint(key(1, 0)));
    mount.tick();
    mount.read(key(2, 0));
    assert!(mount.sets.hint(key(2, 0)) > mount.sets.hint(key(1, 0)));
}

#[test]
fn mq_admits_a_block_once_it_leads_the_coldest_by_the_adjustment() {
    let tuned = Tunables { read_promote_adjustment: 0, write_promote_adjustment: 2 };
    let usual = Tunables::default();
    for (tunables, access, ticks) in [
        (usual, Access::Read, 5),
        (usual, Access::Write, 9),
        (tuned, Access::Read, 1),
        (tuned, Access::Write, 3),
    ] {
        let mut mount = Mount::new(PolicyKind::Mq, Past::Scanned);
        mount.sets.set_policy(PolicyKind::Mq, tunables);
        let admitted_after = (1..20).find(|_| {
            mount.tick();
            (0..3).for_each(|_| mount.request(key(1, 0), access));
            mount.sets.hint(key(1, 0)).is_some()
        });
        assert_eq!(admitted_after, Some(ticks), "{access:?}");
    }
}

#[test]
fn every_policy_lets_a_new_working_set_in_at_last() {
    for kind in PolicyKind::ALL {
        let mut mount = Mount::new(kind, Past::FullOfFavourites);
        mount.now_ms += 3 * 3_600_000;
        mount.passes(HOT, 15, Reader::Plain);
        assert_eq!(mount.percent_cached(HOT), 100, "{kind}");
    }
}

#[test]
fn the_simulator_holds_exactly_as_many_blocks_as_asked() {
    let hits = |looped: u64| {
        let mut simulator = Simulator::new(1000, 64, PolicyKind::Lru);
        (0..2 * looped).filter(|step| simulator.access(step % looped)).count()
    };
    assert_eq!(hits(1000), 1000);
    assert!(hits(1001) < 1000);
}
