//! The books of the sets, and the rules that hold under every policy.

use std::collections::HashMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use fcache_policy::{Access, PolicyKind, Tunables};
use fcache_store::{FileId, Geometry};

use super::key::{BlockIndex, BlockKey, Standing};
use super::table::{Demand, Sets};

pub(super) const BLOCK: u64 = 256 << 10;

pub(super) fn key(file: u64, index: u64) -> BlockKey {
    BlockKey { file: FileId(file), index: BlockIndex(index) }
}

pub(super) fn sets(blocks: u64, assoc: u32, kind: PolicyKind) -> Sets {
    Sets::new(blocks * BLOCK, Geometry { block_size: BLOCK, assoc }, kind, Tunables::default())
}

/// Returns the victims, or `None` if the block was refused.
pub(super) fn admit(
    sets: &Sets,
    key: BlockKey,
    access: Access,
    demand: Demand,
) -> Option<Vec<BlockKey>> {
    let room = sets.make_room(key, BLOCK, access, demand)?;
    sets.update(key, BLOCK, Standing::Evictable, access);
    Some(room.victims.clone())
}

fn full(blocks: u64, assoc: u32, kind: PolicyKind) -> Sets {
    let sets = sets(blocks, assoc, kind);
    (0..blocks)
        .for_each(|index| sets.update(key(0, index), BLOCK, Standing::Evictable, Access::Read));
    sets
}

#[test]
fn nothing_is_evicted_or_refused_while_any_room_is_free() {
    for kind in PolicyKind::ALL {
        let sets = sets(64, 8, kind);
        for in_one_set in (0..64).map(|index| key(1, index * 8)) {
            assert_eq!(admit(&sets, in_one_set, Access::Read, Demand::Optional), Some(vec![]));
        }
        assert_eq!(admit(&sets, key(2, 0), Access::Read, Demand::FreeRoomOnly), None);
    }
}

#[test]
fn a_set_that_outgrew_its_budget_gives_the_room_back() {
    let sets = sets(64, 8, PolicyKind::Fifo);
    for index in (0..64).map(|index| index * 8).chain(1000..1064) {
        admit(&sets, key(1, index), Access::Read, Demand::Optional);
    }
    assert!((1000..1064).all(|index| sets.hint(key(1, index)).is_some()));
}

#[test]
fn held_blocks_stay_and_may_fill_the_cache_from_one_set() {
    for kind in PolicyKind::ALL {
        let sets = full(64, 8, kind);
        for dirty in (0..64).map(|index| key(1, index * 8)) {
            let room = sets.make_room(dirty, BLOCK, Access::Write, Demand::Required).unwrap();
            assert!(matches!(room.victims[..], [BlockKey { file: FileId(0), .. }]));
            sets.update(dirty, BLOCK, Standing::Held, Access::Write);
        }
        assert_eq!(admit(&sets, key(2, 0), Access::Write, Demand::Required), None);
        sets.update(key(1, 8), BLOCK, Standing::Evictable, Access::Write);
        assert_eq!(admit(&sets, key(2, 0), Access::Write, Demand::Required), Some(vec![key(1, 8)]));
    }
}

#[test]
fn a_growing_block_is_not_its_own_victim_and_a_refusal_evicts_nothing() {
    let sets = full(2, 2, PolicyKind::Fifo);
    assert!(sets.make_room(key(0, 0), 2 * BLOCK, Access::Write, Demand::Required).is_none());
    assert_eq!(sets.used_bytes(), 2 * BLOCK);
    let room = sets.make_room(key(0, 0), 4096, Access::Write, Demand::Required).unwrap();
    assert_eq!(room.victims, [key(0, 1)]);
}

#[test]
fn room_stays_reserved_until_it_is_dropped() {
    let sets = sets(1, 1, PolicyKind::Default);
    let room = sets.make_room(key(1, 0), BLOCK, Access::Read, Demand::Required).unwrap();
    assert_eq!(admit(&sets, key(2, 0), Access::Read, Demand::Required), None);
    drop(room);
    assert_eq!(admit(&sets, key(2, 0), Access::Read, Demand::Required), Some(vec![]));
}

#[test]
fn small_blocks_cost_only_their_size() {
    let sets = sets(4, 4, PolicyKind::Default);
    (0..256).for_each(|file| sets.update(key(file, 0), 4096, Standing::Evictable, Access::Read));
    assert_eq!(admit(&sets, key(999, 0), Access::Read, Demand::Optional).unwrap().len(), 64);
}

#[test]
fn a_cut_in_capacity_is_shed_in_steps_and_from_all_sets() {
    let sets = full(64, 16, PolicyKind::Fifo);
    sets.set_capacity(16 * BLOCK);
    assert_eq!(admit(&sets, key(0, 64), Access::Read, Demand::Required).unwrap().len(), 1);
    assert_eq!([30, 30, 30].map(|most| sets.shed(most).len()), [30, 18, 0]);
    assert!((49..=64).all(|index| sets.hint(key(0, index)).is_some()));
}

#[test]
fn the_books_match_a_model_through_any_calls() {
    for seed in 0..30 {
        let mut random = fastrand::Rng::with_seed(seed);
        let sets = sets(24, random.u32(1..30), random.choice(PolicyKind::ALL).unwrap());
        let mut model: HashMap<BlockKey, (u64, Standing)> = HashMap::new();
        for step in 0..1500 {
            let key = key(random.u64(..4), random.u64(..30));
            let access = random.choice([Access::Read, Access::Write, Access::Prefetch]).unwrap();
            let standing = if random.u8(..5) == 0 { Standing::Held } else { Standing::Evictable };
            let bytes = model.get(&key).map_or(0, |block| block.0);
            let mut victims = Vec::new();
            match random.u8(..40) {
                0 => sets.set_policy(random.choice(PolicyKind::ALL).unwrap(), Tunables::default()),
                1 => sets.set_capacity(random.u64(..30) * BLOCK),
                2 => victims = sets.shed(5),
                3 => sets.favour(key),
                4..8 => sets.tick(step * 1000),
                8..16 => _ = sets.touch(key, access),
                16..19 => {
                    sets.update(key, 0, standing, access);
                    model.remove(&key);
                }
                _ => {
                    let demand = random
                        .choice([Demand::Optional, Demand::FreeRoomOnly, Demand::Required])
                        .unwrap();
                    let (extra, limit) =
                        (random.u64(1..BLOCK), sets.capacity().max(sets.used_bytes()));
                    if let Some(room) = sets.make_room(key, extra, access, demand) {
                        sets.update(key, bytes + extra, standing, access);
                        model.insert(key, (bytes + extra, standing));
                        victims.clone_from(&room.victims);
                        assert!(sets.used_bytes() <= limit, "seed {seed}");
                    } else if demand == Demand::Required {
                        assert!(sets.held_bytes() + bytes + extra > sets.capacity(), "seed {seed}");
                    }
                }
            }
            for victim in victims {
                assert!(
                    matches!(model.remove(&victim), Some((_, Standing::Evictable))),
                    "seed {seed}"
                );
            }
            let held = model.values().filter(|block| block.1 == Standing::Held);
            assert_eq!(sets.held_bytes(), held.map(|block| block.0).sum::<u64>(), "seed {seed}");
            assert_eq!(
                sets.used_bytes(),
                model.values().map(|block| block.0).sum::<u64>(),
                "seed {seed}"
            );
            assert_eq!(sets.hint(key).is_some(), model.contains_key(&key), "seed {seed}");
        }
    }
}

#[test]
fn racing_threads_neither_overfill_the_cache_nor_lose_a_block() {
    let sets = sets(64, 16, PolicyKind::Default);
    let evicted = AtomicUsize::new(0);
    std::thread::scope(|scope| {
        for file in 0..4 {
            let (sets, evicted) = (&sets, &evicted);
            scope.spawn(move || {
                for index in 0..5000 {
                    let victims =
                        admit(sets, key(file, index), Access::Write, Demand::Required).unwrap();
                    evicted.fetch_add(victims.len(), Relaxed);
                    assert!(sets.used_bytes() <= sets.capacity());
                }
            });
        }
    });
    assert_eq!(evicted.into_inner() as u64 + sets.used_bytes() / BLOCK, 20_000);
}
