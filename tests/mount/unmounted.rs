//! What fcache remembers of a write-back cache that is not mounted, or whose disk is not.

use rustix::process::Signal;

use crate::rig::*;

#[test]
fn cache_whose_disk_is_not_mounted_is_not_formatted_anew() {
    sandbox!();
    let disk = Disk::ext4("cache", 64);
    sh("echo old >origin/f");
    let mut mount = Mount::new(HELD);
    sh("echo new >mnt/f; sync mnt/f");
    mount.unmount_keeping_dirty();
    disk.unmount();
    for command in
        [mount.command(""), mount.command("mode=writethrough"), mount.command("") + " -f"]
    {
        refused(
            &command,
            &["is missing", "4 B in 1 file", "mount the cache's disk", "fcache forget"],
        );
    }
    assert!(names("cache").is_empty());
    assert!(sh("fcache status").contains("mount the cache's disk"));

    disk.mount();
    mount.start();
    assert_holds("mnt/f", b"new\n");
    mount.unmount();
    disk.unmount();
    refused(&mount.command(""), &["is missing"]);
    sh("fcache forget cache");
    mount.start();
}

#[test]
fn cache_that_was_switched_to_writeback_and_killed_is_guarded_too() {
    sandbox!();
    // It lies hidden under the disk, and would serve the old bytes.
    Mount::new("").unmount();
    let disk = Disk::ext4("cache", 64);
    let mount = Mount::new("");
    mount.set("mode=writeback");
    mount.kill();
    disk.unmount();
    refused(&mount.command(""), &["may hold unwritten data"]);
}

#[test]
fn retired_replaced_or_copied_cache_is_not_refused() {
    sandbox!();
    let disk = Disk::ext4("cache", 64);
    let mut mount = Mount::new(HELD);
    put("mnt/f", 5000);
    mount.unmount_keeping_dirty();
    refused("fcache forget cache", &["still there"]);
    sh("rm -r cache/*");
    mount.start();
    mount.unmount();

    disk.unmount();
    let disk = Disk::formatted("cache", 64, "mkfs.ext4 -qF");
    mount.start();
    let bytes = put("mnt/g", 5000);
    mount.unmount_keeping_dirty();
    sh("cp -a cache copy");
    disk.unmount();
    sh("mv copy/* cache");
    mount.start();
    mount.set("mode=cleaner");
    mount.unmount();
    assert_holds("origin/g", &bytes);
    assert!(names("/run/state/0").is_empty());
}

#[test]
fn status_shows_what_an_unmount_left_unwritten() {
    sandbox!();
    let mut mount = Mount::new(HELD);
    put("mnt/f", MIB);
    assert!(!sh("fcache status").contains("not mounted"));
    mount.unmount_keeping_dirty();
    let said = sh("fcache status");
    assert!(said.contains("/mnt  not mounted") && said.contains("1.0 MiB in 1 file"), "{said}");
    refused("fcache status mnt", &["1.0 MiB in 1 file"]);
    let json = attempt("fcache status --json");
    assert!(json.out == "[]\n" && json.err.contains("1.0 MiB"), "{json:?}");
    sh("fcache status --prometheus | grep '^fcache_unmounted_unwritten{.*/cache\"} 1$'");

    mount.start();
    mount.kill();
    assert!(sh("fcache status").contains("unknown"));
    assert!(sh("fcache check cache >/dev/null; fcache status").contains("1.0 MiB in 1 file"));
    mount.start();
    mount.unmount();
    assert_eq!(sh("fcache status"), "no fcache mounts");
}

#[test]
fn truncation_alone_counts_as_unwritten() {
    sandbox!();
    put("origin/f", 5000);
    let _mount = Mount::new(HELD);
    sh("truncate -s 10 mnt/f");
    for command in ["umount --keep-dirty mnt", "status", "check cache"] {
        assert!(sh(&format!("fcache {command} 2>&1")).contains("in 1 file"), "{command}");
    }
}

#[test]
fn umount_after_a_daemons_death_fails_if_the_origin_lacks_data() {
    sandbox!();
    let mut mount = Mount::new(HELD);
    let kill = |mount: &Mount| {
        mount.daemon().signal(Signal::KILL);
        mount.daemon().wait_for_exit();
    };
    kill(&mount);
    mount.unmount();
    mount.start();
    put("mnt/f", MIB);
    kill(&mount);
    refused("fcache umount mnt", &["is unmounted", "1.0 MiB"]);
    assert!(!mount.is_mounted());
}

#[test]
fn records_lie_in_the_state_folders_of_root_and_of_each_user() {
    sandbox!();
    let script = "unset FCACHE_STATE_DIR ${!XDG_@}; export HOME=$PWD/home
        fcache mount origin mnt -o cache=cache,size=64M,mode=writeback,writeback_delay=1d
        echo new >mnt/f; fcache umount --keep-dirty mnt; fcache status | grep '4 B in 1 file'";
    sh(&format!("mount -t tmpfs tmpfs /var/lib; {script}"));
    assert_eq!(names("/var/lib/fcache").len(), 1);
    sh("mknod -m 666 /run/fuse c 10 229; mount --bind /run/fuse /dev/fuse
        rm -r origin/* cache/*; mkdir home; chown nobody origin cache mnt home");
    sh(&as_user(65534, &[], script));
    assert_eq!(sh("find home/.local/state/fcache -type f | wc -l"), "1");
}

#[test]
fn dead_mount_with_unwritten_data_is_noticed_by_its_bind_mount_and_by_another_cache() {
    sandbox!();
    let mount = Mount::new(HELD);
    sh("mkdir bound; mount --bind mnt bound; echo new >mnt/f");
    mount.daemon().signal(Signal::KILL);
    mount.daemon().wait_for_exit();
    let said = sh("fcache mount -f origin mnt -o cache=other 2>&1");
    assert!(said.contains("another cache"), "{said}");
    refused("fcache umount bound", &["4 B in 1 file"]);
}

#[test]
fn cache_is_followed_through_a_symlink_on_its_disk_and_to_a_new_mount_point() {
    sandbox!();
    sh("mkdir cache/link moved");
    let disk = Disk::ext4("cache", 64);
    sh("mkdir cache/real; ln -s real cache/link");
    let mount = Mount::at("origin", "cache/link", "mnt", HELD);
    sh("echo new >mnt/f");
    mount.unmount_keeping_dirty();
    sh("mount --bind cache moved");
    disk.unmount();
    refused(&mount.command(""), &["cache/real is missing"]);
    assert_eq!(sh(&format!("{} 2>&1", mount.command("cache=moved/real,size=32M"))), "");
    assert_eq!(sh("fcache umount mnt; fcache status; cat origin/f"), "no fcache mounts\nnew");
}
