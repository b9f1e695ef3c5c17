//! One file is one inode under all its names and spellings, and two files are never one.

use crate::rig::*;

const MODES: [&str; 3] =
    ["mode=writethrough", "mode=writeback", "mode=writeback,exclusive,writeback_delay=1d"];

/// Mounts a new disk on `origin` with a FUSE driver.
fn fuse_disk(mkfs: &str, driver: &str) {
    // The loop device goes with the mount, since it is detached while in use.
    sh(&format!(
        "truncate -s 64M /run/disk; disk=$(losetup -f --show /run/disk)
        {mkfs} $disk >/dev/null 2>&1; {driver} $disk origin >/dev/null 2>&1; losetup -d $disk"
    ));
}

fn spellings_are_one_file() {
    for options in MODES {
        sh("mkdir origin/Dir new; echo precious >origin/Dir/photo.jpg; echo other >new/PHOTO.JPG");
        let mount = Mount::new(options);
        refused("cp mnt/dir/PHOTO.jpg mnt/DIR/photo.JPG", &["same file"]);
        sh("ls mnt/dir; cp -n new/PHOTO.JPG mnt/dir || true; echo more >>mnt/DIR/Photo.jpg");
        assert_eq!(sh("cat mnt/Dir/photo.jpg").as_str(), "precious\nmore", "{options}");
        sh("cd mnt/dir; fails test -e NEW; echo one >new; test -e NEW; fails mkdir New
            echo two >next; mv NEXT NEW; rm PHOTO.JPG; fails cat photo.jpg; echo three >Photo.Jpg");
        assert_eq!(sh("cd mnt/dir; cat new photo.jpg; ls | wc -l"), "two\nthree\n2", "{options}");
        mount.unmount();
        assert_eq!(sh("cd origin/Dir; cat new Photo.Jpg; ls | wc -l"), "two\nthree\n2");
        sh("rm -r origin/Dir new cache");
    }
}

#[test]
fn spellings_are_one_file_on_exfat() {
    sandbox!();
    fuse_disk("mkfs.exfat", "mount.exfat-fuse");
    spellings_are_one_file();
}

#[test]
fn spellings_are_one_file_on_ntfs() {
    sandbox!();
    fuse_disk("mkntfs -Q", "lowntfs-3g -o ignore_case");
    spellings_are_one_file();
}

#[test]
fn spellings_are_two_files_where_case_counts() {
    sandbox!();
    in_each_mode(|_| {
        sh(
            "cd mnt; echo 1 >make; fails test -e Make; echo 2 >Make; echo 3 >é; echo 4 >$'e\\xcc\\x81'",
        );
        assert_eq!(sh("cd mnt; cat make Make é $'e\\xcc\\x81'"), "1\n2\n3\n4");
    });
}

#[test]
fn only_the_origin_says_which_names_it_takes() {
    sandbox!();
    fuse_disk("mkntfs -Q", "ntfs-3g -o windows_names");
    let long = "文".repeat(100);
    let mount = Mount::new(MODES[2]);
    assert_eq!(sh(&format!("cd mnt; ls; touch plain; echo data >{long}; cat {long}")), "data");
    for name in ["12:30", "dot.", "aux.c", "a?", &"n".repeat(256)] {
        sh(&format!("cd mnt; fails touch '{name}'; fails mkdir '{name}'; fails mv plain '{name}'"));
    }
    mount.flush();
    assert_eq!(sh("ls origin"), format!("plain\n{long}"));
}

#[test]
fn snapshots_are_other_files_also_after_a_remount_with_dirty_data() {
    sandbox!();
    let _disk = Disk::formatted("origin", 128, "mkfs.btrfs -q");
    sh("cd origin; btrfs -q subvolume create a; echo old >a/f; ln a/f a/g
        btrfs -q subvolume snapshot a b");
    let mut mount = Mount::new(HELD);
    sh("echo new >>mnt/a/f");
    mount.unmount_keeping_dirty();
    mount.start();
    assert_eq!(sh("cd mnt; cat b/f b/g a/g"), "old\nold\nold\nnew");
    assert_eq!(sh("cd mnt; stat -c %i ?/? | uniq | wc -l"), "2");
    mount.assert_drains();
}

#[test]
fn inode_number_survives_renames_remounts_and_the_reuse_of_a_name() {
    sandbox!();
    let survives = |options: &str| {
        let mut mount = Mount::new(&format!("{options},ttl=1h"));
        let publish = |n| {
            sh(&format!(
                "cd mnt; mkdir staging; echo {n} >staging/t; mv staging/t out/{n}; rmdir staging"
            ))
        };
        sh("mkdir mnt/out");
        publish(1);
        let before = sh("stat -c %i mnt/out/1");
        mount.remount();
        sh("mkdir mnt/staging; touch mnt/staging/t");
        assert_eq!(sh("stat -c %i mnt/out/1"), before, "{options}");
        sh("rm -r mnt/staging");
        publish(2);
        assert_ne!(sh("stat -c %i mnt/out/2"), before, "{options}");
        sh("rm -r mnt/out");
        mount.unmount();
    };
    MODES.into_iter().for_each(survives);
    sh("rm -r cache");
    let _sshfs = Sshfs::new();
    MODES.into_iter().for_each(survives);
}

#[test]
fn inode_number_survives_an_outside_rename_and_the_loss_of_the_index() {
    sandbox!();
    sh("mkdir origin/dir; echo data >origin/old");
    let mut mount = Mount::new("ttl=0");
    let before = sh("stat -c %i mnt/old");
    sh("mv origin/old origin/dir/new; echo other >origin/old");
    assert_eq!(sh("stat -c %i mnt/dir/new"), before);
    assert_ne!(sh("stat -c %i mnt/old"), before);
    mount.unmount();
    sh("rm -r cache/fcache-store/index");
    mount.start();
    assert_eq!(sh("stat -c %i mnt/dir/new"), before);
}

#[test]
fn origin_that_lists_in_lower_case_has_each_file_once() {
    sandbox!();
    fuse_disk("mkntfs -Q", "lowntfs-3g -o ignore_case");
    sh("mkdir origin/many; cd origin/many; touch file-with-a-longer-name-{1..300}");
    let mount = Mount::new(&format!("{HELD},ttl=0"));
    assert_eq!(sh("ls mnt/many | wc -l"), "300");
    assert_eq!(sh("echo precious >mnt/Foo; ls mnt; cat mnt/foo"), "foo\nmany\nprecious");
    mount.flush();
    assert_eq!(sh("cat origin/foo"), "precious");
}

#[test]
fn what_a_failed_call_has_made_shows() {
    sandbox!();
    // The driver answers a request for a FIFO with a regular file, which the kernel then refuses.
    fuse_disk("mkfs.exfat", "mount.exfat-fuse");
    for (number, options) in MODES.into_iter().enumerate() {
        sh(&format!("mkdir origin/{number}; touch -d @1500000000 origin/{number}"));
        let mount = Mount::new(&format!("{options},ttl=1d"));
        sh(&format!("cd mnt/{number}; ls; fails mkfifo name; ls"));
        wait_until("the file and its directory's date show", || {
            let test = format!("cd mnt/{number}; test -f name -a $(stat -c %Y .) != 1500000000");
            attempt(&test).code == Some(0)
        });
        mount.unmount();
        sh("rm -r cache");
    }
}

#[test]
fn file_that_was_replaced_under_one_spelling_is_found_under_another() {
    sandbox!();
    // With an owner, the driver lets the kernel cache its names.
    fuse_disk("mkntfs -Q", "lowntfs-3g -o ignore_case,uid=4001");
    sh("echo old >origin/HEAD");
    let _mount = Mount::new("ttl=1d");
    assert_eq!(sh("cd mnt; ls; cat HEAD; echo new >HEAD.lock"), "head\nold");
    std::fs::rename("mnt/HEAD.lock", "mnt/HEAD").unwrap();
    assert_eq!(sh("cat mnt/HEAD"), "new");
}
