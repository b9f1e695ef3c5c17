//! Write-back: what is sent and when, what is never sent, and what happens when it cannot be.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::time::Instant;

use rustix::fs::FallocateFlags;

use crate::rig::*;

#[test]
fn small_edit_fetches_nothing_and_sends_only_its_pages() {
    sandbox!();
    let mut bytes = put("origin/f", 8 * MIB);
    let mount = Mount::new(HELD);
    edit("mnt/f", &mut bytes, MIB, PAGE);
    edit("mnt/f", &mut bytes, 5 * MIB + 100, 50);
    assert_eq!(mount.count("origin_read_bytes"), 0);
    assert!(read("origin/f") != bytes);
    mount.flush();
    assert!(mount.count("origin_write_bytes") <= 2 * PAGE);
    assert_holds("origin/f", &bytes);
    assert_holds("mnt/f", &bytes);
}

#[test]
fn size_and_mtime_are_right_while_dirty_and_after_write_back() {
    sandbox!();
    sh("touch -d 2001-01-01 origin/f");
    let mount = Mount::new(&format!("{HELD},ttl=0"));
    open("mnt/f").write_all(&noise(1, 12_345)).unwrap();
    let shown = sh("test mnt/f -nt origin/f; stat -c '%s %y' mnt/f");
    assert!(shown.starts_with("12345 "));
    let_pass(20);
    mount.flush();
    assert_eq!(sh("stat -c '%s %y' mnt/f origin/f"), format!("{shown}\n{shown}"));
}

#[test]
fn times_and_mode_travel_with_the_data() {
    sandbox!();
    let mount = Mount::new(HELD);
    put("mnt/f", 5000);
    sh("touch -d @1000000000.5 mnt/f; chmod 440 mnt/f");
    mount.assert_drains();
    assert_eq!(sh("stat -c '%.1Y %a' origin/f"), "1000000000.5 440");
}

#[test]
fn file_that_stays_open_is_written_back_after_the_delay() {
    sandbox!();
    let _mount = Mount::new("mode=writeback,writeback_delay=300ms");
    let file = File::create("mnt/f").unwrap();
    let mut offset = 0;
    wait_until("the origin has data", || {
        offset += file.write_at(b"more", offset).unwrap() as u64;
        read("origin/f").starts_with(b"more")
    });
}

#[test]
fn dirty_percent_overrides_the_delay() {
    sandbox!();
    let mount = Mount::new(&format!("{HELD},size=32M,dirty_percent=10"));
    put("mnt/f", 6 * MIB);
    wait_until("at most a tenth is dirty", || mount.count("dirty_bytes") <= 32 * MIB / 10);
}

#[test]
fn migration_threshold_limits_the_rate() {
    sandbox!();
    let mount = Mount::new(&format!("{HELD},migration_threshold=2M"));
    put("mnt/f", 6 * MIB);
    let start = Instant::now();
    mount.set("writeback_delay=0");
    mount.wait_until_clean();
    assert!(start.elapsed().as_secs_f64() > 1.5, "{:?}", start.elapsed());
}

#[test]
fn discarded_ranges_are_never_sent_never_fetched_and_never_come_back() {
    sandbox!();
    for name in ["regrown", "punched", "overwritten"] {
        put(format!("origin/{name}"), MIB);
    }
    let mut mount = Mount::new(&format!("{HELD},readahead=0"));
    put("mnt/deleted", MIB);
    fs::remove_file("mnt/deleted").unwrap();
    edit("mnt/regrown", &mut vec![0; MIB], 0, 300 * KIB);
    [0, MIB as u64].into_iter().for_each(|size| open("mnt/regrown").set_len(size).unwrap());
    edit("mnt/punched", &mut vec![0; MIB], 0, 300 * KIB);
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(open("mnt/punched"), punch, 0, MIB as u64).unwrap();
    let mut bytes = vec![0; MIB];
    edit("mnt/overwritten", &mut bytes, 0, MIB);

    let check = |root| {
        assert_eq!(names(root), ["overwritten", "punched", "regrown"]);
        assert_holds(format!("{root}/regrown"), &vec![0; MIB]);
        assert_holds(format!("{root}/punched"), &vec![0; MIB]);
        assert_holds(format!("{root}/overwritten"), &bytes);
    };
    check("mnt");
    assert_eq!((mount.count("origin_read_bytes"), mount.count("origin_write_bytes")), (0, 0));
    mount.kill();
    mount.start();
    check("mnt");
    mount.flush();
    assert_eq!(mount.count("origin_write_bytes"), MIB);
    check("origin");
}

#[test]
fn dirty_file_follows_renames_and_links_through_a_kill() {
    sandbox!();
    let mut mount = Mount::new(HELD);
    let bytes = put("mnt/a/b/f", MIB);
    sh("cd mnt; mv a/b/f a/b/g; mv a c; ln c/b/g link; rm c/b/g; mv link c/b/last; mv c/b d");
    mount.kill();
    mount.start();
    mount.assert_drains();
    assert_holds("origin/d/last", &bytes);
}

#[test]
fn replacing_rename_does_not_reach_the_origin_before_the_data() {
    sandbox!();
    let old = put("origin/f", 5000);
    let _mount = Mount::new(HELD);
    let new = put("mnt/f.new", MIB);
    fs::rename("mnt/f.new", "mnt/f").unwrap();
    assert!([old, new].contains(&read("origin/f")));
}

#[test]
fn flush_of_a_path_covers_what_is_under_it() {
    sandbox!();
    let _mount = Mount::new(HELD);
    let bytes = put("mnt/a/b/f", 5000);
    sh("cd mnt/a; fcache flush .");
    assert_holds("origin/a/b/f", &bytes);
}

#[test]
fn failure_keeps_the_data_is_reported_and_holds_up_no_other_file() {
    sandbox!();
    let disk = Disk::ext4("origin", 16);
    let mut other = put("origin/other", PAGE);
    put("origin/stuck", 0);
    disk.fill();
    let mount = Mount::new("mode=writeback,writeback_delay=0,origin_timeout=2");
    let bytes = put("mnt/stuck", MIB);
    wait_until("write-back has failed", || mount.count("writeback_errors") > 0);
    edit("mnt/other", &mut other, 0, PAGE);
    wait_until("the other file is written back", || read("origin/other") == other);

    mount.wait_for_log("stuck");
    refused("fcache flush mnt", &["stuck", "space"]);
    let status = attempt("fcache status mnt").out;
    assert!(status.contains("stuck") && status.contains("space"), "{status}");
    refused("fcache umount mnt", &["stuck"]);
    assert_holds("mnt/stuck", &bytes);
    assert!(mount.count("writeback_errors") < 50, "retries do not back off");

    disk.free();
    mount.wait_until_clean();
    assert_holds("origin/stuck", &bytes);
    assert_eq!(mount.count("conflicts"), 0);
}

#[test]
fn stalled_drain_after_a_plain_umount_keeps_the_data() {
    sandbox!();
    let disk = Disk::ext4("origin", 16);
    let mut mount = Mount::new(&format!("{HELD},origin_timeout=1"));
    let bytes = put("mnt/f", MIB);
    disk.fill();
    sh("umount -i mnt");
    mount.daemon().wait_for_exit();
    disk.free();
    mount.start();
    mount.assert_drains();
    assert_holds("origin/f", &bytes);
}

#[test]
fn file_far_larger_than_the_cache_can_be_written() {
    sandbox!();
    let mount = Mount::new(&format!("{HELD},size=2M"));
    let bytes = put("mnt/f", 40 * MIB);
    mount.assert_drains();
    assert_holds("origin/f", &bytes);
}

#[test]
fn writer_gets_an_error_when_the_cache_is_full_and_nothing_can_drain() {
    sandbox!();
    let disk = Disk::ext4("origin", 16);
    let mount = Mount::new("mode=writeback,size=2M,origin_timeout=1");
    let mut file = File::create("mnt/f").unwrap();
    disk.fill();
    let bytes = noise(1, 8 * MIB);
    let pieces = bytes.chunks(64 * KIB);
    let taken = within(15, || pieces.take_while(|piece| file.write_all(piece).is_ok()).count());
    assert!((1..128).contains(&taken), "{taken} writes succeeded");
    disk.free();
    mount.assert_drains();
    assert!(read("origin/f").starts_with(&bytes[..taken * 64 * KIB]));
}

#[test]
fn cleaner_drains_admits_nothing_and_writes_through() {
    sandbox!();
    let cold = put("origin/cold", MIB);
    let mount = Mount::new(HELD);
    let dirty = put("mnt/dirty", MIB);
    mount.set("mode=cleaner");
    mount.wait_until_clean();
    assert_holds("origin/dirty", &dirty);
    assert_holds("mnt/cold", &cold);
    let new = put("mnt/new", MIB);
    assert_holds("origin/new", &new);
    assert_eq!(cached_bytes("mnt/cold") + cached_bytes("mnt/new"), 0);
}

#[test]
fn half_written_file_has_the_narrower_mode_and_not_the_final_mtime() {
    sandbox!();
    let mount = Mount::new(&format!("{HELD},migration_threshold=256K"));
    put("mnt/f", 4 * MIB);
    sh("chmod 600 mnt/f; touch -d 2001-01-01 mnt/f");
    mount.set("writeback_delay=0");
    wait_until("a second pass is under way", || mount.count("origin_write_bytes") > 300 * KIB);
    assert_eq!(sh("stat -c %a origin/f; find origin/f ! -newermt 2002-01-01"), "600");
    mount.set("migration_threshold=0");
    mount.assert_drains();
}

#[test]
fn write_beyond_the_origins_largest_file_is_refused_at_once() {
    sandbox!();
    let _disk = Disk::ext4("origin", 16);
    let mount = Mount::new(HELD);
    put("mnt/f", PAGE);
    assert_eq!(errno(open("mnt/f").write_all_at(b"x", 17 << 40)), libc::EFBIG);
    mount.assert_drains();
}

#[test]
fn dirty_file_with_two_names_drains_to_sshfs_without_a_conflict() {
    sandbox!();
    let _origin = Sshfs::new();
    let mount = Mount::new(&format!("{HELD},ttl=0"));
    for name in ["a", "b", "a"] {
        sh(&format!("cd mnt; echo {name} >>{name}; test -e b || ln a b; cmp a b"));
        mount.flush();
    }
    assert_eq!(mount.count("conflicts"), 0);
    assert_holds("server/b", b"a\nb\na\n");
}
