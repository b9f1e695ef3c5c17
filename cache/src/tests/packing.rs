//! Many small files in a cache that is too small for them, and has too little memory for its own.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use fastrand::Rng;

use super::for_each_seed;
use super::rig::{Rig, wait_until};
use super::step::{Answer, Step, pattern};
use crate::options::{Amount, Options};
use crate::types::{MemoryLimits, NodeId};

const FILES: u64 = 4000;
const SIZE: u64 = 1 << 20;

fn contents(number: u64) -> Vec<u8> {
    pattern(number, 1 + number * 997 % 2000)
}

fn name(number: u64) -> String {
    format!("{}/{number}", number / 100)
}

fn filled_origin() -> Rig {
    let size = Some(Amount::Bytes(SIZE));
    let mut rig =
        Rig::new(Options { size, ttl: Duration::MAX, readahead: 0, ..Options::default() });
    rig.limits = MemoryLimits { nodes: 500, files: 50, blocks: 600 };
    for number in 0..FILES {
        let path = rig.origin.join(name(number));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents(number)).unwrap();
    }
    rig.start().unwrap();
    rig
}

fn read(rig: &mut Rig, number: u64) -> Answer {
    rig.take(&Step::Open(0, name(number).into()))?;
    let bytes = rig.take(&Step::Read { slot: 0, offset: 0, len: 5000 })?;
    assert!(bytes == contents(number), "wrong bytes in {number}");
    rig.take(&Step::Close(0))
}

fn bytes_in(folder: &Path) -> u64 {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.metadata().ok()).map(|found| found.blocks() * 512).sum()
}

/// Waits until the count of bytes is that of the disk, and within the size.
fn assert_counted(rig: &Rig) {
    wait_until("the cache knows its size", || {
        rig.engine().journal().request_checkpoint();
        let on_disk = bytes_in(&rig.layout().data_folder().join("segments"));
        (on_disk..=SIZE).contains(&rig.count("cached_bytes"))
    });
}

#[test]
fn churn_with_crashes_gives_right_bytes_and_keeps_pins_and_size() {
    for_each_seed(2, |seed| {
        let (mut rig, mut rng) = (filled_origin(), Rng::with_seed(seed));
        let dir = rig.find(Path::new("3")).unwrap();
        rig.engine().warm(&rig.caller, dir, true, &mut |_| true).unwrap();
        let pinned = rig.count("pinned_bytes");
        assert_eq!(pinned, (300..400).map(|number| contents(number).len() as u64).sum());
        rig.stop().unwrap();
        rig.start().unwrap();
        for round in 0..6 {
            rig.disk.kill_after(if round % 3 == 2 { u64::MAX } else { rng.u64(..4000) });
            for _ in 0..1000 {
                if rng.u8(..50) == 0 {
                    rig.engine().journal().request_checkpoint();
                }
                let number = (rng.f64().powi(2) * FILES as f64) as u64;
                if read(&mut rig, number).is_err() {
                    assert!(rig.disk.is_killed());
                    break;
                }
            }
            match round % 3 {
                2 => rig.stop().unwrap(),
                kind => rig.crash((kind == 1).then(|| rng.u64(..))),
            }
            rig.start().unwrap();
            assert_counted(&rig);
            assert_eq!(rig.count("pinned_bytes"), pinned);
            (300..400).for_each(|number| drop(read(&mut rig, number).unwrap()));
            assert_eq!(rig.count("origin_read_bytes"), 0, "a pinned file was lost");
        }
        rig.engine().unpin(&rig.caller, NodeId::ROOT).unwrap();
        assert_eq!(rig.count("pinned_bytes"), 0);
    });
}

#[test]
fn old_files_leave_though_their_rows_are_parked() {
    let mut rig = filled_origin();
    (0..400).for_each(|number| drop(read(&mut rig, number).unwrap()));
    rig.stop().unwrap();
    rig.options.policy = fcache_policy::PolicyKind::Fifo;
    rig.start().unwrap();
    let cached = |rig: &Rig, number| {
        let id = rig.find(Path::new(&name(number))).unwrap();
        rig.engine().file_report(id).unwrap().cached_bytes > 0
    };
    let mut numbers = (400..FILES).cycle();
    wait_until("the old files have left", || {
        for number in numbers.by_ref().take(100) {
            read(&mut rig, number).unwrap();
            assert!(cached(&rig, number));
        }
        rig.engine().journal().request_checkpoint();
        !(0..400).any(|number| cached(&rig, number))
    });
    assert_counted(&rig);
}

#[test]
fn walk_keeps_near_the_limit_on_nodes() {
    let mut rig = filled_origin();
    // First from the origin, and then from the index.
    for _ in 0..2 {
        let mut most_nodes = 0;
        for number in 0..FILES {
            read(&mut rig, number).unwrap();
            most_nodes = most_nodes.max(rig.count("nodes"));
        }
        assert!(most_nodes < FILES / 2, "{most_nodes} nodes were in memory");
        rig.stop().unwrap();
        rig.start().unwrap();
    }
}
