//! `writeback_cache`: the kernel gathers small writes.

use std::fs::{self, File};
use std::io::Write;

use rustix::fs::{SeekFrom, seek};

use crate::rig::*;

#[test]
fn writeback_cache_gathers_small_writes_and_closed_files_survive_a_kill() {
    sandbox!();
    let mut edited = put("origin/edited", MIB);
    let mut mount = Mount::new(&format!("{HELD},exclusive,writeback_cache"));
    let bytes = noise(1, MIB);
    let mut file = File::create("mnt/f").unwrap();
    bytes.chunks(100).for_each(|piece| file.write_all(piece).unwrap());
    drop(file);
    assert!(mount.count("write_hits") + mount.count("write_misses") < 1000);
    edit("mnt/edited", &mut edited, 5000, 10);
    File::options().append(true).open("mnt/edited").unwrap().write_all(b"end").unwrap();
    edited.extend(b"end");
    let mtime = fs::metadata("mnt/f").unwrap().modified().unwrap();

    mount.kill();
    mount.start();
    assert_holds("mnt/f", &bytes);
    assert_holds("mnt/edited", &edited);
    assert_eq!(fs::metadata("mnt/f").unwrap().modified().unwrap(), mtime);
    mount.assert_drains();
}

#[test]
fn writes_that_the_kernel_still_holds_are_no_hole() {
    sandbox!();
    let _mount = Mount::new(&format!("{HELD},exclusive,writeback_cache"));
    let mut writer = File::create("mnt/f").unwrap();
    writer.write_all(&noise(1, 10_000)).unwrap();
    let reader = File::open("mnt/f").unwrap();
    assert_eq!(seek(&reader, SeekFrom::Data(0)), Ok(0));
    assert_eq!(seek(&reader, SeekFrom::Hole(0)), Ok(10_000));
}

#[test]
fn origin_gets_the_mtimes_that_the_kernel_chose() {
    sandbox!();
    let mount = Mount::new(&format!("{HELD},exclusive,writeback_cache"));
    // The kernel sends no new time for a change in the same tick as the one before.
    sh(r#"python3 - <<'END'
import ctypes, mmap, os
def fallocate(mode):
    return lambda file: ctypes.CDLL(None).fallocate(file, mode, ctypes.c_long(0), ctypes.c_long(9000))
changes = [
    lambda file: os.pwrite(file, b"x", 5),
    lambda file: os.ftruncate(file, 500),
    lambda file: os.close(os.open(f"/proc/self/fd/{file}", os.O_WRONLY | os.O_TRUNC)),
    lambda file: mmap.mmap(file, 0).write(b"x"),
    lambda file: os.copy_file_range(file, file, 4096, 0, 16384),
    fallocate(0),
    fallocate(3),
]
for number, change in enumerate(changes * 20):
    file = os.open(f"mnt/{number}", os.O_RDWR | os.O_CREAT)
    os.write(file, bytes(8192))
    os.close(os.dup(file))
    change(file)
    os.close(file)
# Only the origin can take a write this far out.
for number in range(20):
    file = os.open(f"mnt/far{number}", os.O_RDWR | os.O_CREAT)
    os.utime(file, (1e9, 1e9))
    os.pwrite(file, bytes(2 << 20), 2 << 40)
    ctypes.CDLL(None).syncfs(file)
    os.close(file)
END"#);
    mount.flush();
    let mtimes = |root| sh(&format!("cd {root}; stat -c '%n %.9Y' *"));
    assert_eq!(mtimes("origin"), mtimes("mnt"));
}
