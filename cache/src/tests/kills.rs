//! A crash keeps a write that had returned, whatever became of its pages before they were synced.

use std::fs;

use rustix::io::Errno;

use super::plain::Plain;
use super::rig::{NEVER, Rig};
use super::step::{Step, assert_same_bytes};
use crate::options::{JournalMode, Mode, Options};

const WRITE: Step = Step::Write { slot: 0, offset: Some(0), len: 100_000, seed: 1 };

/// An engine and a plain directory, each with `file` open and the origin known to have holes.
fn pair() -> (Rig, Plain) {
    let mut rig =
        Rig::new(Options { mode: Mode::Writeback, writeback_delay: NEVER, ..Options::default() });
    let mut model = Plain::new(rig.folder.path().join("model"));
    fs::create_dir(&model.root).unwrap();
    rig.start().unwrap();
    let first = [Step::Create(0, "file".into()), Step::Punch { slot: 0, offset: 0, len: 1 }];
    first.iter().for_each(|step| assert_eq!(rig.take(step), model.take(step)));
    (rig, model)
}

fn left_by_a_kill(mut rig: Rig) -> Vec<u8> {
    rig.crash(None);
    rig.disk.fail_writes(None);
    rig.start().unwrap();
    rig.drain().unwrap();
    fs::read(rig.origin.join("file")).unwrap()
}

#[test]
fn write_survives_a_hole_punched_in_it() {
    for (offset, len) in [(0, 4096), (5000, 20_000), (90_000, 20_000), (0, 100_000)] {
        let (mut rig, mut model) = pair();
        for step in [WRITE, Step::Punch { slot: 0, offset, len }] {
            assert_eq!(rig.take(&step), model.take(&step));
        }
        let wanted = fs::read(model.root.join("file")).unwrap();
        assert_same_bytes("the file", &left_by_a_kill(rig), &wanted);
    }
}

#[test]
fn write_survives_a_later_one_that_filled_the_disk() {
    let (mut rig, mut model) = pair();
    assert_eq!(rig.take(&WRITE), model.take(&WRITE));
    let wanted = fs::read(model.root.join("file")).unwrap();
    rig.disk.fail_writes(Some(Errno::NOSPC));
    let _ = rig.take(&Step::Write { slot: 0, offset: Some(99_000), len: 50_000, seed: 2 });
    assert_same_bytes("the file", &left_by_a_kill(rig)[..99_000], &wanted[..99_000]);
}

#[test]
fn write_that_went_past_a_full_disk_is_no_conflict_after_a_power_cut() {
    for journal in [JournalMode::Meta, JournalMode::Data] {
        let (mode, writeback_delay) = (Mode::Writeback, NEVER);
        let mut rig = Rig::new(Options { mode, journal, writeback_delay, ..Options::default() });
        rig.start().unwrap();
        rig.take_all(&[Step::Create(0, "file".into()), WRITE]);
        rig.drain().unwrap();
        rig.disk.fail_writes(Some(Errno::NOSPC));
        let attempt = rig.engine().journal().head();
        rig.take(&Step::Write { slot: 0, offset: Some(200_000), len: 9000, seed: 2 }).unwrap();
        // Or a cut could keep the record of the attempt and lose that of its failure.
        assert!(rig.engine().journal().is_durable(attempt));
        rig.crash(Some(1));
        rig.disk.fail_writes(None);
        rig.start().unwrap();
        rig.drain().unwrap();
        assert_eq!(rig.count("conflicts"), 0);
        assert_eq!(fs::read(rig.origin.join("file")).unwrap().len(), 209_000);
    }
}
