//! The cache's disk fills up, runs out of inodes, fails or turns read-only.

use crate::rig::*;

#[test]
fn reads_and_writes_work_on_a_disk_that_someone_else_filled() {
    sandbox!();
    let disk = Disk::ext4("cache", 64);
    put_tree("origin", 50);
    put("origin/big", 4 * MIB);
    let mount = Mount::new("mode=writeback,min_free=0");
    disk.fill();
    Tree::of("mnt").assert_same(&Tree::of("origin"));
    let bytes = put("mnt/new", 2 * MIB);
    mount.assert_drains();
    assert_holds("origin/new", &bytes);
    disk.free();
    wait_until("it caches again", || mount.fetched(|| read("mnt/big")) == 0);
}

#[test]
fn mount_on_a_full_disk_can_still_drain() {
    sandbox!();
    let disk = Disk::ext4("cache", 64);
    let mut mount = Mount::new(&format!("{HELD},exclusive"));
    put_tree("mnt", 30);
    let shown = Tree::of("mnt");
    mount.kill();
    disk.fill();
    mount.start();
    mount.unmount();
    Tree::of("origin").assert_same(&shown);
}

#[test]
fn reads_and_writes_work_when_inodes_run_out() {
    sandbox!();
    let _disk = Disk::formatted("cache", 64, "mkfs.ext4 -q -N 64");
    put_tree("origin/read", 200);
    let mount = Mount::new("mode=writeback");
    Tree::of("mnt").assert_same(&Tree::of("origin"));
    put_tree("mnt/written", 200);
    mount.assert_drains();
}

#[test]
fn caches_on_btrfs_which_has_no_inode_count_and_on_xfs() {
    sandbox!();
    put_tree("origin", 50);
    for (point, mkfs) in [("btrfs", "mkfs.btrfs -q"), ("xfs", "mkfs.xfs -q")] {
        let _disk = Disk::formatted(point, 400, mkfs);
        let mount = Mount::at("origin", point, "mnt", "mode=writeback");
        put("mnt/written", MIB);
        mount.assert_drains();
        assert_eq!(mount.fetched(|| Tree::of("mnt")), 0);
        mount.unmount();
    }
}

/// `lost` says whether the fault also stops reads from the disk.
fn bypass(fault: fn(&Disk), lost: bool) {
    sandbox!();
    let disk = Disk::ext4("cache", 128);
    let (mut clean, cold) = (put("origin/clean", MIB), put("origin/cold", MIB));
    let mut dirty = put("origin/dirty", MIB);
    let mut mount = Mount::new(&format!("{HELD},origin_timeout=2"));
    read("mnt/clean");
    edit("mnt/dirty", &mut dirty, 0, MIB);
    sync("mnt/dirty");

    fault(&disk);
    assert_holds("mnt/cold", &cold);
    assert_holds("mnt/clean", &clean);
    mount.wait_for("cache_state", "bypassed");
    match try_read("mnt/dirty") {
        Ok(bytes) => assert!(!lost && bytes == dirty, "a dirty file shows older bytes"),
        Err(error) => assert_eq!(error.raw_os_error(), Some(libc::EIO)),
    }
    edit("mnt/clean", &mut clean, 5000, 5000);
    assert_holds("origin/clean", &clean);
    assert_holds("mnt/clean", &clean);

    attempt("fcache umount mnt --keep-dirty");
    mount.daemon().wait_for_exit();
    disk.restart();
    mount.start_with("ttl=forever");
    assert_holds("mnt/clean", &clean);
    assert_holds("mnt/dirty", &dirty);
    mount.assert_drains();
}

#[test]
fn failed_disk_is_bypassed_and_dirty_files_give_errors() {
    bypass(Disk::cut_power, true);
}

#[test]
fn read_only_disk_is_bypassed() {
    bypass(Disk::turn_read_only, false);
}
