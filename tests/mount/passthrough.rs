//! `passthrough`: the kernel reads cached files by itself, and writers get another inode.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::time::{Duration, UNIX_EPOCH};

use crate::rig::*;

/// A passthrough mount on which `f` is wholly cached.
fn warm_passthrough(options: &str) -> (Mount, Vec<u8>) {
    let bytes = put("origin/f", 2 * MIB + 5);
    let mount = Mount::new(&format!("ro,passthrough,{options}"));
    sh("fcache warm mnt/f");
    (mount, bytes)
}

#[test]
fn cached_file_is_read_without_the_daemon() {
    sandbox!();
    if kernel_lacks("passthrough", [6, 9]) {
        return;
    }
    let (mount, bytes) = warm_passthrough("ttl=forever");
    let files = [File::open("mnt/f").unwrap(), File::open("mnt/f").unwrap()];
    let before = mount.daemon().figure("io", "rchar:");
    assert!(files.iter().all(|file| read_at(file, 0, bytes.len()) == bytes));
    assert!(mount.daemon().figure("io", "rchar:") - before < 64 * KIB);
}

#[test]
fn file_that_becomes_cached_while_it_is_open_can_be_opened_again() {
    sandbox!();
    let bytes = put("origin/f", MIB);
    let _mount = Mount::new("ro,passthrough");
    let first = File::open("mnt/f").unwrap();
    assert!(read_at(&first, 0, MIB) == bytes);
    assert_holds("mnt/f", &bytes);
    drop(first);
    assert_holds("mnt/f", &bytes);
}

#[test]
fn file_is_verified_before_it_is_passed_through() {
    sandbox!();
    let (mut mount, bytes) = warm_passthrough("");
    mount.unmount();
    flip_byte(data_file_of(&bytes), 300_000);
    mount.start();
    assert_holds("mnt/f", &bytes);
}

#[test]
fn open_and_mapped_files_keep_their_bytes_under_eviction() {
    sandbox!();
    put("origin/scan", 32 * MIB);
    let (_mount, bytes) = warm_passthrough("size=4M,policy=fifo");
    let evict = "cat mnt/scan >/dev/null; fcache evict mnt/f";
    let file = File::open("mnt/f").unwrap();
    sh(evict);
    assert!(read_at(&file, 0, bytes.len()) == bytes);
    drop(file);

    // Python's mmap keeps a descriptor open, so the C library maps the file.
    sh(&format!(
        r#"fcache warm mnt/f; python3 - <<'END'
import ctypes as c, os
mmap = c.CDLL(None).mmap
mmap.restype = c.c_void_p
with open("mnt/f") as file:
    address = mmap(None, c.c_size_t({len}), 1, 1, file.fileno(), c.c_long(0))
assert os.system("{evict}") == 0
assert c.string_at(address, {len}) == open("origin/f", "rb").read()
END"#,
        len = bytes.len()
    ));
}

#[test]
fn open_handle_keeps_its_version_and_a_new_one_sees_the_change() {
    sandbox!();
    if kernel_lacks("passthrough", [6, 9]) {
        return;
    }
    let (_mount, old) = warm_passthrough("ttl=0");
    let file = File::open("mnt/f").unwrap();
    let new = put("origin/f", 3 * MIB);
    assert_holds("mnt/f", &new);
    assert!(read_at(&file, 0, old.len()) == old);
}

/// Ways to change `$f`, each of which leaves the same bytes wherever it is run.
const CHANGES: [&str; 7] = [
    "printf edit | dd of=$f bs=1 seek=5000 conv=notrunc,fsync status=none",
    "echo more >>$f",
    "echo new >$f",
    "python3 -c \"import os; os.truncate('$f', 100_000)\"",
    "truncate -s 3M $f",
    "fallocate -p -o 4096 -l 1M $f",
    "xfs_io -c 'mmap -rw 0 8k' -c 'mwrite -S 7 0 8k' -c 'msync -s 0 8k' $f",
];

#[test]
fn change_to_a_file_that_is_passed_through_is_whole_and_survives_a_kill() {
    sandbox!();
    if kernel_lacks("passthrough", [6, 9]) {
        return;
    }
    for mode in ["mode=writethrough", "mode=writearound", HELD] {
        let old = put("model", 2 * MIB + 5);
        (0..CHANGES.len()).for_each(|number| drop(sh(&format!("cp model origin/{number}"))));
        let mut mount = Mount::new(&format!("passthrough,ttl=forever,{mode}"));
        let mut wanted = Vec::new();
        for (number, change) in CHANGES.iter().enumerate() {
            let path = format!("mnt/{number}");
            sh(&format!("fcache warm {path}; cp model changed"));
            let reader = File::open(&path).unwrap();
            sh(&format!("for f in {path} changed; do {change}; done"));
            let new = fs::read("changed").unwrap();
            assert_eq!(fs::metadata(&path).unwrap().size(), new.len() as u64, "{change}");
            assert_holds(&path, &new);
            assert_eq!(reader.metadata().unwrap().size(), old.len() as u64, "{change}");
            assert!(read_at(&reader, 0, old.len()) == old, "{change}");
            wanted.push((path, new));
        }
        mount.kill();
        mount.start();
        wanted.iter().for_each(|(path, bytes)| assert_holds(path, bytes));
        assert_eq!(mount.count("crc_errors"), 0);
        mount.assert_drains();
        mount.unmount();
        sh("rm -r origin cache; mkdir origin cache");
    }
}

#[test]
fn file_stays_cached_when_it_is_written_during_or_after_being_passed_through() {
    sandbox!();
    let mut files =
        [("mnt/open", put("origin/open", MIB)), ("mnt/big", put("origin/big", 65 * MIB))];
    let mount = Mount::new("passthrough,size=256M,ttl=forever");
    sh("fcache warm mnt");
    let _reader = File::open("mnt/open").unwrap();
    let descriptors = || fs::read_dir(mount.daemon().path("fd")).unwrap().count();
    let before = descriptors();
    assert_holds("mnt/big", &files[1].1);
    wait_until("the daemon has heard of the close", || descriptors() <= before);
    for (path, bytes) in &mut files {
        edit(path, bytes, 5000, 10);
        assert_eq!(mount.fetched(|| assert_holds(&path, bytes)), 0, "{path}");
    }
}

#[test]
fn written_file_is_passed_through_once_it_is_at_rest() {
    sandbox!();
    if kernel_lacks("passthrough", [6, 9]) {
        return;
    }
    let mut mount = Mount::new("passthrough,ttl=forever");
    let bytes = put("mnt/f", 2 * MIB)[..MIB + 5].to_vec();
    open("mnt/f").set_len(bytes.len() as u64).unwrap();
    wait_until("it is read without the daemon", || {
        let file = File::open("mnt/f").unwrap();
        drop_pages(&file);
        let hits = mount.growth("read_hits", || assert!(read_at(&file, 0, bytes.len()) == bytes));
        // The kernel routes an open as those that are still being released.
        drop(file);
        let_pass(50);
        hits == 0
    });
    mount.remount();
    assert_eq!(mount.fetched(|| assert_holds("mnt/f", &bytes)), 0);
    assert_eq!(mount.count("crc_errors"), 0);
}

#[test]
fn change_of_times_mode_or_name_shows_on_a_file_that_is_passed_through() {
    sandbox!();
    put("origin/f", MIB);
    let _mount = Mount::new("passthrough,ttl=forever");
    sh("fcache warm mnt/f");
    let reader = File::open("mnt/f").unwrap();
    sh("touch -c -d @1000 mnt/f; chmod 600 mnt/f; ln mnt/f mnt/g");
    assert_eq!(sh("stat -c '%Y %a %h' mnt/f"), "1000 600 2");
    assert_eq!(fs::metadata("mnt/g").unwrap().ino(), reader.metadata().unwrap().ino());
    sh("echo more >>mnt/f");
    assert_holds("mnt/g", &read("origin/f"));
    sh("echo again >>mnt/g");
    assert_holds("mnt/f", &read("origin/f"));
}

#[test]
fn rights_and_times_that_are_set_through_an_old_handle_hold_at_the_path() {
    sandbox!();
    put("origin/f", MIB);
    let _mount = Mount::new(&format!("passthrough,{HELD},exclusive"));
    sh("fcache warm mnt/f");
    let reader = File::open("mnt/f").unwrap();
    sh(&format!("echo more >>mnt/f; {}", as_user(2001, &[], "cat mnt/f >/dev/null")));
    reader.set_permissions(fs::Permissions::from_mode(0o600)).unwrap();
    reader.set_modified(UNIX_EPOCH + Duration::from_secs(5)).unwrap();
    sh(&as_user(2001, &[], "fails cat mnt/f"));
    assert_eq!(sh("stat -c '%Y %a' mnt/f"), "5 600");
}

#[test]
fn bind_mount_of_a_file_works_again_once_its_old_version_is_closed() {
    sandbox!();
    put("origin/f", MIB);
    let _mount = Mount::new("passthrough,ttl=forever");
    sh("fcache warm mnt/f; touch bound; mount --bind mnt/f bound");
    let reader = File::open("bound").unwrap();
    sh("echo more >>mnt/f");
    drop(reader);
    wait_until("it can be opened", || File::open("bound").is_ok());
    for path in ["bound", "mnt/f", "bound"] {
        sh(&format!("echo again >>{path}; cmp bound origin/f; cmp mnt/f origin/f"));
    }
}

#[test]
fn old_versions_count_against_size_until_they_are_closed() {
    sandbox!();
    if kernel_lacks("passthrough", [6, 9]) {
        return;
    }
    let disk = Disk::ext4("cache", 512);
    let (empty, names) = (disk.free_bytes(), ["a", "b", "c"]);
    let mut files =
        names.map(|name| (format!("mnt/{name}"), put(format!("origin/{name}"), 40 * MIB)));
    let mount = Mount::new("passthrough,size=128M,ttl=forever");
    sh("fcache warm mnt");
    let readers = files.each_ref().map(|(path, _)| File::open(path).unwrap());
    for (path, bytes) in &mut files {
        edit(path, bytes, 0, 1);
        assert_holds(path, bytes);
        assert!(empty - disk.free_bytes() <= 128 * MIB * 105 / 100 + 64 * MIB);
    }
    drop(readers);
    wait_until("their room is free", || mount.count("cached_bytes") < 16 * MIB);
}
