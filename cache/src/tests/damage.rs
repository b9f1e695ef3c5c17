//! Journal entries that pass their checksum and are nonsense all the same.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use fcache_store::{Disk, Store};

use super::for_each_seed;
use super::plain::Plain;
use super::rig::{NEVER, Rig};
use super::step::Step;
use crate::journal::decode;
use crate::maintenance::check;
use crate::options::{JournalMode, Mode, Options};

/// Far more than the whole test run needs, and far less than a damaged length asks for.
const MOST_RESIDENT_KIB: u64 = 2 << 20;

/// A crashed cache with work of every kind in its journal.
fn crashed(rng: &mut Rng) -> Rig {
    let mut rig = Rig::new(Options {
        mode: Mode::Writeback,
        exclusive: rng.u8(..4) > 0,
        journal: if rng.bool() { JournalMode::Data } else { JournalMode::Meta },
        writeback_delay: NEVER,
        origin_timeout: Duration::from_secs(1),
        ..Options::default()
    });
    let mut model = Plain::new(rig.folder.path().join("model"));
    std::fs::create_dir(&model.root).unwrap();
    rig.start().unwrap();
    for _ in 0..120 {
        if let Some(step) = Step::draw(rng, &model.snapshot(), |slot| model.files[slot].is_some()) {
            assert_eq!(rig.take(&step).is_ok(), model.take(&step).is_ok());
        }
    }
    rig.crash(None);
    rig
}

/// Changes a few bytes, favouring what makes a number or a length huge.
fn mutate(rng: &mut Rng, entry: &[u8]) -> Vec<u8> {
    let mut entry = entry.to_vec();
    for _ in 0..rng.u8(1..3) {
        let at =
            if rng.bool() { rng.usize(..entry.len().min(64)) } else { rng.usize(..entry.len()) };
        match rng.u8(..4) {
            0 => entry[at] = rng.u8(..),
            1 => entry[at] = rng.u8(..4),
            2 => entry[at] ^= 1 << rng.u8(..8),
            _ => {
                let huge = std::iter::repeat_n(0xFF, rng.usize(3..10)).chain([rng.u8(..2)]);
                let len = entry[at..].iter().take_while(|byte| **byte > 0x7F).count() + 1;
                entry.splice(at..(at + len).min(entry.len()), huge.collect::<Vec<_>>());
            }
        }
    }
    entry
}

/// Appends changed copies of the journal's entries. Most still decode, so that they get further.
fn damage(rig: &Rig, rng: &mut Rng) {
    let format = Store::peek(&*rig.disk, &rig.layout()).unwrap().unwrap();
    let store = Store::open(rig.disk.clone() as Arc<dyn Disk>, &rig.layout(), &format).unwrap();
    let mut entries = Vec::new();
    store.journal.replay(|_, entry| entries.push(entry.to_vec())).unwrap();
    entries.retain(|entry| entry.len() < 16 << 10);
    for _ in 0..rng.usize(1..8).min(entries.len()) {
        let (entry, must_decode) = (rng.choice(&entries).unwrap(), rng.u8(..30) > 0);
        let mut mutants = std::iter::repeat_with(|| mutate(rng, entry));
        let mutant = mutants.find(|mutant| decode(mutant).is_some() || !must_decode);
        store.journal.append(&[&mutant.unwrap()]).unwrap();
    }
    store.journal.sync().unwrap();
}

fn peak_resident_kib() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    peak.trim_end_matches("kB").trim().parse().unwrap()
}

/// Any of these may refuse the cache.
fn recover(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let mut rig = crashed(&mut rng);
    damage(&rig, &mut rng);
    rig.crash(rng.bool().then_some(seed));
    let _ = check(&rig.layout().cache, false);
    if rig.start().is_err() && check(&rig.layout().cache, true).is_ok() {
        let _ = rig.start();
    }
    rig.crash(None);
}

#[test]
fn nonsense_in_the_journal_causes_no_panic_hang_or_huge_allocation() {
    for_each_seed(30, |seed| {
        recover(seed);
        assert!(peak_resident_kib() < MOST_RESIDENT_KIB);
    });
}
