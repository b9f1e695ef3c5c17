//! What lets a large cache start at once: rows that are read on demand, and an idle mount.

use std::fs;

use crate::rig::*;

#[test]
fn damaged_name_row_costs_only_its_files() {
    sandbox!();
    (0..400).for_each(|name| drop(put(format!("origin/{}/{name}", name / 20), 1000)));
    // Compression leaves this name as it is.
    sh("mv origin/10/217 origin/10/QUICKbrownFXjmps");
    let mut mount = Mount::new("ttl=forever");
    sh("fcache warm mnt");
    mount.unmount();
    let log = "cache/fcache-store/index/rows";
    let name = fs::read(log).unwrap().windows(8).rposition(|bytes| bytes == b"KbrownFX").unwrap();
    flip_byte(log, name);
    refused("fcache check cache", &["index"]);
    mount.start();
    let fetched = mount.fetched(|| Tree::of("mnt").assert_same(&Tree::of("origin")));
    assert!((1..=20 * 1000).contains(&fetched), "{fetched}");
}

#[test]
fn damaged_sled_costs_nothing() {
    sandbox!();
    put_tree("origin", 300);
    let mut mount = Mount::new("ttl=forever");
    sh("fcache warm --pin mnt");
    let pinned = mount.count("pinned_bytes");
    mount.unmount();
    sh("shred -n 1 cache/fcache-store/index/db");
    mount.start();
    assert_eq!(mount.fetched(|| Tree::of("mnt").assert_same(&Tree::of("origin"))), 0);
    assert_eq!(mount.count("pinned_bytes"), pinned);
}

#[test]
fn what_a_lost_index_described_is_swept_away() {
    sandbox!();
    (0..5000).for_each(|name| drop(put(format!("origin/{}/{name}", name / 100), 10)));
    put("origin/large", MIB);
    let mut mount = Mount::new("");
    sh("fcache warm mnt");
    mount.unmount();
    sh("rm -r cache/fcache-store/index");
    mount.start();
    wait_until("the data folder is empty", || cache_files() == Default::default());
    assert_eq!(mount.count("cached_bytes"), 0);
}

#[test]
fn full_disk_costs_no_row_and_no_pin() {
    sandbox!();
    let disk = Disk::ext4("cache", 64);
    put_tree("origin/pinned", 100);
    let mut mount = Mount::new("");
    sh("fcache warm --pin mnt");
    let pinned = mount.count("pinned_bytes");
    mount.remount();
    disk.fill();
    sh("touch mnt/new; ls -l mnt");
    let_pass(2500);
    mount.remount();
    disk.free();
    assert_eq!(mount.count("pinned_bytes"), pinned);
    assert_eq!(mount.fetched(|| Tree::of("mnt").assert_same(&Tree::of("origin"))), 0);
}

#[test]
fn idle_mount_sleeps_and_wakes_for_a_write() {
    sandbox!();
    let disk = Disk::ext4("cache", 128);
    put_tree("origin", 20);
    let mut mount = Mount::new(HELD);
    Tree::of("mnt");
    let tasks = mount.daemon().path("task");
    let activity = || {
        let woken = "grep -h ^voluntary $(grep -l checkpointer */comm | sed s/comm/status/)";
        (sh(&format!("cd {tasks}; {woken}")), mount.daemon().figure("io", "wchar:"))
    };
    wait_until("nothing runs for three seconds", || {
        let before = activity();
        let_pass(3000);
        before == activity()
    });

    let bytes = put("mnt/new", 300 * KIB);
    let_pass(3000 * u64::from(slowness()));
    mount.daemon().freeze();
    disk.cut_power();
    mount.kill();
    disk.restart();
    mount.start();
    assert_holds("mnt/new", &bytes);
}
