//! The kernel's two shortcuts: `passthrough` and `writeback_cache`.

use std::fs::{self, File};
use std::io::Write;

use rustix::fs::{SeekFrom, seek};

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
