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
