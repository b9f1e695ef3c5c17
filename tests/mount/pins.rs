//! Pins belong to paths.

use std::fs;

use crate::rig::*;

/// Each pin as `PATH BY FILES`, with the path from the mount's root.
fn pins(path: &str) -> Vec<String> {
    let rows: Vec<serde_json::Value> =
        serde_json::from_str(&sh(&format!("fcache pins {path} --json"))).unwrap();
    let describe = |row: &serde_json::Value| {
        let (_, path) = row["path"].as_str().unwrap().split_once("/mnt").unwrap();
        format!("{path} {} {}", row["by"].as_str().unwrap(), row["files"])
    };
    rows.iter().map(describe).collect()
}

#[test]
fn pinned_folder_covers_what_appears_in_it_from_either_side() {
    sandbox!();
    put("origin/p/saved", MIB);
    put("origin/elsewhere/d/moved", MIB);
    put("origin/scan", 24 * MIB);
    let mut mount = Mount::new("size=12M,policy=fifo,mode=writearound,ttl=0");
    sh("fcache warm --pin mnt/p");
    put("mnt/p/saved.tmp", MIB);
    sh("mv mnt/p/saved.tmp mnt/p/saved; mv mnt/elsewhere/d mnt/p/");
    put("origin/p/seen/f", MIB);
    sh("ls -l mnt/p");
    wait_until("all is fetched", || mount.count("pinned_bytes") == 3 * MIB);

    mount.unmount();
    put("origin/p/unseen/f", MIB);
    put("origin/p/saved", 2 * MIB);
    mount.start();
    wait_until("the changes are fetched", || mount.count("pinned_bytes") == 5 * MIB);
    read("mnt/scan");
    assert_eq!(mount.fetched(|| sh("cat mnt/p/saved mnt/p/*/* >/dev/null")), 0);
    assert_eq!(pins("mnt"), ["/p command 4"]);

    sh("mv mnt/p/saved mnt/p/d mnt/");
    assert!(!is_pinned("mnt/saved"));
    wait_until("what has left is unpinned", || mount.count("pinned_bytes") == 2 * MIB);
}

#[test]
fn pin_stays_with_its_path_through_an_editors_backup_and_a_kill() {
    sandbox!();
    put("origin/f", MIB);
    let mut mount = Mount::new("");
    sh("fcache warm --pin mnt/f; mv mnt/f mnt/f~");
    assert!(sh("fcache pins mnt").contains("nothing is there"));
    put("mnt/f", 2 * MIB);
    assert!(is_pinned("mnt/f") && !is_pinned("mnt/f~"));
    mount.remount();
    mount.kill();
    mount.start();
    assert_eq!(pins("mnt"), ["/f command 1"]);
    sh("rm mnt/f; fcache unpin mnt/f");
    assert_eq!(sh("fcache pins mnt"), "nothing is pinned here");
    refused("fcache unpin mnt/f", &["no such file"]);
}

#[test]
fn rules_and_commands_pin_side_by_side() {
    sandbox!();
    for path in ["books/a", "books/b.mkv", "work/c", "work/out/d", "deep/er/e.pdf"] {
        put(format!("origin/{path}"), MIB);
    }
    fs::write("rules", "/books/ pin\n*.mkv nocache\n*.pdf pin").unwrap();
    let mut mount = Mount::new("rules=rules");
    wait_until("the rule's folder is fetched", || mount.count("pinned_bytes") == MIB);
    sh("ls -l mnt/deep/er; fcache warm --pin mnt/work mnt/books/b.mkv; fcache unpin mnt/work/out");
    wait_until("the pattern's file is fetched", || mount.count("pinned_bytes") == 4 * MIB);
    mount.remount();
    let all =
        ["/books rule 1", "/books/b.mkv command 1", "/deep/er/e.pdf rule 1", "/work command 1"];
    assert_eq!(pins("mnt"), all);
    assert_eq!(pins("mnt/work/c"), ["/work command 1"]);
    assert!(pins("mnt/work/out").is_empty());
    assert!(sh("fcache pins mnt/books").contains("line 1 of the rules: /books/"));

    let said = sh("fcache evict mnt 2>&1");
    assert!(said.contains("3 other files, 4.0 MiB: pinned"), "{said}");
    refused("fcache unpin mnt", &["still pinned", "books/a", "line 1", "line 3"]);
    assert_eq!((mount.count("pinned_bytes"), cached_bytes("mnt/books/b.mkv")), (2 * MIB, 0));
}

#[test]
fn pinned_folder_that_outgrows_the_cache_is_reported_and_fails_no_writer() {
    sandbox!();
    put("origin/p/small", MIB);
    let mount = Mount::new("size=8M,mode=writeback,ttl=0");
    sh("fcache warm --pin mnt/p");
    put("origin/p/large", 16 * MIB);
    sh("stat mnt/p/large");
    mount.wait_for_log("large is pinned but not cached: no room");
    assert!(sh("fcache pins mnt").contains("incomplete"));
    put("mnt/p/written", 16 * MIB);
    put("mnt/other", 4 * MIB);
    mount.assert_drains();
    assert!(mount.count("cached_bytes") <= 8 * MIB && cached_bytes("mnt/p/small") == MIB);
}

#[test]
fn pinning_again_fetches_what_the_ttl_hides_and_a_dead_rule_is_listed() {
    sandbox!();
    put("origin/books/a", MIB);
    fs::write("rules", "/books/ pin ttl=1d\n/Boks/ pin").unwrap();
    let mount = Mount::new("rules=rules");
    wait_until("the folder is fetched", || mount.count("pinned_bytes") == MIB);
    put("origin/books/new", MIB);
    sh("fcache warm --pin mnt/books");
    assert_eq!(mount.count("pinned_bytes"), 2 * MIB);
    assert!(sh("fcache pins mnt/Boks").contains("line 2 of the rules: /Boks/)  nothing is there"));
}

#[test]
fn linked_file_that_someone_moves_out_of_a_pinned_folder_is_unpinned() {
    sandbox!();
    put("origin/p/f", MIB);
    sh("mkdir origin/q; ln origin/p/f link");
    let mount = Mount::new("ttl=0");
    sh("fcache warm --pin mnt/p; mv origin/p/f origin/q/f; ls -l mnt/q mnt/p");
    wait_until("nothing is pinned", || mount.count("pinned_bytes") == 0);
}

#[test]
fn refresh_spares_the_pins_of_a_volume_that_is_not_mounted() {
    sandbox!();
    sh("mkdir -p /run/origin/p");
    let disk = Disk::ext4("origin/p/disk", 16);
    put("origin/p/disk/d/f", MIB);
    put("origin/q/old", PAGE);
    let mut mount = Mount::new("");
    for pinned in ["p", "p/disk/d"] {
        sh(&format!("fcache unpin mnt; fcache warm --pin mnt/{pinned} mnt/q"));
        let before = mount.count("pinned_bytes");
        mount.unmount();
        disk.unmount();
        put(format!("origin/q/{}", pinned.len()), PAGE);
        mount.start_with("ttl=0");
        wait_until("the refresh has run", || mount.count("origin_read_bytes") > 0);
        wait_until("it has dropped nothing", || mount.count("pinned_bytes") == before + PAGE);
        mount.unmount();
        disk.mount();
        mount.start();
    }
}

#[test]
fn interrupted_pin_is_taken_back_though_an_unmount_follows_at_once() {
    sandbox!();
    put("origin/f", 16 * MIB);
    let mut mount = Mount::new("migration_threshold=64K");
    let warm = Job::start("exec fcache warm --pin mnt/f");
    wait_until("it has begun", || mount.count("pinned_bytes") > 0);
    warm.process().signal(rustix::process::Signal::TERM);
    warm.finish();
    mount.remount();
    assert!(pins("mnt").is_empty() && !is_pinned("mnt/f"));
}
