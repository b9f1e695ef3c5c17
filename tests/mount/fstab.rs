//! The helpers under the real mount(8) and umount(8), and mounts by an ordinary user.
//! /usr/sbin, /etc/fstab and /dev/fuse are covered inside the sandbox only.

use crate::rig::*;

pub fn install(options: &str) {
    sh(&format!(
        "mkdir /run/upper /run/work
        mount -t overlay -o lowerdir=/usr/sbin,upperdir=/run/upper,workdir=/run/work overlay /usr/sbin
        rm -f /sbin/mount.fcache /sbin/umount.fcache; fcache setup
        echo $PWD/origin $PWD/mnt fcache cache=$PWD/cache,log=$PWD/log,size=64M,{options} 0 0 >fstab
        mount --bind fstab /etc/fstab"
    ));
}

fn mounts() -> String {
    sh("grep -c ' fuse.fcache ' /proc/mounts || true")
}

#[test]
fn mount_all_mounts_once_and_fake_mounts_nothing() {
    sandbox!();
    let bytes = put("origin/f", 5000);
    install("nofail,_netdev,x-systemd.requires-mounts-for=/");
    sh("mount -f $PWD/mnt");
    assert_eq!(mounts(), "0");
    assert!(names("cache").is_empty());
    sh("env -i /usr/bin/mount -a; mount -a");
    assert_eq!(mounts(), "1");
    assert_holds("mnt/f", &bytes);
}

#[test]
fn remount_changes_live_options_and_flags() {
    sandbox!();
    install("mode=writethrough");
    sh("mount $PWD/mnt; mount -o remount,mode=writearound $PWD/mnt");
    assert_eq!(xattr("mnt", "user.fcache.mode").unwrap(), "writearound");
    refused("mount -o remount,block_size=4K $PWD/mnt", &["block_size"]);
    sh(
        "mount -o remount,ro $PWD/mnt; fails touch mnt/f; mount -o remount,rw $PWD/mnt; touch mnt/f",
    );
    assert_eq!(mounts(), "1");
}

#[test]
fn plain_umount_waits_for_the_drain() {
    sandbox!();
    install(HELD);
    sh("mount -a");
    let bytes = put("mnt/f", 8 * MIB);
    sh("umount mnt; fcache check cache");
    assert_holds("origin/f", &bytes);
    assert_eq!(mounts(), "0");
}

#[test]
fn helper_has_the_exit_codes_and_the_sloppy_flag_of_mount() {
    sandbox!();
    let helper = "bin/mount.fcache origin mnt -o cache=cache,size=64M,colour=blue";
    sh("fcache setup --dir bin; test -L bin/umount.fcache");
    assert_eq!(refused(helper, &["colour"]).code, Some(1));
    assert_eq!(refused("bin/mount.fcache absent mnt -o cache=cache", &["absent"]).code, Some(32));
    sh(&format!("{helper} -snv; mountpoint mnt; bin/umount.fcache mnt"));
    assert_eq!(mounts(), "0");
}

#[test]
fn ordinary_user_mounts_through_fusermount() {
    sandbox!();
    // udev gives /dev/fuse this mode; a container may have no udev.
    sh("mknod -m 666 /run/fuse c 10 229; mount --bind /run/fuse /dev/fuse
        mkdir home; chown nobody:nogroup origin cache mnt home");
    let nobody = |script| {
        sh(&as_user(65534, &[], &format!("export HOME=$PWD/home; unset ${{!XDG_@}}; {script}")))
    };
    nobody(
        "fcache mount origin mnt -o cache=cache,size=64M,mode=writeback; echo mine >mnt/f
        fcache set mnt policy=lru; fcache status mnt; fcache warm mnt",
    );
    sh(&as_user(7, &[], "fails cat mnt/f"));
    nobody(
        "fcache umount mnt; fcache mount origin mnt -o size=64M; cmp mnt/f origin/f; fcache umount mnt",
    );
    assert_eq!(sh("stat -c %U origin/f; cat origin/f"), "nobody\nmine");
    assert!(disk_use("home") > 0, "the default cache folder is the user's");
}
