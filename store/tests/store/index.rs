//! The index, and what becomes of it when sled's folder is lost or damaged.

use crate::rig::*;
use fcache_store::{RealDisk, Store};
use proptest::collection::vec;
use proptest::prelude::*;
use rustix::io::Errno;
use std::fs;
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

fn fill(store: &Store, count: u32, len: usize, seed: u64) {
    let value = noise(seed, len);
    for row in 0..count {
        store.index.put(&row.to_be_bytes(), &value).unwrap();
    }
    store.index.sync().unwrap();
}

#[test]
fn scan_keeps_to_its_prefix_and_may_change_the_index() {
    let rig = Rig::new();
    let store = rig.open();
    fill(&store, 700, 10, 0);
    let scan = |from: &[u8], most: usize| {
        let mut seen = Vec::new();
        let each = |key: &[u8], _: &[u8]| {
            seen.push(key[3]);
            store.index.delete(key).unwrap();
            if seen.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        store.index.scan(&[0, 0, 1], from, each).unwrap();
        seen
    };
    assert!(scan(b"", 4).into_iter().eq(0..4));
    assert!(scan(&[0, 0, 1, 10], 999).into_iter().eq(10..=255));
    assert_eq!(rows(&store).len(), 700 - 4 - 246);
}

#[test]
fn idle_store_writes_nothing_when_synced() {
    let rig = Rig::new();
    let (store, _) = rig.recover();
    fill(&store, 3, 10, 0);
    rig.disk.kill_after(0);
    store.index.sync().unwrap();
    store.journal.sync().unwrap();
    store.journal.trim(store.journal.head()).unwrap();
    store.recovered().unwrap();
    assert!(!rig.disk.is_killed());
}

#[test]
fn killed_disk_stops_the_index() {
    let rig = Rig::new();
    let store = rig.open();
    fill(&store, 3, 10, 0);
    store.index.put(b"unsynced", b"").unwrap();
    rig.disk.kill();
    assert!(store.index.put(b"late", b"").is_err());
    assert!(store.index.sync().is_err() && store.index.clear().is_err());
    rig.crash(store, None);
    let mut rows = rows(&rig.open());
    rows.remove(&b"unsynced"[..]);
    assert_eq!(rows.len(), 3);
}

#[test]
fn deleted_folder_starts_empty_and_keeps_the_journal() {
    let rig = Rig::new();
    let (store, _) = rig.recover();
    fill(&store, 3, 10, 0);
    let entry = append(&store, b"dirty");
    store.close().unwrap();
    fs::remove_dir_all(rig.layout.index_folder()).unwrap();
    let (store, entries) = rig.recover();
    assert_eq!((entries, rows(&store).len()), (vec![entry], 0));
    fill(&store, 2, 10, 0);
    store.close().unwrap();
    assert_eq!(rows(&rig.open()).len(), 2);
}

#[test]
fn half_written_snapshot_costs_no_rows() {
    let rig = Rig::new();
    let store = rig.open();
    fill(&store, 3, 10, 0);
    rig.crash(store, None);
    let name = "snap.7FFFFFFFFFFFFFFF.generating";
    fs::write(rig.layout.index_folder().join(name), "half").unwrap();
    assert_eq!(rows(&rig.open()).len(), 3);
}

#[test]
fn check_finds_a_corrupt_folder_and_repair_keeps_its_rows() {
    let rig = Rig::new();
    let store = rig.open();
    fill(&store, 3, 10, 0);
    store.close().unwrap();
    fs::write(rig.layout.index_folder().join("db"), noise(1, 5000)).unwrap();
    for (repair, problems) in [(false, 1), (true, 1), (false, 0)] {
        let store = rig.open_offline();
        assert_eq!(store.check(repair).unwrap().len(), problems);
        store.close().unwrap();
    }
    assert_eq!(rows(&rig.open()).len(), 3);
}

fn fill_bulky(store: &Store, count: u32) {
    for row in 0..count {
        store.index.put_bulky(&row.to_be_bytes(), &noise(row.into(), 2000)).unwrap();
    }
    store.index.sync().unwrap();
}

#[test]
fn damaged_bulky_row_costs_only_itself() {
    let rig = Rig::new();
    let store = rig.open();
    fill_bulky(&store, 100);
    let mut expected = rows(&store);
    store.close().unwrap();
    flip(&rig.layout.index_folder().join("rows"), 1000);
    expected.pop_first();
    let store = rig.open();
    assert!(rows(&store) == expected);
    store.close().unwrap();
    for (repair, problems) in [(false, 1), (true, 1), (false, 0)] {
        let store = rig.open_offline();
        assert_eq!(store.check(repair).unwrap().len(), problems);
        store.close().unwrap();
    }
    assert!(rows(&rig.open()) == expected);
}

#[test]
fn damage_anywhere_in_sled_costs_no_row() {
    for sixteenth in 0..16 {
        let rig = Rig::new();
        let store = rig.open();
        fill(&store, 600, 1500, 0);
        fill(&store, 400, 1500, 1);
        fill_bulky(&store, 50);
        store.index.delete(&7u32.to_be_bytes()).unwrap();
        let expected = rows(&store);
        store.close().unwrap();
        let db = edit(&rig.layout.index_folder().join("db"));
        let at = db.metadata().unwrap().len() / 16 * sixteenth;
        db.write_all_at(&noise(at, 20_000), at).unwrap();
        assert!(rows(&rig.open()) == expected, "{sixteenth}");
    }
}

#[test]
fn power_cut_that_keeps_sled_ahead_of_its_log_is_no_damage() {
    let rig = Rig::new();
    let store = rig.open();
    fill_bulky(&store, 10);
    let (expected, log) = (rows(&store), edit(&rig.layout.index_folder().join("rows")));
    let synced = log.metadata().unwrap().len();
    store.index.put_bulky(&3u32.to_be_bytes(), b"lost").unwrap();
    store.index.put(b"lost", b"").unwrap();
    drop(store);
    log.set_len(synced + 5).unwrap();
    assert_eq!(rig.open_offline().check(false).unwrap(), [""; 0]);
    assert!(rows(&rig.open()) == expected);
}

#[test]
fn crash_between_the_renames_of_a_compaction_costs_no_row() {
    let rig = Rig::new();
    let store = rig.open();
    fill(&store, 3, 10, 0);
    drop(store);
    let folder = rig.layout.index_folder();
    fs::rename(&folder, folder.with_extension("next")).unwrap();
    fs::create_dir(folder.with_extension("old")).unwrap();
    assert_eq!(rows(&rig.open_offline()).len(), 3);
    assert_eq!(rows(&rig.open()).len(), 3);
    assert!(!folder.with_extension("old").exists());
}

#[test]
fn garbage_is_counted_across_a_remount() {
    let rig = Rig::new();
    let store = rig.open();
    fill(&store, 100, 1000, 0);
    assert_eq!(store.index.garbage_bytes(), 0);
    fill(&store, 50, 1000, 1);
    store.close().unwrap();
    let store = rig.open();
    assert!((50_000..52_000).contains(&store.index.garbage_bytes()));
    store.index.compact().unwrap();
    assert_eq!(store.index.garbage_bytes(), 0);
}

#[test]
fn offline_changes_reach_the_next_mount() {
    let rig = Rig::new();
    let store = rig.open();
    fill(&store, 3, 10, 0);
    store.close().unwrap();
    let store = rig.open_offline();
    assert_eq!(rows(&store).len(), 3);
    store.index.delete(&[0; 4]).unwrap();
    store.close().unwrap();
    assert_eq!(rows(&rig.open()).len(), 2);
}

#[test]
fn clear_needs_no_room_and_lasts() {
    let rig = Rig::new();
    let store = rig.open();
    fill(&store, 3, 10, 0);
    rig.disk.fail_writes(Some(Errno::NOSPC));
    store.index.clear().unwrap();
    assert_eq!(store.index.disk_bytes(), 0);
    rig.disk.fail_writes(None);
    store.index.put(b"new", b"").unwrap();
    rig.crash(store, Some(1));
    assert!(rows(&rig.open()).keys().all(|key| key == b"new"));
}

#[test]
fn compaction_frees_space_beside_readers() {
    let rig = Rig::new();
    let store = rig.open();
    fill(&store, 400, 16 << 10, 0);
    for row in 20..400u32 {
        store.index.delete(&row.to_be_bytes()).unwrap();
    }
    store.index.sync().unwrap();
    let (expected, before) = (rows(&store), store.index.disk_bytes());
    std::thread::scope(|threads| {
        let compaction = threads.spawn(|| store.index.compact().unwrap());
        while !compaction.is_finished() {
            assert!(rows(&store) == expected);
        }
    });
    assert!(store.index.disk_bytes() < before / 2);
    store.close().unwrap();
    assert!(rows(&rig.open()) == expected);
}

#[test]
fn large_index_is_whole_after_a_remount() {
    let rig = Rig::new();
    let open = || Store::open(Arc::new(RealDisk), &rig.layout, &rig.format).unwrap();
    let store = open();
    fill(&store, 25_000, 3 << 10, 0);
    store.close().unwrap();
    assert_eq!(rows(&open()).len(), 25_000);
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn corrupt_folder_gives_all_rows_or_none(
        clean in any::<bool>(),
        hits in vec((any::<usize>(), any::<u64>(), 0..600usize), 1..3),
    ) {
        let rig = Rig::new();
        fill(&rig.open(), 30, 12_000, 0);
        let store = rig.open();
        fill(&store, 200, 3000, 1);
        fill(&store, 100, 3000, 2);
        let expected = rows(&store);
        if clean {
            store.close().unwrap();
        }
        drop(store);
        let mut files = tree(&rig.layout.index_folder());
        files.retain(|path| path.is_file() && !path.ends_with("synced"));
        files.extend(std::iter::repeat_n(rig.layout.index_folder().join("db"), 6));
        for (file, at, len) in hits {
            let file = edit(&files[file % files.len()]);
            let at = at % file.metadata().unwrap().len().max(1);
            match len {
                0..50 => file.set_len(at).unwrap(),
                _ => file.write_all_at(&noise(at, len), at).unwrap(),
            }
        }
        let store = rig.open();
        let found = rows(&store);
        assert!(found.is_empty() || found == expected);
        fill(&store, 3, 10, 3);
    }
}
