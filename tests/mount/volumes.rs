//! Filesystems that are mounted inside the origin, and an origin's own comings and goings.

use rustix::process::Signal;

use crate::rig::*;

/// Serves the folder `real` at `point` through a FUSE daemon that a test can stop or kill.
fn serve(real: &str, point: &str) -> Job {
    sh(&format!("mkdir -p {real} {point}"));
    let server =
        Job::start(&format!("exec bindfs -f -o attr_timeout=0,entry_timeout=0 {real} {point}"));
    wait_until("bindfs has mounted", || attempt(&format!("mountpoint -q {point}")).code == Some(0));
    server
}

fn inner_disk() -> Disk {
    sh("mkdir /run/origin");
    Disk::ext4("origin/disk", 32)
}

#[test]
fn dead_mount_hides_no_other_entry() {
    sandbox!();
    sh("echo data >origin/file");
    let server = serve("real", "origin/dead");
    server.process().signal(Signal::KILL);
    server.finish();
    let mount = Mount::new("");
    assert_eq!(sh("ls mnt; cat mnt/file"), "dead\nfile\ndata");
    refused("stat mnt/dead", &["input/output error"]);
    assert_eq!(mount.state("origin_state"), "online");

    sh("umount -l origin/dead; echo back >real/file");
    let _server = serve("real", "origin/dead");
    wait_until("it is back", || attempt("cat mnt/dead/file").out == "back\n");
}

#[test]
fn hung_mount_holds_up_only_its_own_files() {
    sandbox!();
    let server = serve("real", "origin/nas");
    sh("echo cached >real/hot; echo cold >real/cold; echo old >real/log; echo data >origin/file");
    let mount = Mount::new(&format!("{HELD},ttl=0,origin_timeout=2"));
    sh("cat mnt/nas/hot; stat mnt/nas/cold; echo new >>mnt/nas/log");
    server.process().freeze();
    assert_eq!(within(10, || sh("ls -f mnt | sort")), ".\n..\nfile\nnas");
    assert_eq!(within(10, || sh("cat mnt/nas/hot")), "cached");
    within(10, || refused("cat mnt/nas/cold", &["input/output error"]));
    sh("echo more >>mnt/file; fcache flush mnt/file; mkdir mnt/dir");
    assert_eq!(sh("cat origin/file"), "data\nmore");
    within(10, || refused("fcache flush mnt", &["does not answer"]));
    assert_eq!(mount.state("origin_state"), "online");

    server.process().signal(Signal::CONT);
    wait_until("it has drained", || attempt("fcache flush mnt").code == Some(0));
    assert_eq!(sh("cat real/log mnt/nas/cold"), "old\nnew\ncold");
}

#[test]
fn work_for_an_unmounted_disk_waits_for_that_disk() {
    sandbox!();
    let disk = inner_disk();
    sh("mkdir origin/disk/dir; echo old >origin/disk/dir/file");
    let mut mount = Mount::new(&format!("{HELD},exclusive,origin_timeout=1"));
    sh("cd mnt; echo new >>disk/dir/file; echo made >disk/made; chmod 775 disk; echo other >file");
    mount.unmount_keeping_dirty();
    disk.unmount();
    mount.start();
    refused("fcache flush mnt", &["does not answer"]);
    assert_eq!(sh("ls -A origin/disk; stat -c %a origin/disk; cat origin/file"), "755\nother");
    assert!(mount.log().contains("is unmounted or covered"));

    // Nor will another disk in its place do.
    sh("mount -t tmpfs tmpfs origin/disk");
    refused("fcache flush mnt", &["does not answer"]);
    assert_eq!(sh("ls -A origin/disk; umount origin/disk"), "");

    disk.mount();
    mount.assert_drains();
    assert_eq!(sh("cd origin/disk; cat dir/file made; stat -c %a ."), "old\nnew\nmade\n775");
}

#[test]
fn mount_follows_a_disk_that_has_nothing_pending() {
    sandbox!();
    let disk = inner_disk();
    sh("echo data >origin/disk/file");
    let _mount = Mount::new("ttl=0");
    assert_eq!(sh("cat mnt/disk/file"), "data");
    disk.unmount();
    assert_eq!(sh("echo bare >mnt/disk/note; ls mnt/disk"), "note");
    disk.mount();
    assert_eq!(sh("ls mnt/disk"), "file");
}

#[test]
fn nothing_moves_across_a_mount_point_or_a_subvolume_behind_the_callers_back() {
    sandbox!();
    let _disk = Disk::formatted("origin", 128, "mkfs.btrfs -q");
    sh(
        "cd origin; btrfs -q subvolume create sub; mkdir tmp; mount -t tmpfs tmpfs tmp; echo data >file",
    );
    let mount = Mount::new(&format!("{HELD},exclusive"));
    for place in ["sub", "tmp"] {
        refused(&format!("ln mnt/file mnt/{place}/link"), &["cross-device"]);
        sh(&format!("cd mnt; mkdir {place}/new; mv file {place}/new; mv {place}/new/file ."));
    }
    refused("rmdir mnt/tmp/new mnt/tmp", &["busy"]);
    mount.assert_drains();
}

#[test]
fn read_only_parts_and_protected_files_refuse_at_the_call() {
    sandbox!();
    let _disk = Disk::formatted("origin", 128, "mkfs.btrfs -q");
    sh("cd origin; btrfs -q subvolume create sub; echo data >sub/file
        btrfs -q subvolume snapshot -r sub snapshot
        mkdir bound frozen; mount --bind -o ro sub bound
        echo data | tee frozen/file fixed log; chattr +i frozen frozen/file fixed; chattr +a log");
    in_each(["mode=writethrough", HELD, &format!("{HELD},exclusive")], |mount| {
        for (dir, why) in
            [("snapshot", "read-only"), ("bound", "read-only"), ("frozen", "not permitted")]
        {
            for change in [
                "tee -a file </dev/null",
                "truncate -s 1 file",
                "chmod 600 file",
                "rm -f file",
                "mv file new",
                "mkdir new",
            ] {
                refused(&format!("cd mnt/{dir}; {change}"), &[why]);
            }
        }
        for change in
            ["rm -f fixed", "mv fixed new", "ln fixed new", "mv log new", "tee log </dev/null"]
        {
            refused(&format!("cd mnt; {change}"), &["not permitted"]);
        }
        sh("echo more >>mnt/log");
        mount.assert_drains();
    });
    assert_eq!(sh("cat origin/log"), "data\nmore\nmore\nmore");
}

fn in_each<const N: usize>(options: [&str; N], test: impl Fn(&Mount)) {
    for options in options {
        let mount = Mount::new(options);
        test(&mount);
        mount.unmount();
    }
}

#[test]
fn origin_that_is_remounted_is_writable_or_not_at_once() {
    sandbox!();
    sh("mount -t tmpfs -o ro tmpfs origin");
    let mount = Mount::new(&format!("{HELD},exclusive"));
    sh("mount -o remount,rw origin; mount -i -o remount,rw mnt; echo data >mnt/file");
    mount.assert_drains();
    sh("mount -o remount,ro origin");
    refused("touch mnt/other", &["read-only"]);
}

#[test]
fn df_is_of_each_volume_and_allows_for_data_on_its_way() {
    sandbox!();
    sh(
        "mount -t tmpfs -o size=32M tmpfs origin; mkdir origin/in; mount -t tmpfs -o size=16M tmpfs origin/in",
    );
    let mount = Mount::new(HELD);
    sh("head -c 8M /dev/urandom >mnt/file; head -c 4M /dev/urandom >mnt/in/file");
    let free = || sh("stat -f -c '%b %a' mnt mnt/in");
    assert_eq!(free(), "8192 6144\n4096 3072");
    mount.flush();
    assert_eq!(free(), "8192 6144\n4096 3072");
}

#[test]
fn df_answers_in_an_outage_that_came_first() {
    sandbox!();
    let mut sshfs = Sshfs::new();
    let size = sh("stat -f -c %b origin");
    let _mount = Mount::new("");
    sshfs.disconnect();
    assert_eq!(sh("stat -f -c %b mnt"), size);
}

#[test]
fn pause_of_the_whole_machine_is_no_outage() {
    sandbox!();
    let server = serve("real", "origin");
    sh("echo data >real/file");
    let mount = Mount::new("origin_timeout=3");
    sh("stat mnt/file");
    server.process().freeze();
    let reader = Job::start("cat mnt/file");
    let_pass(600);
    mount.daemon().freeze();
    let_pass(3500);
    mount.daemon().signal(Signal::CONT);
    let_pass(300);
    server.process().signal(Signal::CONT);
    assert_eq!(reader.succeed(), "data");
}

#[test]
fn origin_that_dates_a_file_at_close_gives_no_conflict() {
    sandbox!();
    sh("mkdir real");
    let _rclone = Job::start(
        "exec rclone mount real origin --config /dev/null --cache-dir /run/rclone --vfs-cache-mode writes",
    );
    wait_until("rclone has mounted", || attempt("mountpoint -q origin").code == Some(0));
    // Each pass then sends a part of the large file.
    let mount = Mount::new(&format!("{HELD},size=16M"));
    sh("echo data >mnt/small; head -c 6M /dev/urandom >large; cp large mnt");
    let_pass(1100);
    mount.flush();
    assert_eq!(mount.count("conflicts"), 0);
    assert_eq!(sh("cmp large origin/large; cat origin/small; ls origin"), "data\nlarge\nsmall");
}

#[test]
fn volume_is_followed_when_a_directory_above_it_is_renamed() {
    sandbox!();
    sh("mkdir -p /run/origin/old");
    let disk = Disk::ext4("origin/old/disk", 32);
    let mount = Mount::new(&format!("{HELD},exclusive,origin_timeout=1"));
    sh("cd mnt; echo 1 >old/disk/first; mv old new");
    mount.flush();
    sh("echo 2 >mnt/new/disk/second; umount origin/new/disk");
    refused("fcache flush mnt", &["does not answer"]);
    refused("mv mnt/new/disk mnt/elsewhere", &["busy"]);
    assert_eq!(sh("ls -A origin/new/disk"), "");
    drop(disk);
    sh("mount -o loop /run/origin/old/disk.img origin/new/disk");
    mount.assert_drains();
    assert_eq!(sh("cat origin/new/disk/*"), "1\n2");
}

#[test]
fn work_waits_while_a_disk_covers_its_directory() {
    sandbox!();
    sh("mkdir origin/dir; echo old >origin/dir/file");
    let mount = Mount::new(&format!("{HELD},exclusive,origin_timeout=1"));
    sh("cd mnt/dir; echo new >>file; touch made");
    sh("mount -t tmpfs tmpfs origin/dir");
    refused("fcache flush mnt", &["does not answer"]);
    assert_eq!(sh("ls -A origin/dir; umount origin/dir"), "");
    mount.assert_drains();
}

#[test]
fn origin_moved_gives_up_on_a_disk_that_is_gone() {
    sandbox!();
    let disk = inner_disk();
    let mut mount = Mount::new(HELD);
    sh("echo data >mnt/disk/file");
    mount.unmount_keeping_dirty();
    disk.unmount();
    mount.start_with("origin_moved");
    mount.flush();
    assert_eq!(sh("cat origin/disk/file.fcache-conflict-*"), "data");
}

#[test]
fn exclusive_mount_sees_a_disk_come_and_go() {
    sandbox!();
    let disk = inner_disk();
    sh("touch origin/disk/file");
    let _mount = Mount::new(&format!("{HELD},exclusive"));
    assert_eq!(sh("ls mnt/disk"), "file");
    disk.unmount();
    wait_until("it has gone", || attempt("test -z \"$(ls mnt/disk 2>&1)\"").code == Some(0));
    disk.mount();
    wait_until("it is back", || attempt("ls mnt/disk").out == "file\n");
}

#[test]
fn one_folder_at_two_mount_points_loses_no_name_and_no_write() {
    sandbox!();
    sh("mkdir -p real origin/{a,b}/data; echo old >real/f
        mount --bind real origin/a/data; mount --bind real origin/b/data");
    let mount = Mount::new(HELD);
    assert_eq!(sh("ls mnt/?/data >/dev/null; cat mnt/?/data/f"), "old\nold");
    sh("echo a >>mnt/a/data/f; echo b >>mnt/b/data/f");
    mount.flush();
    assert_eq!(sh("sort real/*"), "a\nb\nold\nold");
}

#[test]
fn data_goes_into_no_empty_file_of_someone_else() {
    sandbox!();
    let _server = serve("real", "origin");
    let mount = Mount::new(HELD);
    sh(
        "umask 077; echo secret >mnt/file; rm real/file; install -m 666 -o 2002 /dev/null real/file",
    );
    mount.flush();
    assert_eq!(sh("cat real/file; stat -c %a real/file.fcache-conflict-*"), "600");
}

#[test]
fn snapshots_behind_a_fuse_layer_are_other_files() {
    sandbox!();
    let _disk = Disk::formatted("real", 128, "mkfs.btrfs -q");
    sh(
        "cd real; btrfs -q subvolume create a; echo old >a/f; ln a/f a/g; btrfs -q subvolume snapshot a b",
    );
    let _server = serve("real", "origin");
    let _mount = Mount::new("");
    sh("test mnt/a/f -ef mnt/a/g; stat mnt/b/f; echo new >>mnt/a/f");
    assert_eq!(sh("cat real/a/g real/b/f"), "old\nnew\nold");
}
