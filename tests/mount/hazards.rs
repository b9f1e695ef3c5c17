//! A set-up that is dangerous, or does not do what it asks, is warned about on the terminal.

use crate::rig::*;

#[track_caller]
fn assert_warns(command: &str, words: &str) {
    let said = sh(&format!("{command} 2>&1"));
    assert!(said.contains("warning:") && said.contains(words), "{said}");
}

#[test]
fn writeback_to_memory_is_warned_about_at_a_mount_and_at_a_change() {
    sandbox!();
    sh("mount -t tmpfs -o size=100M tmpfs cache");
    let mount = "fcache mount origin mnt -o cache=cache,size=64M,log_level=error";
    assert_warns(&format!("{mount},mode=writeback"), "in memory");
    assert_eq!(sh(&format!("fcache umount mnt; {mount} 2>&1")), "");
    assert_warns("fcache set mnt mode=writeback", "in memory");
    assert_eq!(sh("fcache set mnt ttl=5 2>&1"), "");
    assert_warns("fcache mount origin mnt -o remount,size=1G", "has only 100 MiB");
}

#[test]
fn each_hazard_is_named_and_a_sound_set_up_is_quiet() {
    sandbox!();
    let fake = "fcache mount -f origin mnt -o cache=cache";
    assert_eq!(sh(&format!("{fake},mode=writeback,passthrough,exclusive 2>&1")), "");
    assert_warns(&format!("{fake},size=1P"), "size is 1.0 PiB");
    assert_warns(&format!("{fake},min_free=1P"), "nothing will be cached");
    assert_warns(&format!("{fake},mode=writeback,meta=/run/meta"), "in memory");
    assert_warns(&format!("{fake},exclusive,locks=origin"), "drop one");
    sh("chown nobody mnt");
    assert_warns(&as_user(65534, &[], &format!("{fake},passthrough")), "needs root");

    let other = Mount::at("origin", "cache2", "second", HELD);
    assert_warns(&format!("{fake},exclusive"), "/second can too");
    assert_warns(&format!("{fake},cache=second/cache"), "is on fuse.fcache");
    put("second/f", 5000);
    assert_eq!(sh(&format!("{fake} 2>&1")), "");
    other.unmount_keeping_dirty();
    assert_warns(fake, "/cache2, holds changes");

    sh("echo LABEL=ssd $PWD/cache ext4 nofail >fstab; mount --bind fstab /etc/fstab");
    assert_warns(fake, "is not mounted");
    refused("fcache mount cache/data mnt", &["does not exist", "run 'mount /"]);
}
