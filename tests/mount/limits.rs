//! With healthy disks, no sequence of calls switches the cache off or keeps it from mounting.

use std::fs::{File, FileTimes};
use std::os::unix::fs::FileExt;
use std::time::SystemTime;

use crate::rig::*;

#[test]
fn many_writes_to_a_file_with_an_xattr_leave_the_cache_in_use() {
    sandbox!();
    put("origin/f", 0);
    set_xattr("origin/f", "user.note", &"x".repeat(3000)).unwrap();
    let mount = Mount::new("mode=writethrough,journal_size=8M");
    sh("getfattr -d mnt/f; dd if=/dev/zero of=mnt/f bs=4k count=6000 conv=notrunc");
    assert_eq!(mount.state("cache_state"), "ok");
    mount.assert_drains();
}

#[test]
fn synced_file_outlives_changes_to_nodes_with_large_xattrs() {
    sandbox!();
    // They are too large for ext4.
    let _origin = Disk::formatted("origin", 300, "mkfs.xfs -q");
    put("origin/d/log", 0);
    for path in ["origin/d", "origin/d/log"] {
        set_xattr(path, "user.note", &"x".repeat(40_000)).unwrap();
    }
    let mut mount = Mount::new(&format!("{HELD},journal_size=8M"));
    let precious = put("mnt/d/f", 5000);
    sync("mnt/d/f");
    sh("getfattr -d mnt/d mnt/d/log >/dev/null");
    let (log, dir) = (open("mnt/d/log"), File::open("mnt/d").unwrap());
    for number in 0..500 {
        log.write_all_at(b"line\n", number * 5).unwrap();
        dir.set_times(FileTimes::new().set_modified(SystemTime::now())).unwrap();
    }
    drop((log, dir));
    assert_eq!(mount.state("cache_state"), "ok");
    mount.unmount_keeping_dirty();
    mount.start();
    mount.assert_drains();
    assert_holds("origin/d/f", &precious);
}

#[test]
fn thousands_of_dirty_files_need_few_descriptors() {
    sandbox!();
    put_tree("tree", 1500);
    for options in [HELD.to_owned(), format!("{HELD},exclusive")] {
        let mount = Mount::new(&options);
        mount.unmount();
        sh(&format!("ulimit -n 256; {}", mount.command("")));
        sh("cp -a tree mnt/tree");
        assert_eq!(mount.state("cache_state"), "ok");
        mount.unmount();
        sh("diff -r tree origin/tree; rm -r origin/tree cache; mkdir cache");
    }
}
