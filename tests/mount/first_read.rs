//! Once `ttl` has passed, the very first call shows an outside change, whatever the kernel kept.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::sync::Barrier;

use crate::rig::*;

/// The races in question are lost about every other time.
const ROUNDS: usize = 12;
const TAIL: usize = 3 * PAGE;

/// Has `change` alter the origin's file, and `then` use a descriptor that had all of it in memory.
fn open_file_shows(change: impl Fn(&File), then: impl Fn(&File)) {
    sandbox!();
    put("origin/f", 4 * MIB);
    let mount = Mount::new("");
    let (theirs, ours) = (open("origin/f"), open("mnt/f"));
    for ttl in [0, 10] {
        mount.set(&format!("ttl={ttl}ms"));
        for round in 0..ROUNDS {
            read_at(&ours, 0, size_of_file(&theirs));
            ours.metadata().unwrap();
            change(&theirs);
            let_pass(ttl + 15);
            then(&ours);
            assert!(ends_as_on_the_origin(&ours), "ttl {ttl}, round {round}");
        }
    }
}

/// The kernel drops pages from the front, so the last ones are stale for longest.
fn ends_as_on_the_origin(ours: &File) -> bool {
    let theirs = open("origin/f");
    let start = size_of_file(&theirs) - TAIL;
    let mut tail = vec![0; 2 * TAIL];
    let count = ours.read_at(&mut tail, start as u64).unwrap();
    tail[..count] == read_at(&theirs, start, TAIL)
}

fn size_of_file(file: &File) -> usize {
    file.metadata().unwrap().len() as usize
}

fn overwrite(file: &File) {
    let start = size_of_file(file) - TAIL;
    file.write_all_at(&noise(fastrand::u64(..), TAIL), start as u64).unwrap();
}

fn overwrite_in_secret(file: &File) {
    let mtime = file.metadata().unwrap().modified().unwrap();
    overwrite(file);
    file.set_modified(mtime).unwrap();
}

fn overwrite_and_resize(by: i64) -> impl Fn(&File) {
    move |file| {
        file.set_len(file.metadata().unwrap().len().saturating_add_signed(by)).unwrap();
        overwrite(file);
    }
}

#[test]
fn overwritten_bytes() {
    open_file_shows(overwrite, |_| {});
}

#[test]
fn overwritten_bytes_under_the_old_mtime() {
    open_file_shows(overwrite_in_secret, |_| {});
}

#[test]
fn longer_file() {
    open_file_shows(overwrite_and_resize(100), |_| {});
}

#[test]
fn shorter_file() {
    open_file_shows(overwrite_and_resize(-100), |_| {});
}

#[test]
fn change_that_a_stat_found() {
    open_file_shows(overwrite_in_secret, |file| assert_eq!(size_of_file(file), 4 * MIB));
}

#[test]
fn change_that_a_listing_found() {
    open_file_shows(overwrite_and_resize(100), |_| drop(names("mnt")));
}

#[test]
fn change_that_a_chmod_found() {
    let chmod = |file: &File| file.set_permissions(fs::Permissions::from_mode(0o644)).unwrap();
    open_file_shows(overwrite, chmod);
}

#[test]
fn growth_that_we_cut_off_again() {
    open_file_shows(overwrite_and_resize(100), |file| file.set_len(4 * MIB as u64).unwrap());
}

#[test]
fn end_of_a_shorter_file() {
    open_file_shows(overwrite_and_resize(-100), |mut file| {
        assert_eq!(file.seek(SeekFrom::End(0)).unwrap(), size_of_file(&open("origin/f")) as u64);
    });
}

#[test]
fn growth_that_an_evict_found() {
    open_file_shows(overwrite_and_resize(100), |_| drop(sh("fcache evict mnt/f")));
}

#[test]
fn several_readers_at_once() {
    open_file_shows(overwrite_and_resize(100), |file| {
        let start = Barrier::new(3);
        let read = || {
            start.wait();
            let theirs = open("origin/f");
            let old_end = size_of_file(&theirs) - 100;
            assert!(read_at(file, old_end - PAGE, PAGE) == read_at(&theirs, old_end - PAGE, PAGE));
        };
        std::thread::scope(|scope| (0..3).for_each(|_| drop(scope.spawn(read))));
    });
}

#[test]
fn our_append_behind_theirs() {
    sandbox!();
    for options in ["ttl=0", "ttl=forever", "mode=writeback,ttl=0"] {
        put("origin/f", TAIL);
        let mount = Mount::new(options);
        let appender = |path| File::options().read(true).append(true).open(path).unwrap();
        let (mut theirs, mut ours) = (appender("origin/f"), appender("mnt/f"));
        for round in 0..ROUNDS {
            theirs.write_all(b"theirs").unwrap();
            let expected = [read("origin/f"), b"ours".to_vec()].concat();
            ours.write_all(b"ours").unwrap();
            let mut all = vec![0; 2 * TAIL];
            let count = ours.read_at(&mut all, 0).unwrap();
            assert!(all[..count] == expected, "{options}, round {round}");
            mount.flush();
        }
        drop(ours);
        mount.unmount();
        sh("rm -r cache");
    }
}

#[test]
fn file_that_was_closed_before_an_evict() {
    sandbox!();
    put("origin/f", PAGE);
    let _mount = Mount::new("ttl=forever");
    for _ in 0..3 {
        sh("chmod 644 origin/f; fcache evict mnt/f");
        sh(&as_user(2001, &[], ": <mnt/f"));
        sh("chmod 600 origin/f; fcache evict mnt/f");
        refused(&as_user(2001, &[], ": <mnt/f"), &["Permission denied"]);
    }
}

#[test]
fn rights_that_a_write_found() {
    sandbox!();
    put("origin/f", PAGE);
    let _mount = Mount::new("ttl=forever");
    let ours = open("mnt/f");
    sh("chmod 600 origin/f");
    ours.write_all_at(b"x", 0).unwrap();
    wait_until("it is closed", || attempt(&as_user(2001, &[], ": <mnt/f")).code != Some(0));
}

#[test]
fn mapping_after_a_write_found_the_change() {
    sandbox!();
    put("origin/f", TAIL);
    let _mount = Mount::new("ttl=forever");
    sh(r#"timeout 20 python3 - <<'END'
import mmap, os
ours = os.open("mnt/f", os.O_RDWR)
mapping = mmap.mmap(ours, 0)
assert mapping[:6] != b"theirs"
os.pwrite(os.open("origin/f", os.O_WRONLY), b"theirs", 0)
os.pwrite(ours, b"ours", 9000)
while mapping[:6] != b"theirs":
    pass
END"#);
}

#[test]
fn files_that_a_listing_stopped_short_of() {
    sandbox!();
    let names: Vec<_> = (0..400).map(|number| format!("f{number}")).collect();
    let write_all =
        |bytes| names.iter().for_each(|name| fs::write(format!("origin/{name}"), bytes).unwrap());
    write_all("old");
    let _mount = Mount::new("ttl=0");
    let files: Vec<_> =
        names.iter().map(|name| File::open(format!("mnt/{name}")).unwrap()).collect();
    files.iter().for_each(|file| assert_eq!(read_at(file, 0, 3), b"old"));
    write_all("longer");
    let_pass(15);
    fs::read_dir("mnt").unwrap().next();
    files.iter().for_each(|file| assert_eq!(file.read_at(&mut [0; 9], 0).unwrap(), 6));
}

#[test]
fn more_readers_than_workers_do_not_hang() {
    sandbox!();
    // So many threads would starve the tests that run beside this one.
    rustix::process::nice(19).unwrap();
    put("origin/f", 16 * MIB);
    let _mount = Mount::new("ttl=0");
    let (theirs, ours, start) =
        (open("origin/f"), File::open("mnt/f").unwrap(), Barrier::new(1501));
    let read = || {
        start.wait();
        (0..8).for_each(|_| drop(read_at(&ours, fastrand::usize(..4096) * PAGE, PAGE)));
    };
    within(100, || {
        std::thread::scope(|scope| {
            let readers: Vec<_> = (0..1500).map(|_| scope.spawn(read)).collect();
            start.wait();
            for _ in (0..20).take_while(|_| !readers.iter().all(|reader| reader.is_finished())) {
                overwrite(&theirs);
                let_pass(100);
            }
        });
    });
}

#[test]
fn name_added_under_the_old_mtime_after_a_rewind() {
    sandbox!();
    let _mount = Mount::new("ttl=10ms");
    sh(r#"python3 - <<'END'
import os, time
ours, mtime = os.open("mnt", os.O_RDONLY), os.stat("origin").st_mtime_ns
for name in "abc":
    os.listdir(ours)
    os.mkdir(f"origin/{name}")
    os.utime("origin", ns=(mtime, mtime))
    time.sleep(0.025)
    assert name in os.listdir(ours)
END"#);
}

#[test]
fn directory_that_was_closed() {
    sandbox!();
    let _mount = Mount::new("ttl=0");
    let script = format!(
        "import os
for _ in range({ROUNDS}):
    for mode in 0o700, 0o600:
        os.chmod('origin', mode)
        assert os.access('mnt', os.X_OK) == (mode == 0o700)"
    );
    sh("chown 2001 origin");
    fs::write("check.py", script).unwrap();
    sh(&as_user(2001, &[], "python3 check.py"));
}
