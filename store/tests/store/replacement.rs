//! Replacing all that the journal holds.

use crate::rig::*;
use fcache_store::{Store, StoreError};
use rustix::io::Errno;
use std::fs;
use std::os::unix::fs::MetadataExt;

/// Fills the journal of a new cache to its last byte, and stops.
fn fill(rig: &Rig) -> Entries {
    let (store, _) = rig.recover();
    let entries = (0..16).map(|seed| append(&store, &noise(seed, 4096 - 32))).collect();
    assert!(matches!(store.journal.append(&[]), Err(StoreError::JournalFull)));
    store.close().unwrap();
    entries
}

fn fresh() -> Vec<Vec<u8>> {
    [9000, 0, 1, 4064].map(|len| noise(99, len)).into()
}

fn replace(store: &Store, entries: Vec<Vec<u8>>) -> Entries {
    store.replace_journal(&entries).unwrap().into_iter().zip(entries).collect()
}

fn has_leftover(rig: &Rig) -> bool {
    rig.layout.journal_file().with_extension("next").exists()
}

#[test]
fn replaced_journal_works_as_any_other() {
    let rig = Rig::with_meta();
    let old = fill(&rig);
    let (store, _) = rig.recover();
    let mut entries = replace(&store, fresh());
    assert!(entries[0].0 > old[15].0 && store.journal.read(old[15].0).is_err());
    assert_eq!((store.journal.tail(), store.journal.capacity()), (entries[0].0, JOURNAL_BYTES));
    assert_eq!(replay(&store), (entries.clone(), None));
    for seed in 0..40 {
        entries.push(append(&store, &noise(seed, 5000)));
        assert_eq!(store.journal.read(entries[0].0).unwrap(), entries.remove(0).1);
        store.journal.trim(entries[0].0).unwrap();
    }
    rig.crash(store, Some(1));
    let (store, found) = rig.recover();
    assert_eq!(found, entries);

    let long = replace(&store, vec![noise(1, JOURNAL_BYTES as usize - 32)]);
    assert_eq!(replay(&store), (long, None));
    replace(&store, Vec::new());
    assert_eq!(store.journal.tail(), store.journal.head());
    rig.crash(store, Some(2));
    assert_eq!(rig.recover().1, []);
}

#[test]
fn replacement_of_many_entries_keeps_them_all() {
    let mut rig = Rig::new();
    rig.format.journal_bytes = 1 << 20;
    let (store, _) = rig.recover();
    let entries = replace(&store, (0..900).map(|seed| noise(seed, 1001)).collect());
    assert!(replay(&store) == (entries, None));
}

#[test]
fn replacement_that_does_not_fit_changes_nothing() {
    let rig = Rig::new();
    let old = fill(&rig);
    assert!(matches!(rig.open_offline().replace_journal(&[]), Err(StoreError::NotReplayed)));
    let (store, _) = rig.recover();
    let before = rig.snapshot();
    let refused = store.replace_journal(&[noise(1, JOURNAL_BYTES as usize - 32), Vec::new()]);
    assert!(matches!(refused, Err(StoreError::JournalFull)));
    rig.disk.fail_writes(Some(Errno::NOSPC));
    assert!(store.replace_journal(&fresh()).unwrap_err().is_full());
    assert!(before == rig.snapshot());
    assert_eq!(replay(&store), (old, None));
}

#[test]
fn repair_replaces_a_damaged_journal_and_keeps_its_owner() {
    let rig = Rig::new();
    rig.damage_journal(fill(&rig)[3].0, 100);
    let _ = std::os::unix::fs::chown(rig.layout.journal_file(), Some(7), None);
    let owner = || fs::metadata(rig.layout.journal_file()).unwrap().uid();
    let (before, store) = (owner(), rig.open_offline());
    assert!(salvage(&store).1.is_some());
    let entries = replace(&store, fresh());
    store.close().unwrap();
    assert_eq!((rig.recover().1, owner()), (entries, before));
}

#[test]
fn interrupted_replacement_happens_wholly_or_not_at_all() {
    for offline in [false, true] {
        for calls in 0.. {
            let mut completed = false;
            for power_cut in [None].into_iter().chain((0..4).map(|n| Some(calls * 4 + n))) {
                let rig = Rig::new();
                let old = fill(&rig);
                let store = if offline { rig.open_offline() } else { rig.open() };
                replay(&store);
                rig.disk.kill_after(calls);
                completed = store.replace_journal(&fresh()).is_ok();
                rig.crash(store, power_cut);

                let (store, mut found) = rig.recover();
                let is_new = found.iter().map(|entry| &entry.1).eq(&fresh());
                assert!(is_new || (found == old && !completed), "after {calls} calls");
                assert!(!has_leftover(&rig));
                if is_new {
                    // A later power cut must not bring the old journal back.
                    found.push(append(&store, b"later"));
                    store.journal.sync().unwrap();
                    rig.crash(store, Some(calls));
                    assert!(rig.recover().1 == found, "after {calls} calls");
                }
            }
            if completed {
                break;
            }
        }
    }
}
