//! A cache of format 1 keeps that version until it may hold something that only format 2 has.

use crate::rig::*;
use fcache_store::{Result, Store};
use std::fs;

/// A stopped cache of format 1 with one entry.
fn old_cache() -> Rig {
    let rig = Rig::new();
    let (store, _) = rig.recover();
    append(&store, b"old");
    store.close().unwrap();
    for path in rig.layout.superblock_files() {
        reseal(&path, |frame| frame[12] = 1);
    }
    // The journal's second header is left damaged, as `reseal` reaches only the first.
    reseal(&rig.layout.journal_file(), |frame| frame[12] = 1);
    flip(&rig.layout.journal_file(), 4096);
    rig.open_offline().check(true).unwrap();
    rig
}

fn versions(rig: &Rig) -> [u8; 2] {
    rig.layout.superblock_files().map(|path| fs::read(path).unwrap()[12])
}

type Change = fn(&Store) -> Result<()>;

const CHANGES: &[Change] = &[
    |store| store.journal.append(&[b"new"]).and_then(|_| store.journal.sync()),
    |store| store.index.put(b"new", b"").and_then(|()| store.index.sync()),
    |store| store.replace_journal(&[b"new".to_vec()]).map(drop),
    Store::recovered,
];

#[test]
fn new_cache_has_version_2() {
    let rig = Rig::new();
    rig.open().close().unwrap();
    assert_eq!(versions(&rig), [2, 2]);
}

#[test]
fn reading_an_old_cache_changes_nothing() {
    let rig = old_cache();
    let before = rig.snapshot();
    assert!(Store::peek(&*rig.disk, &rig.layout).unwrap().is_some());
    let store = rig.open_offline();
    assert_eq!(replay(&store).0.len(), 1);
    assert!(store.check(false).unwrap().is_empty());
    store.close().unwrap();
    assert!(before == rig.snapshot());
}

#[test]
fn refused_mount_leaves_version_1() {
    let rig = old_cache();
    let store = rig.open();
    replay(&store);
    store.close().unwrap();
    assert_eq!(versions(&rig), [1, 1]);
    let journal = fs::read(rig.layout.journal_file()).unwrap();
    assert_eq!([journal[12], journal[4096 + 12]], [1, 1]);
}

#[test]
fn nothing_new_is_stored_before_both_copies_have_version_2() {
    for (change, offline) in CHANGES.iter().flat_map(|change| [(change, false), (change, true)]) {
        for calls in 0.. {
            let mut completed = false;
            for power_cut in [None, Some(calls), Some(calls + 100)] {
                let rig = old_cache();
                let store = if offline { rig.open_offline() } else { rig.open() };
                replay(&store);
                rig.disk.kill_after(calls);
                completed = change(&store).is_ok();
                rig.crash(store, power_cut);

                let (found, store) = (versions(&rig), rig.open());
                let (entries, damage) = replay(&store);
                assert_eq!(damage, None);
                let is_old = entries.len() == 1 && entries[0].1 == b"old";
                if completed || !is_old || !rows(&store).is_empty() {
                    assert_eq!(found, [2, 2], "after {calls} calls");
                }
                assert_eq!(versions(&rig), [found[0].max(found[1]); 2]);
            }
            if completed {
                break;
            }
        }
    }
}
