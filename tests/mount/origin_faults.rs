//! The origin hangs, disconnects, comes back, is not mounted, moves, or misbehaves.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use crate::rig::*;

#[test]
fn hits_and_status_answer_while_a_hundred_misses_wait_and_time_out() {
    sandbox!();
    let hot = put("origin/hot", MIB);
    (0..100).for_each(|n| drop(put(format!("origin/cold{n}"), 512 * KIB)));
    let origin = Sshfs::new();
    let mount = Mount::new("origin_timeout=6,ttl=forever");
    assert_holds("mnt/hot", &hot);
    sh("ls -l mnt");
    origin.hang();
    within(20, || {
        std::thread::scope(|scope| {
            let misses: Vec<_> =
                (0..100).map(|n| scope.spawn(move || try_read(format!("mnt/cold{n}")))).collect();
            let_pass(500);
            within(3, || {
                assert_holds("mnt/hot", &hot);
                mount.count("read_hits");
                sh("fcache status mnt --json");
            });
            assert!(misses.iter().all(|miss| !miss.is_finished()), "a miss gave up early");
            for miss in misses {
                assert_ne!(errno(miss.join().unwrap()), libc::ENOENT);
            }
        });
    });
    mount.wait_for("origin_state", "offline");
    origin.resume();
    mount.wait_for("origin_state", "online");
    assert_holds("mnt/cold7", &read("server/cold7"));
}

#[test]
fn check_past_ttl_waits_two_seconds_at_most_for_a_silent_origin() {
    sandbox!();
    let bytes = put("origin/d/e/f", MIB);
    let origin = Sshfs::new();
    let _mount = Mount::new("ttl=0,origin_timeout=60");
    Tree::of("mnt");
    origin.hang();
    // sshfs answers from its own caches at first.
    let_pass(1500);
    within(5, || assert_holds("mnt/d/e/f", &bytes));
}

#[test]
fn write_that_timed_out_never_lands_on_top_of_a_later_one() {
    sandbox!();
    put("origin/f", PAGE);
    let origin = Sshfs::new();
    let mount = Mount::new("origin_timeout=1,ttl=forever");
    read("mnt/f");
    let write = |byte| {
        let file = File::options().write(true).open("mnt/f")?;
        file.write_all_at(&[byte; PAGE], 0).and_then(|()| file.sync_all())
    };
    write(1).unwrap();
    origin.hang();
    within(10, || write(2).unwrap_err());
    origin.resume();
    wait_until("a later write succeeds", || write(3).is_ok());
    mount.flush();
    assert_holds("mnt/f", &[3; PAGE]);
    mount.unmount();
    assert_holds("server/f", &[3; PAGE]);
}

#[test]
fn umount_fails_and_sigterm_succeeds_while_the_origin_hangs() {
    sandbox!();
    let mut bytes = put("origin/f", MIB);
    let origin = Sshfs::new();
    let mut mount = Mount::new(&format!("{HELD},origin_timeout=1"));
    edit("mnt/f", &mut bytes, 0, MIB);
    origin.hang();
    within(10, || refused("fcache umount mnt", &[]));
    assert!(mount.is_mounted());
    mount.daemon().signal(Signal::TERM);
    within(10, || wait_until("it is unmounted", || !mount.is_mounted()));
    // The kernel lets no process end while one of its threads waits on a FUSE request.
    origin.resume();
    mount.daemon().wait_for_exit();
    mount.start();
    mount.flush();
    assert_holds("server/f", &bytes);
}

fn outage(begin: fn(&mut Sshfs), end: fn(&mut Sshfs)) {
    sandbox!();
    let mut cached = put("origin/d/cached", MIB);
    put("origin/d/cold", MIB);
    put("origin/unlisted/f", 10);
    let mut origin = Sshfs::new();
    let mount = Mount::new("mode=writeback,writeback_delay=0,ttl=100ms,readahead=0");
    assert_holds("mnt/d/cached", &cached);
    sh("ls -l mnt mnt/d");

    begin(&mut origin);
    mount.wait_for("origin_state", "offline");
    within(5, || {
        assert_holds("mnt/d/cached", &cached);
        assert_eq!(names("mnt/d"), ["cached", "cold"]);
        assert_ne!(errno(try_read("mnt/d/cold")), libc::ENOENT);
        assert_ne!(errno(try_read("mnt/unlisted/f")), libc::ENOENT);
        refused("ls mnt/unlisted", &[]);
        refused("mkdir mnt/new", &[]);
    });
    edit("mnt/d/cached", &mut cached, 5000, 5000);
    sync("mnt/d/cached");
    assert!(fs::read_dir("origin").map_or(true, |mut entries| entries.next().is_none()));

    end(&mut origin);
    mount.wait_for("origin_state", "online");
    mount.wait_until_clean();
    assert_holds("server/d/cached", &cached);
    assert_eq!(mount.fetched(|| assert_holds("mnt/d/cached", &cached)), 0);
    assert_eq!(mount.count("conflicts"), 0);
    Tree::of("mnt").assert_same_bytes(&Tree::of("server"));
}

#[test]
fn disconnected_origin_is_served_from_the_cache_and_resumed_warm() {
    outage(Sshfs::disconnect, Sshfs::remount);
}

#[test]
fn unmounted_origin_is_not_taken_for_an_empty_one() {
    outage(Sshfs::unmount, |origin| *origin = Sshfs::connect());
}

#[test]
fn open_handle_goes_on_after_the_origin_is_remounted() {
    sandbox!();
    let bytes = put("origin/f", 8 * MIB);
    let mut origin = Sshfs::new();
    let _mount = Mount::new("readahead=0");
    let file = open("mnt/f");
    read_at(&file, 0, PAGE);
    origin.remount();
    wait_until("a miss succeeds", || file.read_at(&mut [0], 4 << 20).is_ok());
    assert!(read_at(&file, 0, bytes.len()) == bytes);
    file.write_all_at(b"new", 0).unwrap();
    file.sync_all().unwrap();
    assert!(read("server/f").starts_with(b"new"));
}

#[test]
fn on_outage_fail_serves_nothing_past_ttl() {
    sandbox!();
    put("origin/f", 5000);
    let mut origin = Sshfs::new();
    let mount = Mount::new("ttl=0");
    read("mnt/f");
    origin.disconnect();
    mount.wait_for("origin_state", "offline");
    mount.set("on_outage=fail");
    assert_ne!(errno(try_read("mnt/f")), libc::ENOENT);
    assert!(sh("fcache status $PWD/mnt --json").contains("offline"));
}

#[test]
fn origin_that_is_not_mounted_yet_is_refused_and_nothing_is_dropped() {
    sandbox!();
    let clean = put("origin/clean", MIB);
    let mut origin = Sshfs::new();
    let mut mount = Mount::new(HELD);
    read("mnt/clean");
    let dirty = put("mnt/dirty", MIB);
    mount.unmount_keeping_dirty();
    origin.unmount();
    refused(&mount.command(""), &["origin_moved", "sshfs"]);
    assert!(names("origin").is_empty());

    let _origin = Sshfs::connect();
    mount.start();
    assert_eq!(mount.fetched(|| assert_holds("mnt/clean", &clean)), 0);
    mount.flush();
    assert_holds("server/dirty", &dirty);
}

#[test]
fn origin_moved_carries_dirty_data_to_the_new_place() {
    sandbox!();
    let mut bytes = put("origin/f", MIB);
    let mut mount = Mount::new(HELD);
    edit("mnt/f", &mut bytes, 5000, 5000);
    mount.unmount_keeping_dirty();
    let _disk = Disk::ext4("moved", 32);
    sh("cp -a origin/f moved/");
    mount.origin = "moved".into();
    refused(&mount.command(""), &["origin_moved"]);
    mount.start_with("origin_moved");
    mount.assert_drains();
    assert_holds("moved/f", &bytes);
    mount.remount();
}

#[test]
fn short_counts_interruptions_and_stale_handles_are_retried() {
    sandbox!();
    let mut bytes = put("server/f", MIB + 5);
    let origin = FlakyOrigin::mount();
    let interrupted = Fault::Fail { errno: libc::EINTR, times: 3 };
    let stale = Fault::Fail { errno: libc::ESTALE, times: 1 };
    for mode in ["writethrough", "writeback"] {
        let mount = Mount::new(&format!("mode={mode}"));
        for fault in [Fault::Short, interrupted, stale] {
            sh("fcache evict mnt/f");
            origin.inject(fault);
            assert_holds("mnt/f", &bytes);
            origin.inject(fault);
            edit("mnt/f", &mut bytes, 1000, 300 * KIB);
            mount.flush();
            assert_holds("server/f", &bytes);
        }
        assert_eq!(mount.count("conflicts"), 0);
        mount.unmount();
    }
}

#[test]
fn lasting_errors_reach_the_caller_and_leave_nothing_wrong_in_the_cache() {
    sandbox!();
    let bytes = put("server/f", MIB);
    let origin = FlakyOrigin::mount();
    let _mount = Mount::new("ttl=forever,origin_timeout=2");
    for code in [libc::EIO, libc::ESTALE] {
        origin.inject(Fault::Fail { errno: code, times: usize::MAX });
        assert_ne!(errno(try_read("mnt/f")), libc::ENOENT);
    }
    origin.inject(Fault::None);
    wait_until("the file can be read", || try_read("mnt/f").is_ok());
    origin.inject(Fault::Fail { errno: libc::ENOSPC, times: usize::MAX });
    assert_eq!(errno(open("mnt/f").write_all(&[0; PAGE])), libc::ENOSPC);
    origin.inject(Fault::None);
    assert_holds("mnt/f", &bytes);
}

#[test]
fn daemon_that_aborts_leaves_no_caller_waiting() {
    sandbox!();
    put("origin/f", MIB);
    let mount = Mount::new("");
    sh(&format!("prlimit --core=0 --pid {}", mount.count("pid")));
    mount.daemon().freeze();
    let caller = Job::start("cat mnt/f");
    mount.daemon().signal(Signal::ABORT);
    mount.daemon().signal(Signal::CONT);
    assert_ne!(within(10, || caller.finish()).code, Some(0));
}
