//! Kills and power cuts at every step of formatting, and at seeded moments of ordinary work.

use crate::rig::*;
use fastrand::Rng;
use fcache_store::{FileId, Geometry, Position, Result, Stop, Store};
use std::collections::{BTreeMap, BTreeSet};

#[test]
fn interrupted_format_is_finished_by_the_next_open() {
    for calls in 0.. {
        let mut completed = false;
        for (rig, power_cut) in [(Rig::new(), Some(calls)), (Rig::with_meta(), None)] {
            rig.disk.kill_after(calls);
            drop(rig.try_open());
            completed = !rig.disk.is_killed();
            rig.disk.revive(power_cut);
            let (store, _) = rig.recover();
            let entry = append(&store, b"entry");
            store.journal.sync().unwrap();
            rig.crash(store, Some(calls + 1));
            assert_eq!(rig.recover().1, [entry], "after {calls} calls");
        }
        if completed {
            return;
        }
    }
}

#[test]
fn interrupted_reformat_happens_wholly_or_not_at_all() {
    let geometry = Geometry { block_size: 4096, assoc: 8 };
    for calls in 0.. {
        let rig = Rig::new();
        let (store, _) = rig.recover();
        let id = store.data.allocate().unwrap();
        write_pages(&store, id, 0, &[1; 4096]).unwrap();
        store.index.put(b"key", b"value").unwrap();
        append(&store, b"entry");
        store.close().unwrap();
        let (store, _) = rig.recover();
        rig.disk.kill_after(calls);
        let completed = store.reformat(geometry, 2 * JOURNAL_BYTES).is_ok();
        rig.crash(store, Some(calls));
        let (store, entries) = rig.recover();
        let kept = usize::from(store.format().geometry != geometry);
        let pages = 1 - read_pages(&store, id, 0, 1).1.len();
        assert_eq!([entries.len(), rows(&store).len(), pages], [kept; 3]);
        if completed {
            return assert_eq!(kept, 0);
        }
    }
}

#[test]
fn power_cuts_lose_tear_and_keep_unsynced_pages() {
    let mut outcomes = BTreeSet::new();
    let rig = Rig::new();
    for seed in 0..30 {
        let store = rig.open();
        let id = store.data.allocate().unwrap();
        write_pages(&store, id, 0, &[1; 4096]).unwrap();
        store.data.sync(&[id]).unwrap();
        write_pages(&store, id, 0, &[2; 4096]).unwrap();
        rig.crash(store, Some(seed));
        let (page, _) = read_pages(&rig.open(), id, 0, 1);
        outcomes.insert(BTreeSet::from_iter(page));
    }
    assert_eq!(outcomes, [[1].into(), [2].into(), [1, 2].into()].into());
}

/// What the store has promised so far.
#[derive(Default)]
struct Promises {
    entries: Entries,
    /// An entry whose append failed, which may still be whole.
    attempted: Vec<u8>,
    synced_to: Position,
    may_be_trimmed_to: Position,
    /// Each page's seed, and whether it was synced.
    pages: BTreeMap<(FileId, u64), (u64, bool)>,
    row: u64,
    synced_row: u64,
}

impl Promises {
    fn step(&mut self, store: &Store, files: &[FileId], rng: &mut Rng) -> Result<()> {
        let (id, journal) = (files[rng.usize(..files.len())], &store.journal);
        match rng.u8(..12) {
            0..4 if journal.head().0 - journal.tail().0 < JOURNAL_BYTES - 12_000 => {
                self.attempted = noise(rng.u64(..), rng.usize(..6000));
                let at = journal.append(&[&self.attempted])?;
                self.entries.push((at, self.attempted.clone()));
            }
            0..4 => {
                self.may_be_trimmed_to = self.entries[self.entries.len() - rng.usize(1..4)].0;
                journal.trim(self.may_be_trimmed_to)?;
            }
            4 => {
                journal.sync()?;
                self.synced_to = journal.head();
            }
            5..8 => {
                let (page, seed) = (rng.u64(30..34), rng.u64(..));
                self.pages.remove(&(id, page));
                write_pages(store, id, page, &noise(seed, 4096))?;
                self.pages.insert((id, page), (seed, false));
            }
            8 => {
                store.data.sync(&[id])?;
                let pages = self.pages.range_mut((id, 0)..(id, u64::MAX));
                pages.for_each(|(_, (_, synced))| *synced = true);
            }
            9 => {
                self.pages.retain(|key, _| key.0 != id);
                store.data.remove(id)?;
            }
            10 => {
                store.index.put(b"row", &(self.row + 1).to_le_bytes())?;
                self.row += 1;
            }
            _ => {
                store.index.sync()?;
                self.synced_row = self.row;
            }
        }
        Ok(())
    }

    fn verify(&mut self, store: &Store, found: Entries) {
        let (tail, lossy) = (store.journal.tail(), store.last_stop() == Stop::PowerCut);
        assert!(tail <= self.may_be_trimmed_to);
        self.entries.retain(|entry| entry.0 >= tail);
        let (known, extra) = found.split_at(found.len().min(self.entries.len()));
        assert!(self.entries.starts_with(known));
        assert!(extra.len() <= 1 && extra.iter().all(|entry| entry.1 == self.attempted));
        let first_lost = self.entries.get(known.len());
        assert!(first_lost.is_none_or(|entry| lossy && entry.0 >= self.synced_to));
        (self.entries, self.synced_to) = (found, store.journal.head());

        self.pages.retain(|_, (_, synced)| *synced || !lossy);
        for (&(id, page), &(seed, _)) in &self.pages {
            assert!(read_pages(store, id, page, 1) == (noise(seed, 4096), vec![]));
        }
        let row = store.index.get(b"row").unwrap();
        let row = row.map_or(0, |bytes| u64::from_le_bytes(bytes.try_into().unwrap()));
        assert!((self.synced_row..=self.row).contains(&row));
        (self.row, self.synced_row) = (row, row);
    }
}

#[test]
fn what_was_promised_survives_crashes_also_during_recovery() {
    for seed in 0..10 {
        println!("seed {seed}");
        let (rig, mut rng) = (Rig::new(), Rng::with_seed(seed));
        let (mut promises, mut files) = (Promises::default(), Vec::new());
        for _ in 0..25 {
            let (store, entries) = rig.recover();
            promises.verify(&store, entries);
            files.push(store.data.allocate().unwrap());
            let recent = &files[files.len().saturating_sub(3)..];
            rig.disk.kill_after(rng.u64(..150));
            for _ in 0..60 {
                if promises.step(&store, recent, &mut rng).is_err() {
                    assert!(rig.disk.is_killed());
                    break;
                }
            }
            if rng.bool() {
                let _ = store.close();
            }
            rig.crash(store, rng.bool().then(|| rng.u64(..)));
            if rng.bool() {
                rig.disk.kill_after(rng.u64(..20));
                let _ = rig.try_open().and_then(|store| store.journal.replay(|_, _| ()));
                rig.disk.revive(rng.bool().then(|| rng.u64(..)));
            }
        }
    }
}
