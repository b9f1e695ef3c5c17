//! Someone else changes a dirty file on the origin: theirs stays, and ours is saved beside it.

use std::fs::File;
use std::os::unix::fs::FileExt;

use rustix::fs::{SeekFrom, seek};

use crate::rig::*;

/// The name of the one conflict copy of `f`.
fn conflict_copy(mount: &Mount) -> String {
    // Whether the flush counts a conflict as success is not at issue here.
    attempt("fcache flush mnt");
    assert_eq!((mount.count("conflicts"), mount.count("dirty_bytes")), (1, 0));
    let mut copies = names("origin");
    copies.retain(|name| name != "f");
    assert!(copies.len() == 1 && copies[0].starts_with("f.fcache-conflict-"), "{copies:?}");
    mount.wait_for_log(&copies[0]);
    copies.remove(0)
}

fn keeps_both(options: &str, outside_change: &str, while_unmounted: bool) {
    sandbox!();
    let mut ours = put("origin/f", MIB + 5);
    let mut mount = Mount::new(&format!("{HELD},ttl=0,{options}"));
    assert_holds("mnt/f", &ours);
    edit("mnt/f", &mut ours, 5000, 5000);
    if while_unmounted {
        mount.unmount_keeping_dirty();
    }
    sh(outside_change);
    let theirs = try_read("origin/f").ok();
    if while_unmounted {
        mount.start();
    }
    let copy = conflict_copy(&mount);
    assert!(!copy.ends_with(".partial"));
    assert_holds(format!("origin/{copy}"), &ours);
    assert!(try_read("origin/f").ok() == theirs, "their version was touched");
    Tree::of("mnt").assert_same(&Tree::of("origin"));
}

#[test]
fn outside_write_is_kept() {
    keeps_both("", "printf theirs | dd of=origin/f conv=notrunc", false);
}

#[test]
fn outside_replacement_is_kept() {
    keeps_both("", "echo theirs >origin/new; mv origin/new origin/f", false);
}

#[test]
fn outside_removal_is_kept() {
    keeps_both("", "rm origin/f", false);
}

#[test]
fn outside_write_while_unmounted_is_kept() {
    keeps_both("", "echo theirs >>origin/f", true);
}

#[test]
fn outside_write_is_kept_under_journal_data() {
    keeps_both("journal=data", "echo theirs >>origin/f", false);
}

#[test]
fn copy_of_a_partly_cached_file_says_so() {
    sandbox!();
    let mut ours = put("origin/f", 4 * MIB);
    let mount = Mount::new(HELD);
    edit("mnt/f", &mut ours, MIB, PAGE);
    let theirs = put("origin/f", 4 * MIB);
    let copy = conflict_copy(&mount);
    assert!(copy.ends_with(".partial"), "{copy}");
    assert!(read(format!("origin/{copy}"))[MIB..][..PAGE] == ours[MIB..][..PAGE]);
    mount.wait_for_log(&MIB.to_string());
    assert_holds("origin/f", &theirs);
}

#[test]
fn what_a_partial_copy_lacks_is_no_hole_to_an_earlier_reader() {
    sandbox!();
    let mut ours = put("origin/f", 4 * MIB);
    let mount = Mount::new(HELD);
    edit("mnt/f", &mut ours, MIB, PAGE);
    let reader = File::open("mnt/f").unwrap();
    put("origin/f", 4 * MIB);
    assert!(conflict_copy(&mount).ends_with(".partial"));
    assert_eq!(seek(&reader, SeekFrom::Hole(0)), Ok(4 * MIB as u64));
}

#[test]
fn change_of_ctime_alone_is_no_conflict() {
    sandbox!();
    let mut bytes = put("origin/f", MIB);
    let mount = Mount::new(&format!("{HELD},ttl=0"));
    edit("mnt/f", &mut bytes, 0, PAGE);
    sh("chmod 600 origin/f; ln origin/f elsewhere; rm elsewhere");
    mount.flush();
    assert_eq!(mount.count("conflicts"), 0);
    assert_eq!(sh("stat -c %a origin/f"), "600");
    assert_holds("origin/f", &bytes);
}

#[test]
fn outside_write_to_a_new_file_after_a_kill_is_kept() {
    sandbox!();
    let mut mount = Mount::new(HELD);
    let ours = put("mnt/f", 5000);
    mount.kill();
    let theirs = put("origin/f", 300);
    mount.start();
    assert_holds(format!("origin/{}", conflict_copy(&mount)), &ours);
    assert_holds("origin/f", &theirs);
}

#[test]
fn descriptor_never_reaches_their_file_once_the_copy_is_gone() {
    sandbox!();
    let _origin = Sshfs::new();
    let mount = Mount::new(&format!("{HELD},ttl=0"));
    let file = File::create_new("mnt/f").unwrap();
    file.write_all_at(b"ours", 0).unwrap();
    let theirs = put("origin/f", 300);
    let copy = conflict_copy(&mount);
    sh(&format!("rm origin/{copy}; fails test -e mnt/{copy}; fcache evict mnt"));
    let mut start = [0; 4];
    drop_pages(&file);
    assert!(file.read_exact_at(&mut start, 0).is_err() || &start == b"ours");
    // It may fail, but must not land in their file.
    let _ = file.write_all_at(b"more", 0);
    drop(file);
    attempt("fcache flush mnt");
    assert_holds("server/f", &theirs);
}

#[test]
fn backdated_outside_write_after_a_power_cut_is_kept_on_sshfs() {
    sandbox!();
    let (_origin, disk) = (Sshfs::new(), Disk::ext4("cache", 128));
    let mut mount = Mount::new(HELD);
    let ours = put("mnt/f", 5000);
    sync("mnt/f");
    mount.daemon().freeze();
    disk.cut_power();
    mount.kill();
    disk.restart();
    let theirs = put("origin/f", 300);
    sh("touch -d yesterday origin/f");
    mount.start();
    assert_holds(format!("origin/{}", conflict_copy(&mount)), &ours);
    assert_holds("origin/f", &theirs);
}

/// On sshfs, nothing but its attributes tells the other file from ours.
fn reads_ours_while_write_back_loses(taken: &str, kept: &str) {
    sandbox!();
    let mut ours = put("origin/a", 8 * MIB);
    let _sshfs = Sshfs::new();
    let mount = Mount::new(&format!("{HELD},migration_threshold=1M,readahead=0"));
    sh("ln mnt/a mnt/b");
    edit(kept, &mut ours, 0, 4 * MIB);
    let file = File::open(kept).unwrap();
    put("server/theirs", 8 * MIB);
    mount.set("writeback_delay=0");
    wait_until("the second pass is writing", || mount.count("origin_write_bytes") > MIB + MIB / 8);
    std::fs::rename("server/theirs", taken).unwrap();
    assert!(read_at(&file, 6 * MIB, 4096) == ours[6 * MIB..][..4096]);
}

#[test]
fn miss_during_write_back_does_not_read_what_took_the_first_name() {
    reads_ours_while_write_back_loses("server/a", "mnt/b");
}

#[test]
fn miss_during_write_back_does_not_read_what_took_the_second_name() {
    reads_ours_while_write_back_loses("server/b", "mnt/a");
}
