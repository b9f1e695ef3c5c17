//! A folder that is its own mount point.

use crate::rig::*;

#[test]
fn a_folder_is_cached_in_place_with_the_volumes_inside_it() {
    sandbox!();
    sh("mkdir origin/disk beneath; echo old >origin/f");
    sh("mount -t tmpfs disk origin/disk; echo inner >origin/disk/f; mount --rbind origin beneath");
    let mut mount = Mount::at("origin", "cache", "origin", &format!("{HELD},respawn"));
    refused(&mount.command(""), &["already mounted"]);
    sh("cd origin; echo new >>f; echo new >>disk/f");
    assert_eq!(sh("cat beneath/f beneath/disk/f"), "old\ninner");
    mount.crash();
    mount.restart();
    sh("echo newer >origin/disk/g");
    mount.unmount();
    assert_eq!(sh("cd origin; cat f disk/f disk/g"), "old\nnew\ninner\nnew\nnewer");
}

#[test]
fn mounting_in_place_again_clears_a_dead_mount() {
    sandbox!();
    let mut mount = Mount::at("origin", "cache", "origin", HELD);
    sh("echo unwritten >origin/f");
    mount.daemon().signal(rustix::process::Signal::KILL);
    mount.daemon().wait_for_exit();
    mount.start();
    mount.unmount();
    assert!(!mount.is_mounted());
    assert_eq!(sh("cat origin/f"), "unwritten");
}

#[test]
fn a_user_caches_their_own_folder_in_place() {
    sandbox!();
    sh(
        "mknod -m 666 /run/fuse c 10 229; mount --bind /run/fuse /dev/fuse; echo old >origin/f; chown -R 7 origin cache",
    );
    sh(&as_user(
        7,
        &[],
        "fcache mount origin origin -o cache=cache,size=64M,mode=writeback
        cat origin/f >origin/g; fcache status origin; fcache umount origin",
    ));
    assert_eq!(sh("cat origin/g"), "old");
}
