//! Writes long enough to be synced in the background, which the model's never are.

use std::fs;

use fastrand::Rng;

use super::for_each_seed;
use super::rig::{NEVER, Rig};
use super::step::{Step, assert_same_bytes, pattern};
use crate::options::{Amount, JournalMode, Mode, Options};

const PIECE: u64 = 1_000_000;

fn write_piece(rig: &mut Rig, piece: u64, seed: u64) {
    rig.take(&Step::Write { slot: 0, offset: Some(piece * PIECE), len: PIECE, seed }).unwrap();
}

#[test]
fn synced_part_of_a_long_write_survives_a_power_cut() {
    for_each_seed(4, |seed| {
        let mut rng = Rng::with_seed(seed);
        let mut rig = Rig::new(Options {
            mode: Mode::Writeback,
            journal: if seed % 4 == 3 { JournalMode::Data } else { JournalMode::Meta },
            size: Some(Amount::Bytes(256 << 20)),
            journal_size: Some(16 << 20),
            writeback_delay: NEVER,
            ..Options::default()
        });
        rig.start().unwrap();
        rig.take(&Step::Create(0, "file".into())).unwrap();
        let mut seeds = Vec::new();
        for piece in 0..rng.u64(5..12) {
            seeds.push(rng.u64(..1000));
            write_piece(&mut rig, piece, seeds[piece as usize]);
            let again = rng.u64(..=piece);
            seeds[again as usize] = rng.u64(..1000);
            write_piece(&mut rig, again, seeds[again as usize]);
        }
        rig.take(&Step::Sync(0)).unwrap();
        (seeds.len() as u64..).take(rng.usize(..6)).for_each(|next| write_piece(&mut rig, next, 0));
        rig.crash(Some(seed));

        rig.start().unwrap();
        rig.drain().unwrap();
        let synced: Vec<u8> = seeds.iter().flat_map(|seed| pattern(*seed, PIECE)).collect();
        let mut found = fs::read(rig.origin.join("file")).unwrap();
        found.truncate(synced.len());
        assert_same_bytes("the synced part", &found, &synced);
        assert_eq!(rig.count("conflicts"), 0);
    });
}
