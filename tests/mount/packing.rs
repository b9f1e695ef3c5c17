//! Small files in segments: how they get there, what they cost, and damage to them.

use std::fs;

use crate::rig::*;

fn read_all(root: &str) -> usize {
    let files = walk(root).into_iter().filter(|(_, found)| found.is_file());
    files.map(|(path, _)| read(path).len()).sum()
}

#[test]
fn fetched_files_are_packed_in_the_order_of_their_directory() {
    sandbox!();
    put_tree("origin", 1000);
    // The same noise turns up in many files, so these get a start of their own.
    sh("cd origin/d7; for f in *; do printf '%32s' $f | dd of=$f conv=notrunc status=none; done");
    let mut mount = Mount::new("ttl=forever");
    sh("fcache warm mnt");
    mount.remount();
    let (segments, others) = cache_files();
    assert_eq!((segments.len(), others.len()), (4, 0));
    let bytes = read_all("origin");
    assert!(disk_use("cache/fcache-store/data") < bytes + 64 * KIB);
    assert!((bytes..bytes + 32 * KIB).contains(&mount.count("cached_bytes")));
    assert_eq!(mount.fetched(|| Tree::of("mnt").assert_same(&Tree::of("origin"))), 0);

    let segments: Vec<_> = segments.iter().map(|path| fs::read(path).unwrap()).collect();
    let segment_of = |name: &str| {
        let start = &read(format!("origin/d7/{name}"))[..32];
        segments.iter().position(|all| all.windows(32).any(|bytes| bytes == start)).unwrap()
    };
    let mut used: Vec<_> = sh("ls -U mnt/d7").lines().map(segment_of).collect();
    used.dedup();
    assert!(used.len() <= 2, "{used:?}");
}

#[test]
fn written_files_are_packed_once_they_are_clean_and_at_rest() {
    sandbox!();
    let mut mount = Mount::new(&format!("{HELD},exclusive"));
    put_tree("mnt/tree", 60);
    let dirty = put("mnt/dirty", 5000);
    sh("fcache flush mnt/tree");
    // The one data file, and its group's sums.
    wait_until("they are packed", || cache_files().1.len() == 2);
    mount.kill();
    mount.start();
    assert_eq!(mount.fetched(|| Tree::of("mnt/tree").assert_same(&Tree::of("origin/tree"))), 0);
    assert_holds("mnt/dirty", &dirty);
}

#[test]
fn packed_file_takes_every_kind_of_change() {
    sandbox!();
    in_each_mode(|mount| {
        let changes = "echo more >>0; truncate -s 100 1; truncate -s 90000 2; : >3; rm 4; mv 5 6
            printf edit | dd of=7 bs=1 seek=4094 conv=notrunc status=none; fallocate -p -o 10 -l 5000 8";
        (0..10).for_each(|name| drop(put(format!("origin/dir/{name}"), 9000)));
        mount.remount();
        sh(&format!("rm -rf plain; cp -a origin/dir plain; cd plain; {changes}"));
        sh("fcache evict mnt; fcache warm mnt");
        assert_eq!(cache_files().1, [""; 0].map(std::path::PathBuf::from));
        sh(&format!("cd mnt/dir; {changes}"));
        mount.kill();
        mount.start();
        Tree::of("mnt/dir").assert_same_bytes(&Tree::of("plain"));
    });
}

#[test]
fn damage_to_a_segment_costs_only_its_files() {
    sandbox!();
    (0..512).for_each(|name| drop(put(format!("origin/{name}"), 1000)));
    let mut mount = Mount::new("ttl=forever,verify=never");
    sh("fcache warm mnt");
    let segment = cache_files().0.remove(0).display().to_string();
    for (damage, most_lost) in [
        (format!("printf damage | dd of={segment} bs=1 seek=3100 conv=notrunc"), 1),
        (format!("truncate -s 250000 {segment}"), 12),
        (format!("dd if=/dev/urandom of={segment} bs=4096 count=1 conv=notrunc"), 256),
    ] {
        mount.unmount();
        sh(&damage);
        refused("fcache check cache", &["packed"]);
        mount.start();
        let fetched = mount.fetched(|| Tree::of("mnt").assert_same(&Tree::of("origin")));
        assert!((1000..=most_lost * 1000).contains(&fetched), "{damage}: {fetched}");
    }
    mount.unmount();
    fs::remove_file(cache_files().0.remove(0)).unwrap();
    sh("fcache check --repair cache; fcache check cache");
    mount.start();
    let fetched = mount.fetched(|| Tree::of("mnt").assert_same(&Tree::of("origin")));
    assert!(fetched <= 256 * 1000 && mount.count("crc_errors") == 0);
}

#[test]
fn pins_outlast_the_compaction_of_their_segments() {
    sandbox!();
    (0..1024).for_each(|name| drop(put(format!("origin/{}/{name}", name / 512), 32 * KIB)));
    let mut mount = Mount::new("ttl=forever,size=4M,readahead=0");
    refused("fcache warm mnt/0", &["no room"]);
    let cached: Vec<_> =
        (0..512).filter(|name| cached_bytes(&format!("mnt/0/{name}")) > 0).collect();
    let pinned: Vec<_> = cached.iter().step_by(8).map(|name| format!("mnt/0/{name}")).collect();
    sh(&format!("fcache warm --pin {}", pinned.join(" ")));
    refused("fcache warm mnt/1", &["no room"]);
    mount.remount();
    assert_eq!(mount.count("pinned_bytes"), pinned.len() * 32 * KIB);
    assert_eq!(mount.fetched(|| pinned.iter().for_each(|path| drop(read(path)))), 0);
    assert!(disk_use("cache/fcache-store/data") <= 4 * MIB + 64 * KIB);
    assert!(mount.count("cached_bytes") > MIB);
}

#[test]
fn segments_on_xfs_take_no_more_than_is_counted() {
    sandbox!();
    let _disk = Disk::formatted("cache", 400, "mkfs.xfs -q");
    (0..800).for_each(|name| drop(put(format!("origin/{name}"), 34_000)));
    let mount = Mount::new("");
    sh("fcache warm mnt");
    assert!(disk_use("cache/fcache-store/data") < mount.count("cached_bytes") + 256 * KIB);
}

#[test]
fn pinning_fetches_what_a_crash_has_taken() {
    sandbox!();
    put_tree("origin", 40);
    let mut mount = Mount::new("");
    sh("fcache warm mnt");
    mount.remount();
    mount.kill();
    sh("rm cache/fcache-store/data/segments/*");
    mount.start();
    sh("fcache warm --pin mnt");
    assert_eq!(mount.fetched(|| read_all("mnt")), 0);
}
