//! The journal: wrapping, torn ends, stale entries, damage and group commit.

use crate::rig::*;
use fcache_store::{Disk, DiskFile, IndexChange, Position, SimDisk, Store, StoreError};
use parking_lot::Mutex;
use proptest::collection::vec;
use proptest::prelude::*;
use rustix::io::Errno;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

fn append_some(store: &Store, count: u64) -> Entries {
    (0..count).map(|n| append(store, &noise(n, 1000))).collect()
}

#[test]
fn entries_survive_many_laps_and_kills() {
    let rig = Rig::new();
    let mut expected = Entries::new();
    for round in 0..20 {
        let (store, entries) = rig.recover();
        assert_eq!(entries, expected);
        if let Some((keep, _)) = expected.last() {
            store.journal.trim(*keep).unwrap();
            expected.drain(..expected.len() - 1);
        }
        for len in [0, 1, 20_000, 4064, round * 333] {
            let bytes = noise(round as u64, len);
            let (a, b) = bytes.split_at(len / 3);
            let at = store.journal.append(&[a, b]).unwrap();
            assert_eq!(store.journal.read(at).unwrap(), bytes);
            expected.push((at, bytes));
        }
        rig.crash(store, None);
    }
    assert!(expected[0].0.0 > 5 * JOURNAL_BYTES);
}

#[test]
fn full_ring_refuses_entries_until_it_is_trimmed() {
    let rig = Rig::new();
    let (store, _) = rig.recover();
    let journal = &store.journal;
    assert_eq!(journal.segments_in_use(), 0);
    let entries = append_some(&store, JOURNAL_BYTES / 1032);
    let refused = journal.append(&[&[0; 1000]]);
    assert!(matches!(refused, Err(StoreError::JournalFull)));
    assert_eq!(journal.segments_in_use() * journal.segment_bytes(), JOURNAL_BYTES);
    journal.trim(entries[8].0).unwrap();
    assert!(journal.read(entries[7].0).is_err());
    assert!(journal.read(Position(entries[9].0.0 + 8)).is_err());
    let last = append(&store, &[0; 1000]);
    rig.crash(store, None);
    assert_eq!(rig.recover().1, [&entries[8..], &[last]].concat());
}

#[test]
fn append_before_replay_is_refused() {
    let rig = Rig::new();
    let (store, _) = rig.recover();
    append_some(&store, 1);
    store.close().unwrap();
    let refused = rig.open().journal.append(&[b"early"]);
    assert!(matches!(refused, Err(StoreError::NotReplayed)));
}

#[test]
fn entries_beyond_a_torn_one_never_come_back() {
    for trim in [false, true] {
        let rig = Rig::new();
        let (store, _) = rig.recover();
        let old = append_some(&store, 4);
        rig.crash(store, None);
        rig.damage_journal(old[1].0, 500);

        let (store, mut entries) = rig.recover();
        assert_eq!(entries, old[..1]);
        entries.push(append(&store, &[9; 1000]));
        assert_eq!(store.journal.head(), old[2].0);
        if trim {
            store.journal.trim(store.journal.head()).unwrap();
            entries.clear();
        }
        rig.crash(store, None);
        assert_eq!(salvage(&rig.open()), (entries, None));
    }
}

#[test]
fn entries_of_an_earlier_lap_are_not_replayed() {
    let rig = Rig::new();
    let (store, _) = rig.recover();
    for _ in 0..JOURNAL_BYTES / 4096 {
        append(&store, &[1; 4096 - 32]);
    }
    store.journal.trim(store.journal.head()).unwrap();
    rig.crash(store, None);
    assert_eq!(rig.recover().1, []);
}

#[test]
fn entries_of_another_cache_are_not_replayed() {
    let (rig, other) = (Rig::new(), Rig::new());
    append_some(&other.recover().0, 3);
    rig.crash(rig.recover().0, None);
    let theirs = fs::read(other.layout.journal_file()).unwrap();
    let ring = &theirs[RING_START as usize..];
    edit(&rig.layout.journal_file()).write_all_at(ring, RING_START).unwrap();
    assert_eq!(rig.recover().1, []);
}

#[test]
fn bad_entry_that_was_synced_is_damage_and_salvage_passes_it() {
    for offset in [0, 21, 500] {
        let rig = Rig::new();
        let (store, _) = rig.recover();
        let mut written = append_some(&store, 3);
        store.journal.sync().unwrap();
        written.extend(append_some(&store, 1));
        rig.crash(store, None);
        rig.damage_journal(written.remove(1).0, offset);

        let store = rig.open();
        let (entries, damage) = replay(&store);
        assert!(entries == written[..1] && damage.is_some());
        store.close().unwrap();

        let store = rig.open();
        let (entries, damage) = salvage(&store);
        assert!(entries == written && damage.is_some());
        written.extend(append_some(&store, 1));
        store.journal.trim(written[1].0).unwrap();
        rig.crash(store, None);
        assert_eq!(rig.recover().1, written[1..]);
    }
}

#[test]
fn after_a_clean_stop_even_a_bad_last_entry_is_damage() {
    let rig = Rig::new();
    let (store, _) = rig.recover();
    let written = append_some(&store, 2);
    store.close().unwrap();
    rig.damage_journal(written[1].0, 40);
    assert!(replay(&rig.open()).1.is_some());
}

#[test]
fn journal_that_was_cut_short_is_damaged() {
    let rig = Rig::new();
    let (store, _) = rig.recover();
    append_some(&store, 2);
    rig.crash(store, None);
    edit(&rig.layout.journal_file()).set_len(RING_START).unwrap();
    assert!(replay(&rig.open()).1.is_some());
}

#[test]
fn failed_sync_stays_failed() {
    let rig = Rig::new();
    let (store, _) = rig.recover();
    append_some(&store, 1);
    rig.disk.fail_writes(Some(Errno::IO));
    store.journal.sync().unwrap_err();
    rig.disk.fail_writes(None);
    store.journal.sync().unwrap_err();
    store.journal.trim(store.journal.head()).unwrap_err();
}

/// Counts writes and syncs of files, and holds syncs up while `gate` is locked.
#[derive(Default)]
struct Watch {
    writes: AtomicU64,
    syncs: AtomicU64,
    gate: Mutex<()>,
}

struct Watched<T>(T, Arc<Watch>);

impl Disk for Watched<Arc<SimDisk>> {
    fn open(&self, path: &Path, create: bool) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(Watched(self.0.open(path, create)?, self.1.clone())))
    }
    fn make_folder(&self, path: &Path) -> io::Result<()> {
        self.0.make_folder(path)
    }
    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.0.remove_file(path)
    }
    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        self.0.remove_folder(path)
    }
    fn list(&self, folder: &Path) -> io::Result<Vec<OsString>> {
        self.0.list(folder)
    }
    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        self.0.sync_folder(path)
    }
    fn sync_filesystem(&self, folder: &Path) -> io::Result<()> {
        self.0.sync_filesystem(folder)
    }
    fn continuity(&self, folder: &Path) -> Option<String> {
        self.0.continuity(folder)
    }
    fn allow_index(&self, change: IndexChange) -> io::Result<()> {
        self.0.allow_index(change)
    }
    fn sync_index(&self, folder: &Path, changed: &[PathBuf]) -> io::Result<()> {
        self.0.sync_index(folder, changed)
    }
}

impl DiskFile for Watched<Box<dyn DiskFile>> {
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.1.writes.fetch_add(1, SeqCst);
        self.0.write(offset, bytes)
    }
    fn sync(&self) -> io::Result<()> {
        self.1.syncs.fetch_add(1, SeqCst);
        drop(self.1.gate.lock());
        self.0.sync()
    }
    fn read(&self, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        self.0.read(offset, buf)
    }
    fn set_len(&self, len: u64) -> io::Result<()> {
        self.0.set_len(len)
    }
    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        self.0.punch(range)
    }
    fn descriptor(&self) -> &File {
        self.0.descriptor()
    }
}

#[test]
fn appends_pass_a_slow_sync_and_then_share_one_flush() {
    let (rig, watch) = (Rig::new(), Arc::<Watch>::default());
    let disk = Arc::new(Watched(rig.disk.clone(), watch.clone()));
    let store = Store::open(disk, &rig.layout, &rig.format).unwrap();
    replay(&store);
    watch.writes.store(0, SeqCst);
    watch.syncs.store(0, SeqCst);
    std::thread::scope(|threads| {
        let _slow = watch.gate.lock();
        append_some(&store, 1);
        threads.spawn(|| store.journal.sync().unwrap());
        while watch.syncs.load(SeqCst) == 0 {
            std::thread::yield_now();
        }
        for _ in 0..8 {
            append_some(&store, 1);
            threads.spawn(|| store.journal.sync().unwrap());
        }
    });
    store.journal.sync().unwrap();
    assert_eq!((watch.writes.load(SeqCst), watch.syncs.load(SeqCst)), (9, 2));
}

proptest! {
    #![proptest_config(seeded(80))]

    #[test]
    fn damage_is_reported_and_never_passed_on(
        lengths in vec(0..300usize, 1..30),
        hits in vec((any::<u64>(), vec(prop_oneof![Just(0xff), any::<u8>()], 1..40)), 1..5),
    ) {
        let rig = Rig::new();
        let (store, _) = rig.recover();
        let written: Entries = lengths.iter().map(|&len| append(&store, &noise(3, len))).collect();
        let head = store.journal.head().0;
        store.close().unwrap();
        let (file, mut spoiled) = (edit(&rig.layout.journal_file()), Vec::new());
        for (at, bytes) in hits {
            file.write_all_at(&bytes, RING_START + at % head).unwrap();
            spoiled.push(at % head..at % head + bytes.len() as u64);
        }
        let store = rig.open_offline();
        let (replayed, damage) = replay(&store);
        assert!(written.starts_with(&replayed));
        assert_eq!(damage.is_some(), replayed != written);
        let (salvaged, _) = salvage(&store);
        assert!(salvaged.iter().all(|entry| written.contains(entry)));
        for entry @ (at, bytes) in &written {
            let end = at.0 + 32 + bytes.len() as u64;
            let spared = spoiled.iter().all(|hit| hit.end <= at.0 || end <= hit.start);
            assert!(!spared || salvaged.contains(entry));
            assert!(store.journal.read(*at).map_or(!spared, |read| read == *bytes));
        }
    }
}
