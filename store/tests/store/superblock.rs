//! Formatting, opening, refusing and closing a cache.

use crate::rig::*;
use fcache_store::{Geometry, OriginId, RealDisk, Stop, Store, StoreError};
use proptest::collection::vec;
use proptest::prelude::*;
use rustix::io::Errno;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

/// Opens a cache that must be refused, and left as it was.
fn refusal(rig: &Rig) -> StoreError {
    let before = rig.snapshot();
    let error = rig.try_open().err().expect("the cache is refused");
    assert!(before == rig.snapshot(), "{error}, but it was changed");
    error
}

#[test]
fn cache_remembers_its_first_format() {
    let mut rig = Rig::new();
    rig.format.origin.path = OsStr::from_bytes(b"/not\xffutf8").into();
    assert_eq!(Store::peek(&RealDisk, &rig.layout).unwrap(), None);
    assert!(!rig.layout.cache.exists());
    rig.open().close().unwrap();
    let first = rig.format.clone();
    rig.format.default_size += 1;
    let store = rig.open();
    assert_eq!(store.format(), first);
    assert_eq!(Store::peek(&RealDisk, &rig.layout).unwrap(), Some(first));
}

#[test]
fn real_disk_keeps_everything_across_a_drop_and_a_close() {
    let rig = Rig::with_meta();
    let open = || Store::open(Arc::new(RealDisk), &rig.layout, &rig.format).unwrap();
    let store = open();
    let (id, page) = (store.data.allocate().unwrap(), noise(1, 4096));
    let entry = append(&store, b"entry");
    write_pages(&store, id, 40, &page).unwrap();
    store.data.will_need(id, 0..1 << 20);
    store.data.sync(&[id]).unwrap();
    store.index.put(b"key", b"value").unwrap();
    store.index.sync().unwrap();
    assert!(store.space().unwrap().total_bytes > 0);
    drop(store);
    for clean in [false, true] {
        let store = open();
        assert_eq!(store.last_stop() == Stop::Clean, clean);
        assert_eq!(replay(&store), (vec![entry.clone()], None));
        assert_eq!(read_pages(&store, id, 40, 1), (page.clone(), vec![]));
        assert_eq!(store.index.get(b"key").unwrap().unwrap(), b"value");
        store.recovered().unwrap();
        store.close().unwrap();
    }
}

#[test]
fn other_files_in_the_cache_folder_are_left_alone() {
    let rig = Rig::new();
    fs::create_dir_all(rig.layout.cache.join("data")).unwrap();
    for name in ["journal", "superblock.0", "data/1"] {
        fs::write(rig.layout.cache.join(name), name).unwrap();
    }
    let mut before = rig.snapshot();
    let store = rig.open();
    let geometry = Geometry { block_size: 4096, assoc: 1 };
    store.reformat(geometry, JOURNAL_BYTES).unwrap();
    store.close().unwrap();
    let (ours, mut after) = (rig.layout.cache.join("fcache-store"), rig.snapshot());
    assert_eq!(fs::metadata(&ours).unwrap().mode() & 0o777, 0o700);
    after.retain(|path, _| !path.starts_with(&ours) && *path != rig.layout.cache);
    before.remove(&rig.layout.cache);
    assert_eq!(before, after);
}

#[test]
fn link_in_place_of_our_folder_is_refused() {
    let rig = Rig::new();
    let elsewhere = rig.dir.path().join("elsewhere");
    fs::create_dir(&elsewhere).unwrap();
    fs::create_dir(&rig.layout.cache).unwrap();
    std::os::unix::fs::symlink(elsewhere, rig.layout.cache.join("fcache-store")).unwrap();
    assert!(matches!(refusal(&rig), StoreError::NotOwned { .. }));
}

#[test]
fn cache_is_in_use_until_it_is_closed() {
    let rig = Rig::new();
    let store = rig.open();
    assert!(matches!(refusal(&rig), StoreError::InUse { .. }));
    let offline = Store::open_offline(rig.disk.clone(), &rig.layout.cache);
    assert!(matches!(offline, Err(StoreError::InUse { .. })));
    let id = store.data.allocate().unwrap();
    store.close().unwrap();
    let _next = rig.open();
    assert!(store.journal.append(&[b"late"]).is_err());
    assert!(store.index.put(b"late", b"").is_err());
    assert!(store.data.remove(id).is_err());
}

#[test]
fn newer_format_is_refused() {
    let rig = Rig::new();
    rig.open().close().unwrap();
    reseal(&rig.layout.superblock_files()[1], |frame| frame[12] = 3);
    let refused = refusal(&rig);
    assert!(matches!(refused, StoreError::NewerFormat { version: 3, .. }));
}

#[test]
fn either_copy_is_enough_and_repair_restores_the_other() {
    for (copy, deleted) in [(0, false), (1, false), (0, true), (1, true)] {
        let rig = Rig::new();
        rig.open().close().unwrap();
        let path = &rig.layout.superblock_files()[copy];
        flip(path, 40);
        flip(&rig.layout.journal_file(), copy as u64 * 4096 + 30);
        if deleted {
            fs::remove_file(path).unwrap();
        }
        for (repair, problems) in [(false, 2), (true, 2), (false, 0)] {
            assert_eq!(rig.open_offline().check(repair).unwrap().len(), problems);
        }
        assert_eq!(rig.open().last_stop(), Stop::Clean);
    }
}

#[test]
fn copy_with_the_higher_sequence_number_wins() {
    for stale in [0, 1] {
        let rig = Rig::new();
        let store = rig.open();
        let path = &rig.layout.superblock_files()[stale];
        let old = fs::read(path).unwrap();
        let origin = OriginId { path: "/moved".into(), filesystem: "ext4".into() };
        store.set_origin(origin.clone()).unwrap();
        assert!(store.trusted_since_ms() > 0);
        store.close().unwrap();
        fs::write(path, old).unwrap();
        assert_eq!(rig.open().format().origin, origin);
    }
}

#[test]
fn cache_without_a_superblock_is_refused_not_formatted() {
    for rig in [Rig::new(), Rig::with_meta()] {
        rig.open().close().unwrap();
        for path in rig.layout.superblock_files() {
            fs::remove_file(path).unwrap();
        }
        assert!(matches!(refusal(&rig), StoreError::Damaged { .. }));
    }
}

#[test]
fn cache_without_its_journal_is_refused() {
    let rig = Rig::new();
    rig.open().close().unwrap();
    fs::remove_file(rig.layout.journal_file()).unwrap();
    assert!(matches!(refusal(&rig), StoreError::Damaged { .. }));
}

#[test]
fn meta_may_move_but_must_be_present_and_ours() {
    let (mut rig, other) = (Rig::with_meta(), Rig::with_meta());
    rig.open().close().unwrap();
    other.open().close().unwrap();
    let moved = rig.dir.path().join("moved");
    fs::rename(rig.layout.meta.as_ref().unwrap(), &moved).unwrap();
    assert!(matches!(refusal(&rig), StoreError::MetaAbsent { .. }));
    rig.layout.meta = None;
    assert!(matches!(refusal(&rig), StoreError::MetaAbsent { .. }));
    rig.layout.meta = other.layout.meta.clone();
    assert!(matches!(refusal(&rig), StoreError::OtherMeta { .. }));
    rig.layout.meta = Some(moved);
    rig.open().close().unwrap();
    rig.open_offline();

    rig.layout.cache = rig.dir.path().join("second");
    assert!(matches!(refusal(&rig), StoreError::OtherMeta { .. }));
}

#[test]
fn worst_stop_is_reported_until_recovery_ends() {
    let rig = Rig::new();
    let store = rig.open();
    assert_eq!((store.last_stop(), store.trusted_since_ms()), (Stop::Clean, 0));
    rig.crash(store, None);
    let store = rig.open();
    assert_eq!(store.last_stop(), Stop::Killed);
    rig.crash(store, Some(1));
    rig.crash(rig.open(), None);
    rig.open().close().unwrap();
    let (store, _) = rig.recover();
    assert_eq!(store.last_stop(), Stop::PowerCut);
    rig.crash(store, None);
    let (store, _) = rig.recover();
    assert_eq!(store.last_stop(), Stop::Killed);
    let since = store.trusted_since_ms();
    assert!(since > 0);
    store.close().unwrap();
    let store = rig.open();
    assert_eq!((store.last_stop(), store.trusted_since_ms()), (Stop::Clean, since));
}

#[test]
fn run_that_saw_a_failed_sync_does_not_stop_cleanly() {
    let rig = Rig::new();
    let (store, _) = rig.recover();
    let id = store.data.allocate().unwrap();
    write_pages(&store, id, 0, &[0; 4096]).unwrap();
    rig.disk.fail_writes(Some(Errno::IO));
    store.data.sync(&[id]).unwrap_err();
    rig.disk.fail_writes(None);
    assert!(matches!(store.close(), Err(StoreError::Io { action: "sync", .. })));
    assert_eq!(rig.open().last_stop(), Stop::PowerCut);
}

#[test]
fn offline_store_reads_all_and_writes_nothing() {
    let rig = Rig::with_meta();
    let absent = Store::open_offline(rig.disk.clone(), &rig.layout.cache);
    assert!(matches!(absent, Err(StoreError::NoCache { .. })));
    let (store, _) = rig.recover();
    let entry = append(&store, b"entry");
    store.index.put(b"key", b"value").unwrap();
    store.index.sync().unwrap();
    rig.crash(store, None);
    let before = rig.snapshot();
    rig.disk.fail_writes(Some(Errno::ROFS));
    let store = rig.open_offline();
    assert_eq!(store.last_stop(), Stop::Killed);
    assert_eq!(replay(&store), (vec![entry], None));
    assert_eq!(rows(&store).len(), 1);
    assert!(store.check(false).unwrap().is_empty());
    store.close().unwrap();
    assert!(before == rig.snapshot());
}

#[test]
fn full_disk_still_opens_and_takes_journal_entries() {
    let rig = Rig::new();
    rig.open().close().unwrap();
    rig.disk.fail_writes(Some(Errno::NOSPC));
    let (store, _) = rig.recover();
    let entry = append(&store, &noise(1, 9000));
    assert!(store.index.put(b"key", b"value").unwrap_err().is_full());
    let grown = store.reformat(rig.format.geometry, 4 * JOURNAL_BYTES);
    assert!(grown.unwrap_err().is_full());
    store.close().unwrap();
    assert_eq!(rig.recover().1, [entry]);
}

#[test]
fn only_a_new_geometry_drops_index_and_data() {
    let rig = Rig::new();
    let (store, _) = rig.recover();
    let id = store.data.allocate().unwrap();
    write_pages(&store, id, 0, &[7; 4096]).unwrap();
    store.index.put(b"key", b"value").unwrap();
    let (old, _) = append(&store, b"old");
    store.reformat(rig.format.geometry, 2 * JOURNAL_BYTES).unwrap();
    assert_eq!(store.journal.capacity(), 2 * JOURNAL_BYTES);
    let new = append(&store, b"new");
    assert!(new.0 > old);
    store.close().unwrap();

    let (store, entries) = rig.recover();
    assert_eq!((entries, rows(&store).len()), (vec![new], 1));
    assert!(read_pages(&store, id, 0, 1).1.is_empty());
    let geometry = Geometry { block_size: 4096, assoc: 8 };
    store.reformat(geometry, JOURNAL_BYTES).unwrap();
    assert_eq!((store.format().geometry, rows(&store).len()), (geometry, 0));
    assert_eq!(tree(&rig.layout.data_folder()).len(), 1);
    assert!(store.data.allocate().unwrap() > id);
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn damaged_superblock_is_read_rightly_or_refused(
        hits in vec((0..2usize, 0..120u64, vec(any::<u8>(), 1..9)), 1..4),
        cut in proptest::option::of(0..120u64),
    ) {
        let rig = Rig::new();
        rig.open().close().unwrap();
        let copies = rig.layout.superblock_files();
        for (copy, offset, bytes) in hits {
            edit(&copies[copy]).write_all_at(&bytes, offset).unwrap();
        }
        if let Some(len) = cut {
            edit(&copies[0]).set_len(len).unwrap();
        }
        match rig.try_open() {
            Ok(store) => assert_eq!(store.format(), rig.format),
            Err(error) => assert!(matches!(error, StoreError::Damaged { .. })),
        }
    }

    #[test]
    fn nonsense_under_a_right_crc_causes_no_panic(
        hits in vec((any::<usize>(), any::<u8>()), 1..4),
    ) {
        let rig = Rig::new();
        rig.open().close().unwrap();
        for path in rig.layout.superblock_files() {
            reseal(&path, |frame| {
                let body = &mut frame[20..];
                hits.iter().for_each(|&(at, byte)| body[at % body.len()] = byte);
            });
        }
        if let Ok(store) = Store::open_offline(rig.disk.clone(), &rig.layout.cache) {
            replay(&store);
            store.check(false).unwrap();
        }
    }
}
