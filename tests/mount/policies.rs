//! Policies and temperature on a real mount, and `fcache simulate`.

use std::fs::{self, File};

use serde_json::Value;

use crate::rig::*;

const SMALL: &str = "size=16M,block_size=64K";

/// Reads a file in a tick of its own.
fn pass_over(path: &str) {
    read(path);
    let_pass(1100);
}

fn is_nearly_cached(path: &str) -> bool {
    cached_bytes(path) * 10 >= fs::metadata(path).unwrap().len() as usize * 9
}

#[test]
fn hot_set_outlasts_a_remount_and_a_scan_and_a_new_one_takes_over() {
    sandbox!();
    for (name, size) in [("hot", 4), ("scan", 64), ("scan2", 64), ("next", 12)] {
        put(format!("origin/{name}"), size * MIB);
    }
    let mut mount = Mount::new(SMALL);
    (0..3).for_each(|_| pass_over("mnt/hot"));
    read("mnt/scan");
    assert!(is_nearly_cached("mnt/hot"), "{} bytes are left", cached_bytes("mnt/hot"));

    (0..2).for_each(|_| pass_over("mnt/hot"));
    mount.remount();
    read("mnt/scan2");
    assert!(is_nearly_cached("mnt/hot"), "the hints were lost");

    let taken_over = (0..6).any(|_| {
        pass_over("mnt/next");
        is_nearly_cached("mnt/next")
    });
    assert!(taken_over, "{} bytes are cached", cached_bytes("mnt/next"));
}

#[test]
fn every_policy_admits_into_free_room_and_a_change_keeps_the_contents() {
    sandbox!();
    let mount = Mount::new(&format!("{SMALL},ttl=0"));
    for policy in ["fifo", "lru", "s3fifo", "mq", "heat", "default"] {
        mount.set(&format!("policy={policy} read_promote_adjustment=9"));
        put(format!("origin/{policy}"), MIB);
        assert_eq!(mount.fetched(|| Tree::of("mnt")), MIB, "{policy}");
    }
    assert_eq!(mount.fetched(|| Tree::of("mnt")), 0);
}

#[test]
fn run_past_sequential_threshold_evicts_nothing() {
    sandbox!();
    put("origin/kept", 8 * MIB);
    let scan = put("origin/scan", 64 * MIB);
    let _mount = Mount::new(&format!("{SMALL},policy=fifo,sequential_threshold=1M"));
    read("mnt/kept");
    assert_holds("mnt/scan", &scan);
    assert_eq!(cached_bytes("mnt/kept"), 8 * MIB);
}

fn json(command: &str) -> Value {
    serde_json::from_str(&sh(command)).unwrap()
}

#[test]
fn heat_ranks_files_and_ranges() {
    sandbox!();
    put("origin/d/hot", 8 * MIB);
    put("origin/d/cool", MIB);
    let _mount = Mount::new("");
    read("mnt/d/cool");
    let file = File::open("mnt/d/hot").unwrap();
    read_at(&file, 0, PAGE);
    (0..100).for_each(|_| drop(read_at(&file, 5 * MIB, PAGE)));

    let heat = json_xattr("mnt/d/hot", "user.fcache.heat");
    assert!(heat["reads"].as_u64() > Some(1) && heat["writes"] == 0, "{heat}");
    assert!(
        (1..=255).contains(&heat["temperature"].as_u64().unwrap()) && heat["ranges"].is_array()
    );
    let files = json("fcache heat mnt --json");
    assert!(files[0]["path"].as_str().unwrap().ends_with("d/hot"), "{files}");
    assert!(files[0]["temperature"].as_u64() >= files[1]["temperature"].as_u64());
    assert_eq!(json("fcache heat mnt/d/hot --json")[0]["offset"], 5 * MIB);
}

/// Each file that `fcache heat` lists, by its path in the mount, with its reads.
fn reads_by_file() -> Vec<(String, u64)> {
    let row = |row: &Value| {
        let (_, path) = row["path"].as_str().unwrap().split_once("mnt/").unwrap();
        (path.to_owned(), row["reads"].as_u64().unwrap())
    };
    json("fcache heat mnt --json").as_array().unwrap().iter().map(row).collect()
}

fn read_directly(path: &str, times: u32) {
    sh(&format!("for _ in $(seq {times}); do dd if={path} of=/dev/null iflag=direct bs=1M; done"));
}

#[test]
fn heat_survives_remounts_and_a_restart_with_its_paths_and_ranges() {
    sandbox!();
    for name in ["a/b/hot", "c/cool", "c/gone"] {
        put(format!("origin/{name}"), 5000);
    }
    let mut mount = Mount::new("");
    read_directly("mnt/a/b/hot", 20);
    read_directly("mnt/c/cool", 2);
    read_directly("mnt/c/gone", 2);
    sh("rm mnt/c/gone; mv mnt/c/cool mnt/a");
    let (files, ranges) = (reads_by_file(), json("fcache heat mnt/a/b/hot --json"));
    assert_eq!(files.iter().map(|file| &file.0).collect::<Vec<_>>(), ["a/b/hot", "a/cool"]);
    // The mount in between never has the files in memory.
    mount.remount();
    mount.remount();
    assert_eq!(reads_by_file(), files);
    mount.restart();
    assert_eq!(reads_by_file(), files);
    assert_eq!(json("fcache heat mnt/a/b/hot --json")[0]["reads"], ranges[0]["reads"]);

    mount.unmount();
    mount.start_with("nohot_track");
    mount.remount();
    assert_eq!(reads_by_file(), []);
}

#[test]
fn heat_survives_a_kill_and_damage_to_it_costs_nothing_else() {
    sandbox!();
    let bytes = put("origin/d/hot", 5000);
    let mut mount = Mount::new("ttl=forever");
    read_directly("mnt/d/hot", 3);
    let (files, log) = (reads_by_file(), "cache/fcache-store/index/rows");
    // A record of the row log has a key of two bytes that starts with `h`, and then a bulky value.
    let records = || {
        let is_heat = |bytes: &[u8]| matches!(bytes, [0, 0, 0, 2, b'h', _, 2]);
        let log = fs::read(log).unwrap_or_default();
        let found = log.windows(7).enumerate().filter(|(_, bytes)| is_heat(bytes));
        found.map(|(at, _)| at + 10).collect::<Vec<_>>()
    };
    wait_until("the file and its range are saved", || records().len() >= 2);
    mount.kill();
    mount.start();
    assert!(files.len() == 1 && reads_by_file() == files, "{files:?}");

    mount.unmount();
    records().into_iter().for_each(|at| flip_byte(log, at));
    mount.start();
    assert_eq!(reads_by_file(), []);
    assert_eq!(mount.fetched(|| assert_holds("mnt/d/hot", &bytes)), 0);
}

#[test]
fn opens_that_the_kernel_serves_count_as_reads() {
    sandbox!();
    let sizes = [("small", 5000), ("large", MIB)];
    sizes.iter().for_each(|(name, size)| drop(put(format!("origin/{name}"), *size)));
    put("origin/unread", 5000);
    let mut mount = Mount::new("");
    let count_twenty_opens = || {
        for path in sizes.map(|(name, _)| format!("mnt/{name}")) {
            let reads = || json_xattr(&path, "user.fcache.heat")["reads"].as_u64().unwrap();
            fs::read(&path).unwrap();
            let before = reads();
            (0..20).for_each(|_| drop(fs::read(&path).unwrap()));
            assert!(reads() >= before + 20, "{path}: from {before} to {}", reads());
        }
    };
    count_twenty_opens();
    drop(File::open("mnt/unread").unwrap());
    assert_eq!(reads_by_file().len(), 2);
    if !kernel_lacks("counting opens under passthrough", [6, 9]) {
        mount.unmount();
        mount.start_with("passthrough");
        count_twenty_opens();
    }
}

#[test]
fn tracking_can_be_turned_off_for_a_file_or_the_mount() {
    sandbox!();
    put("origin/a", 5000);
    put("origin/b", 5000);
    let mount = Mount::new("");
    set_xattr("mnt/a", "user.fcache.hot_track", "0").unwrap();
    assert_eq!(xattr("mnt/a", "user.fcache.hot_track").unwrap(), "0");
    read("mnt/a");
    mount.set("nohot_track");
    read("mnt/b");
    assert_eq!(json("fcache heat mnt --json"), Value::Array(Vec::new()));
}

#[test]
fn simulate_reads_untidy_traces_and_names_a_bad_line() {
    sandbox!();
    fs::write("trace", "\u{feff}block\r\n1\r\n2\r\n\r\n1\r\n3\r\n").unwrap();
    for source in ["trace", "- <trace"] {
        let result = json(&format!("fcache simulate --blocks 8 --policy lru --json {source}"));
        assert!(
            result["requests"] == 4 && result["misses"] == 3 && result["miss_ratio"] == 0.75,
            "{result}"
        );
    }
    fs::write("trace", "1\n2\nseven\n").unwrap();
    refused("fcache simulate trace --blocks 8", &["line 3"]);
}

#[test]
fn simulate_counts_the_blocks_that_a_policy_writes() {
    sandbox!();
    for (policy, written) in [("lru", 100), ("mq", 8)] {
        let result =
            json(&format!("seq 100 | fcache simulate --blocks 8 --policy {policy} --json"));
        assert!(result["misses"] == 100 && result["blocks_written"] == written, "{result}");
    }
}

#[test]
fn status_estimates_that_a_loop_would_fit_twice_the_size() {
    sandbox!();
    (0..6).for_each(|name| drop(put(format!("origin/{name}"), MIB)));
    let _mount = Mount::new("size=4M,block_size=16K,policy=lru");
    assert!(sh("fcache status mnt").contains("too few reads"));
    assert!(!sh("fcache status mnt --prometheus").contains("estimated"));

    // Each pass evicts whole files, which the estimate must know again.
    sh(
        "for _ in $(seq 8); do for f in mnt/?; do dd if=$f of=/dev/null iflag=direct bs=64K; done; done",
    );
    let stats = json_xattr("mnt", "user.fcache.stats");
    let rates = ["half", "same", "double", "quadruple"]
        .map(|size| stats[format!("estimated_hit_permille_{size}")].as_u64());
    assert_eq!(rates, [0, 0, 875, 875].map(Some), "{stats}");
    assert_eq!(json("fcache status mnt --json")["estimated_hit_permille_double"], 875);
    assert!(sh("fcache status mnt").contains("0% hits at half the size, 0% at this, 88% at 2x"));
    assert!(sh("fcache status mnt --prometheus").contains("fcache_estimated_hit_permille_double{"));
}

#[test]
fn ioctls_read_heat_and_turn_tracking_off() {
    sandbox!();
    put("origin/f", 5000);
    let _mount = Mount::new("");
    read("mnt/f");
    let reads = sh(r#"python3 - <<'END'
from fcntl import ioctl
from struct import pack, unpack_from
with open("mnt/f") as file:
    print(*unpack_from("Q", ioctl(file, 0x8220FC01, bytes(544))))
    ioctl(file, 0x4004FC02, pack("I", 0))
END"#);
    assert!(reads.parse::<u64>().unwrap() > 0);
    assert_eq!(xattr("mnt/f", "user.fcache.hot_track").unwrap(), "0");
}
