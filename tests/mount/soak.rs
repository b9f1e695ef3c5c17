//! Sixteen mixed workers on a small cache, while modes and policies change.
//! `FCACHE_TEST_SOAK_SECONDS` sets how long.

use std::time::{Duration, Instant};

use crate::rig::*;
use crate::workload::{Confirmed, Writer};

#[test]
fn soak_ends_with_the_right_bytes_and_level_memory_and_descriptors() {
    let seconds = setting("FCACHE_TEST_SOAK_SECONDS", 6);
    sandbox!(Duration::from_secs(120 + seconds));
    let mut random = fastrand::Rng::with_seed(seed());
    let big = put("origin/big", 16 * MIB);
    put_tree("origin/tree", 100);
    let tree = Tree::of("origin/tree");
    let mount = Mount::new("mode=writeback,size=4M,block_size=64K,writeback_delay=200ms");

    let end = Instant::now() + Duration::from_secs(seconds);
    let running = || Instant::now() < end;
    let (mut memory, mut descriptors) = (Vec::new(), Vec::new());
    std::thread::scope(|scope| {
        for n in 0..13 {
            let mut writer = Writer::new(&format!("mnt/w{n}"), Confirmed::OnReturn, random.u64(..));
            scope.spawn(move || {
                while running() {
                    writer.step().unwrap();
                }
                writer.verify();
            });
        }
        for len in [PAGE, 2 * MIB] {
            let (mut random, big) = (random.fork(), &big);
            scope.spawn(move || {
                let file = open("mnt/big");
                while running() {
                    let offset = random.usize(..big.len() - len);
                    assert!(read_at(&file, offset, len) == big[offset..][..len], "at {offset}");
                }
            });
        }
        scope.spawn(|| {
            while running() {
                Tree::of("mnt/tree").assert_same(&tree);
            }
        });
        while running() {
            let modes = ["writeback", "writeback", "writethrough", "writearound", "cleaner"];
            let policies = ["default", "fifo", "lru", "s3fifo", "mq", "heat"];
            let (mode, policy) = (random.choice(modes).unwrap(), random.choice(policies).unwrap());
            mount.set(&format!("mode={mode} policy={policy}"));
            let_pass(300);
            memory.push(mount.daemon().figure("status", "VmRSS:") * KIB);
            descriptors.push(names(mount.daemon().path("fd")).len());
        }
    });
    mount.assert_drains();
    assert_eq!(mount.count("crc_errors") + mount.count("writeback_errors"), 0);
    assert_level("bytes of memory", &memory, 32 * MIB);
    assert_level("descriptors", &descriptors, 200);
}

/// The peak of the second half may pass that of the first by `slack` at most.
fn assert_level(what: &str, samples: &[usize], slack: usize) {
    let (early, late) = samples.split_at(samples.len().div_ceil(2));
    let [early, late] = [early, late].map(|half| half.iter().copied().max().unwrap_or(0));
    println!("{what}: at most {early} in the first half, {late} in the second");
    assert!(late <= early + slack, "{what} grow");
}
