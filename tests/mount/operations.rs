//! The operations that programs expect, in each mode. Afterwards the origin must equal the mount.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, FallocateFlags, RenameFlags, SeekFrom};
use rustix::io::Errno;

use crate::rig::*;

#[test]
fn hard_links_are_one_file() {
    sandbox!();
    in_each_mode(|mount| {
        sh("echo old >origin/x; ln origin/x origin/y");
        mount.remount();
        sh("cd mnt; cat x y; echo new >>x; cmp x y; test x -ef y
            echo one >a; ln a b; echo two >>b; cmp a b; test a -ef b; test $(stat -c %h a) = 2
            ln b c; rm a");
        assert_holds("mnt/y", b"old\nnew\n");
        assert_holds("mnt/c", b"one\ntwo\n");
    });
}

#[test]
fn symlinks_and_special_files_reach_the_origin() {
    sandbox!();
    in_each_mode(|_| {
        sh("cd mnt; ln -s nowhere dangling; echo text >f; ln -s f link; cmp f link
            mkfifo fifo; mknod null c 1 3; chown -h 7:8 link fifo
            echo through >fifo & test $(cat fifo) = through");
        std::os::unix::net::UnixListener::bind("mnt/socket").unwrap();
    });
}

#[test]
fn rename_honours_its_flags() {
    sandbox!();
    in_each_mode(|_| {
        let rename = |from, to, flags| rustix::fs::renameat_with(CWD, from, CWD, to, flags);
        let (a, b) = (put("mnt/a", 9000), put("mnt/d/b", 70_000));
        assert_eq!(rename("mnt/a", "mnt/d/b", RenameFlags::NOREPLACE), Err(Errno::EXIST));
        rename("mnt/a", "mnt/c", RenameFlags::NOREPLACE).unwrap();
        rename("mnt/c", "mnt/d", RenameFlags::EXCHANGE).unwrap();
        assert_holds("mnt/d", &a);
        assert_holds("mnt/c/b", &b);
        rename("mnt/d", "mnt/e", RenameFlags::WHITEOUT).unwrap();
        assert_eq!(sh("stat -c '%F %t:%T' mnt/d"), "character special file 0:0");
    });
}

#[test]
fn open_file_outlives_its_name() {
    sandbox!();
    in_each_mode(|mount| {
        let (unlinked, replaced) = (put("origin/unlinked", MIB), put("origin/replaced", MIB));
        mount.remount();
        let files = [open("mnt/unlinked"), open("mnt/replaced")];
        sh("cd mnt; rm unlinked; echo new >new; mv new replaced; fcache flush .");
        for (file, bytes) in files.iter().zip([unlinked, replaced]) {
            assert_eq!(file.metadata().unwrap().nlink(), 0);
            assert!(read_at(file, 0, MIB) == bytes);
            file.write_all_at(b"more", MIB as u64).unwrap();
            file.sync_all().unwrap();
            assert_eq!(read_at(file, MIB, 4), b"more");
        }
        assert_eq!(names("mnt"), ["replaced"]);
        assert_holds("mnt/replaced", b"new\n");
    });
}

#[test]
fn xattrs_and_acls_reach_the_origin() {
    sandbox!();
    in_each_mode(|_| {
        put("mnt/f", 10);
        set_xattr("mnt/f", "user.kept", "1").unwrap();
        set_xattr("mnt/f", "user.removed", "2").unwrap();
        rustix::fs::removexattr("mnt/f", "user.removed").unwrap();
        let create = rustix::fs::XattrFlags::CREATE;
        assert_eq!(rustix::fs::setxattr("mnt/f", "user.kept", b"3", create), Err(Errno::EXIST));
        assert_eq!(errno(xattr("mnt/f", "user.removed")), libc::ENODATA);
        assert_eq!(xattr_names("mnt/f"), ["user.kept"]);
        sh("setfacl -m u:7:rwx mnt/f; test $(stat -c %a mnt/f) = 674; chmod 640 mnt/f");
        assert!(sh("getfacl mnt/f").contains("mask::r--"));
    });
}

#[test]
fn mapped_and_direct_writes_are_seen_by_reads() {
    sandbox!();
    in_each_mode(|_| {
        let mut bytes = put("mnt/f", MIB);
        sh("xfs_io -c 'mmap -rw 0 1m' -c 'mwrite -S 7 5000 9000' mnt/f
            xfs_io -d -c 'pwrite -S 0x09090909 512k 64k' mnt/f
            dd if=mnt/f of=copy bs=128k iflag=direct");
        bytes[5000..14_000].fill(7);
        bytes[512 * KIB..576 * KIB].fill(9);
        assert_holds("copy", &bytes);
        assert_holds("mnt/f", &bytes);
    });
}

#[test]
fn concurrent_appends_overwrite_nothing() {
    sandbox!();
    in_each_mode(|_| {
        std::thread::scope(|scope| {
            for writer in 0..4 {
                scope.spawn(move || {
                    let mut file = File::options().create(true).append(true).open("mnt/f").unwrap();
                    for line in 0..100 {
                        file.write_all(format!("{writer} {line}\n").as_bytes()).unwrap();
                    }
                });
            }
        });
        let text = String::from_utf8(read("mnt/f")).unwrap();
        assert_eq!(text.lines().collect::<BTreeSet<_>>().len(), 400);
    });
}

#[test]
fn temporary_file_has_no_name_until_it_is_linked() {
    sandbox!();
    in_each_mode(|_| {
        let temporary = || File::options().write(true).custom_flags(libc::O_TMPFILE).open("mnt");
        let (mut kept, mut dropped) = (temporary().unwrap(), temporary().unwrap());
        kept.write_all(b"kept").unwrap();
        dropped.write_all(b"dropped").unwrap();
        assert!(names("mnt").is_empty());
        let path = format!("/proc/self/fd/{}", kept.as_raw_fd());
        rustix::fs::linkat(CWD, path, CWD, "mnt/f", AtFlags::SYMLINK_FOLLOW).unwrap();
        assert_holds("mnt/f", b"kept");
    });
}

#[test]
fn fallocate_lseek_and_copy_file_range_agree_with_reads() {
    sandbox!();
    in_each_mode(|_| {
        let mut bytes = put("mnt/f", MIB);
        let file = open("mnt/f");
        let allocate =
            |flags, offset, len| rustix::fs::fallocate(&file, flags, offset, len).unwrap();
        allocate(FallocateFlags::empty(), 0, 2 << 20);
        allocate(FallocateFlags::KEEP_SIZE, 0, 3 << 20);
        allocate(FallocateFlags::KEEP_SIZE | FallocateFlags::PUNCH_HOLE, 1000, 300_000);
        allocate(FallocateFlags::ZERO_RANGE, 500_000, 5000);
        file.write_all_at(b"late", 3 << 19).unwrap();
        bytes.resize(2 * MIB, 0);
        bytes[1000..301_000].fill(0);
        bytes[500_000..505_000].fill(0);
        bytes[3 << 19..][..4].copy_from_slice(b"late");

        // A filesystem may call a hole data, but never data a hole.
        let seek = |position| rustix::fs::seek(&file, position);
        assert!(seek(SeekFrom::Data(1 << 20)).unwrap() <= 3 << 19);
        assert!(seek(SeekFrom::Hole(3 << 19)).unwrap() >= (3 << 19) + 4);
        assert_eq!(seek(SeekFrom::Data(2 << 20)), Err(Errno::NXIO));

        let (copy, mut offset) = (File::create("mnt/copy").unwrap(), 0);
        while rustix::fs::copy_file_range(&file, Some(&mut offset), &copy, None, MIB).unwrap() > 0 {
        }
        assert_holds("mnt/f", &bytes);
        assert_holds("mnt/copy", &bytes);
    });
}

#[test]
fn bytes_that_only_a_mapping_has_yet_are_no_hole() {
    sandbox!();
    in_each_mode(|_| {
        sh(r#"python3 - <<'END'
import mmap, os
file = os.open("mnt/f", os.O_RDWR | os.O_CREAT)
os.ftruncate(file, 1 << 20)
mapping = mmap.mmap(file, 0)
mapping[500_000] = 1
assert os.lseek(file, 0, os.SEEK_DATA) <= 500_000 < os.lseek(file, 500_000, os.SEEK_HOLE)
END"#);
    });
}

#[test]
fn holes_are_found_once_nobody_writes() {
    sandbox!();
    in_each_mode(|_| {
        sh("truncate -s 1M mnt/f; echo end >>mnt/f");
        let file = File::open("mnt/f").unwrap();
        let first_data = || rustix::fs::seek(&file, SeekFrom::Data(0));
        wait_until("the hole is found", || first_data() == Ok(1 << 20));
    });
}

#[test]
fn names_need_not_be_utf8() {
    sandbox!();
    in_each_mode(|mount| {
        let path = Path::new("mnt").join(OsStr::from_bytes(b"\xff\n/caf\xe9 \x1b,\\"));
        let bytes = put(&path, 5000);
        mount.remount();
        assert_holds(&path, &bytes);
    });
}

#[test]
fn listing_shows_each_lasting_name_once_while_the_directory_changes() {
    sandbox!();
    in_each_mode(|mount| {
        sh("cd origin; touch lasting{1..600} passing{1..150}");
        mount.remount();
        let mut lasting = Vec::new();
        for (n, entry) in fs::read_dir("mnt").unwrap().enumerate() {
            if n % 5 == 0 && n < 750 {
                fs::rename(format!("mnt/passing{}", n / 5 + 1), format!("mnt/new{n}")).unwrap();
            }
            lasting.push(entry.unwrap().file_name());
        }
        lasting.retain(|name| name.as_bytes().starts_with(b"lasting"));
        assert_eq!((lasting.len(), lasting.iter().collect::<BTreeSet<_>>().len()), (600, 600));
    });
}

#[test]
fn statfs_describes_the_origin() {
    sandbox!();
    let _disk = Disk::ext4("origin", 32);
    let _mount = Mount::new("");
    assert_eq!(sh("stat -fc '%b %S %c %l' mnt"), sh("stat -fc '%b %S %c %l' origin"));
}

#[test]
fn locks_exclude_other_processes() {
    sandbox!();
    let _mount = Mount::new("");
    put("mnt/f", 10);
    let file = open("mnt/f");
    file.lock().unwrap();
    rustix::fs::fcntl_lock(&file, rustix::fs::FlockOperation::LockExclusive).unwrap();
    let lockf =
        r#"python3 -c 'import fcntl as f; f.lockf(open("mnt/f", "a"), f.LOCK_EX | f.LOCK_NB)'"#;
    sh(&format!("fails flock -n mnt/f true; fails {lockf}"));
    drop(file);
    sh(&format!("flock -n mnt/f true; {lockf}"));
}

#[test]
fn features_that_sshfs_lacks_give_its_errors() {
    sandbox!();
    put("origin/f", 10);
    let _origin = Sshfs::new();
    for options in ["mode=writethrough", "mode=writeback,exclusive"] {
        let mount = Mount::new(options);
        let errors = |root: &str| {
            let [f, fifo] = ["f", "fifo"].map(|name| format!("{root}/{name}"));
            let fifo = rustix::fs::mkfifoat(CWD, fifo, 0o644.into());
            (errno(set_xattr(&f, "user.a", "1")), fifo.unwrap_err())
        };
        assert_eq!(errors("mnt"), errors("origin"));
        mount.unmount();
    }
}

#[test]
fn read_only_mount_refuses_every_change() {
    sandbox!();
    let bytes = put("origin/d/f", 5000);
    let _mount = Mount::new("ro");
    for change in [
        "touch mnt/new",
        "mkdir mnt/new",
        "mkfifo mnt/new",
        "ln -s f mnt/new",
        "ln mnt/d/f mnt/new",
        "mv mnt/d mnt/new",
        "unlink mnt/d/f",
        "rmdir mnt/d",
        "chmod 600 mnt/d/f",
        "chown -h 7 mnt/d/f",
        "truncate -s 0 mnt/d/f",
    ] {
        refused(change, &["read-only file system"]);
    }
    assert_holds("mnt/d/f", &bytes);
}

#[test]
fn directory_on_sshfs_can_be_removed_right_after_its_last_file() {
    sandbox!();
    let _origin = Sshfs::new();
    let _mount = Mount::new("");
    for _ in 0..300 {
        put("mnt/d/f", 1);
        fs::remove_file("mnt/d/f").unwrap();
        fs::remove_dir("mnt/d").unwrap();
    }
}

#[test]
fn write_that_opts_out_of_appending_lands_at_its_offset() {
    const NOAPPEND: u32 = 0x20;
    sandbox!();
    if kernel_lacks("RWF_NOAPPEND", [6, 9]) {
        return;
    }
    in_each_mode(|_| {
        sh("echo 12345 >mnt/file");
        let file = std::fs::File::options().append(true).open("mnt/file").unwrap();
        let flags = rustix::io::ReadWriteFlags::from_bits_retain(NOAPPEND);
        assert_eq!(rustix::io::pwritev2(&file, &[std::io::IoSlice::new(b"ab")], 1, flags), Ok(2));
        rustix::io::write(&file, b"end").unwrap();
        assert_eq!(sh("cat mnt/file"), "1ab45\nend");
    });
}
