//! Kills and power cuts at random moments, under concurrent writers and during recovery.
//!
//! After each, no confirmed byte is lost and no conflict is raised, and a drained origin equals the
//! mount. Meanwhile a reader has small files packed, evicted and compacted. `FCACHE_TEST_ROUNDS` sets the number of crashes in each test.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::rig::*;
use crate::workload::{Confirmed, Writer};

#[derive(Clone, Copy)]
enum Crash {
    Kill,
    /// The same over a FUSE origin, which gets writes in bursts.
    KillOverRemote,
    CachePowerCut,
    FullPowerCut,
}

/// Together they are more than twice the cache's size.
const SMALL_FILES: u64 = 600;

fn small_file(number: u64) -> (String, Vec<u8>) {
    (format!("small/{number}"), noise(number, 1 + number as usize * 997 % (16 * KIB)))
}

/// Some are read far more often than the rest.
fn read_small_file(random: &mut fastrand::Rng) -> std::io::Result<()> {
    let (name, bytes) = small_file((random.f64().powi(3) * SMALL_FILES as f64) as u64);
    try_read(format!("mnt/{name}")).map(|found| assert!(found == bytes, "wrong bytes in {name}"))
}

struct Machine {
    mount: Mount,
    /// The disks that lose power in a crash.
    disks: Vec<Disk>,
    random: fastrand::Rng,
    last_recovery: Duration,
}

impl Machine {
    fn new(options: &str, crash: Crash) -> Machine {
        let points = match crash {
            Crash::Kill | Crash::KillOverRemote => &[][..],
            Crash::CachePowerCut => &["cache"],
            Crash::FullPowerCut => &["cache", "origin"],
        };
        let disks = points.iter().map(|point| Disk::ext4(point, 256)).collect();
        sh("mkdir origin/small");
        for (name, bytes) in (0..SMALL_FILES).map(small_file) {
            std::fs::write(format!("origin/{name}"), bytes).unwrap();
        }
        sh("sync -f origin");
        if let Crash::KillOverRemote = crash {
            sh(REMOTE_ORIGIN);
        }
        Machine {
            disks,
            mount: Mount::new(&format!("{options},size=2M,block_size=16K")),
            random: fastrand::Rng::with_seed(seed()),
            last_recovery: Duration::from_millis(50),
        }
    }

    /// The daemon is frozen first. In a real power cut it would never see a disk fail, nor an
    /// fsync that ext4 reports as done because the shutdown overtook it.
    fn crash(&mut self, daemon: Process) {
        daemon.freeze();
        for disk in &self.disks {
            if self.random.bool() {
                disk.sync_some_files(&mut self.random);
            }
            disk.cut_power();
        }
        daemon.signal(Signal::KILL);
    }

    fn crash_under(&mut self, writers: &mut [Writer]) {
        let crashed = AtomicBool::new(false);
        std::thread::scope(|scope| {
            for writer in writers {
                scope.spawn(|| {
                    let error = std::iter::repeat_with(|| writer.step()).find_map(Result::err);
                    assert!(crashed.load(SeqCst), "a step failed before the crash: {error:?}");
                });
            }
            let mut random = self.random.fork();
            scope.spawn(move || while read_small_file(&mut random).is_ok() {});
            // Now and then a round is long enough for the commit that comes each second.
            let longest = self.random.choice([50, 300, 300, 1300]).unwrap();
            let_pass(self.random.u64(10..longest));
            crashed.store(true, SeqCst);
            self.crash(self.mount.daemon());
        });
        self.mount.daemon().wait_for_exit();
        self.reboot();
    }

    fn crash_during_recovery(&mut self) {
        let daemon =
            Job::start(&format!("exec {}", self.mount.command("foreground,writeback_delay=0")));
        std::thread::sleep(self.last_recovery.mul_f64(self.random.f64() * 1.5));
        self.crash(daemon.process());
        let outcome = daemon.finish();
        assert!(outcome.code.is_none(), "recovery ended by itself: {outcome:?}");
        self.reboot();
    }

    fn reboot(&self) {
        self.mount.detach();
        self.disks.iter().for_each(Disk::restart);
    }

    fn recover(&mut self) {
        let delay = self.random.choice(["0", "20ms", "200ms", "5"]).unwrap();
        let start = Instant::now();
        self.mount.start_with(&format!("writeback_delay={delay}"));
        self.last_recovery = start.elapsed();
    }
}

fn survive(options: &str, crash: Crash) {
    let rounds = setting("FCACHE_TEST_ROUNDS", 4);
    sandbox!(Duration::from_secs(120 + 10 * rounds));
    let mut machine = Machine::new(options, crash);
    let confirmed = match crash {
        Crash::Kill | Crash::KillOverRemote => Confirmed::OnReturn,
        Crash::CachePowerCut | Crash::FullPowerCut => Confirmed::OnSync,
    };
    let mut writers: Vec<_> = (0..4)
        .map(|n| Writer::new(&format!("mnt/w{n}"), confirmed, machine.random.u64(..)))
        .collect();
    for round in 1..=rounds {
        println!("round {round}");
        machine.crash_under(&mut writers);
        while machine.random.u8(..3) == 0 {
            machine.crash_during_recovery();
        }
        machine.recover();
        writers.iter_mut().for_each(Writer::verify);
        (0..50).for_each(|_| read_small_file(&mut machine.random).unwrap());
        assert_eq!(machine.mount.count("conflicts"), 0, "a false conflict");
        if round == rounds || machine.random.u8(..3) == 0 {
            machine.mount.assert_drains();
        }
    }
    machine.mount.unmount();
    sh("fcache check cache");
}

macro_rules! crash_with {
    ($($mode:ident: $options:literal,)*) => {$(
        mod $mode {
            use super::{Crash, survive};

            #[test]
            fn returned_writes_survive_kills() {
                survive($options, Crash::Kill);
            }

            #[test]
            fn synced_writes_survive_power_cuts_of_the_cache() {
                survive($options, Crash::CachePowerCut);
            }

            #[test]
            fn synced_writes_survive_power_cuts_of_both_disks() {
                survive($options, Crash::FullPowerCut);
            }
        }
    )*};
}

crash_with! {
    writeback: "mode=writeback",
    exclusive: "mode=writeback,exclusive",
    logged_writeback: "mode=writeback,journal=data",
    logged_exclusive: "mode=writeback,exclusive,journal=data",
    writethrough: "mode=writethrough,ttl=forever",
    logged_writethrough: "mode=writethrough,journal=data",
    passthrough: "mode=writeback,passthrough",
}

#[test]
fn bursts_of_writes_survive_kills() {
    survive("mode=writethrough,ttl=forever", Crash::KillOverRemote);
}

#[test]
fn unsynced_write_is_committed_within_seconds() {
    sandbox!();
    let disk = Disk::ext4("cache", 128);
    let mut mount = Mount::new(HELD);
    let bytes = put("mnt/f", 300 * KIB);
    let_pass(3000);
    mount.daemon().freeze();
    disk.cut_power();
    mount.kill();
    disk.restart();
    mount.start();
    assert_holds("mnt/f", &bytes);
}

#[test]
fn msync_and_o_sync_writes_survive_a_power_cut() {
    sandbox!();
    let disk = Disk::ext4("cache", 128);
    put("origin/mapped", 2 * PAGE);
    put("origin/synchronous", 2 * PAGE);
    let mut mount = Mount::new(HELD);
    for (name, script) in [
        ("mapped", "-c 'mmap -rw 0 8k' -c 'mwrite -S 7 0 8k' -c 'msync -s 0 8k'"),
        ("synchronous", "-s -c 'pwrite -S 0x07070707 0 8k'"),
    ] {
        sh(&format!("xfs_io {script} mnt/{name}"));
        mount.daemon().freeze();
        disk.cut_power();
        mount.kill();
        disk.restart();
        mount.start();
        assert_holds(format!("mnt/{name}"), &[7; 2 * PAGE]);
    }
}

/// Runs `script` on a file of the origin, cuts the power of both disks, and mounts again.
fn after_a_full_power_cut(options: &str, script: &str, check: impl FnOnce(&Mount)) {
    sandbox!();
    let disks = [Disk::ext4("cache", 128), Disk::ext4("origin", 16)];
    put("origin/f", 5000);
    sh("sync -f origin");
    let mut mount = Mount::new(&format!("{HELD},exclusive,{options}"));
    sh(script);
    mount.daemon().freeze();
    disks.iter().for_each(Disk::cut_power);
    mount.kill();
    disks.iter().for_each(Disk::restart);
    mount.start();
    check(&mount);
}

#[test]
fn flushed_times_survive_a_power_cut() {
    after_a_full_power_cut("", "touch -d @1000 mnt/f; fcache flush mnt", |_| {
        assert_eq!(sh("stat -c %Y origin/f"), "1000");
    });
}

fn undone_change_is_no_conflict(options: &str) {
    after_a_full_power_cut(options, "fallocate -l 9000 mnt/f; mv mnt/f mnt/g; sync mnt", |mount| {
        sh("printf edit | dd of=mnt/g conv=notrunc status=none");
        mount.assert_drains();
    });
}

#[test]
fn change_that_a_power_cut_undid_is_no_conflict_after_a_rename() {
    undone_change_is_no_conflict("");
}

#[test]
fn change_that_a_power_cut_undid_is_no_conflict_in_an_ordered_log() {
    undone_change_is_no_conflict("journal=data");
}
