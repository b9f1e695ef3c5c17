//! Once `ttl` has passed, the very first call shows an outside change, whatever the kernel kept.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, PermissionsExt};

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
            // The kernel drops pages from the front, so the last ones are stale for longest.
            let start = size_of_file(&theirs) - TAIL;
            let mut tail = vec![0; 2 * TAIL];
            let count = ours.read_at(&mut tail, start as u64).unwrap();
            assert!(tail[..count] == read_at(&theirs, start, TAIL), "ttl {ttl}, round {round}");
        }
    }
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
