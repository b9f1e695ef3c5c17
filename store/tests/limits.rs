//! The store under a low limit on descriptors, and on a real disk that fails.
//!
//! Limits and mounts belong to a whole process, so each test runs again in one of its own.

#[allow(dead_code)]
#[path = "store/rig.rs"]
mod rig;

use fcache_store::{FileId, RealDisk, Stop, Store};
use rig::*;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::fs::{self, File};
use std::process::Command;
use std::sync::Arc;

const INSIDE: &str = "FCACHE_TEST_ALONE";
const LIMIT: u64 = 256;

/// True in the test's own process and mount namespace. Outside, false once that has passed.
fn is_alone() -> bool {
    if std::env::var_os(INSIDE).is_some() {
        return true;
    }
    let output = Command::new("timeout")
        .args(["--signal=KILL", "120", "unshare", "--mount"])
        .arg(std::env::current_exe().unwrap())
        .args([std::thread::current().name().unwrap(), "--exact", "--nocapture"])
        .env(INSIDE, "1")
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && said.contains(" 1 passed"), "{said}");
    false
}

fn limit_descriptors(soft: u64) {
    let limit = Rlimit { current: Some(soft), ..getrlimit(Resource::Nofile) };
    setrlimit(Resource::Nofile, limit).unwrap();
}

fn open_real(rig: &Rig) -> Store {
    Store::open(Arc::new(RealDisk), &rig.layout, &rig.format).unwrap()
}

fn new_files(store: &Store, count: usize) -> Vec<FileId> {
    let ids: Vec<_> = (0..count).map(|_| store.data.allocate().unwrap()).collect();
    ids.iter().for_each(|&id| write_pages(store, id, 31, &noise(id.0, 8192)).unwrap());
    ids
}

fn take_all_descriptors() -> Vec<File> {
    std::iter::from_fn(|| File::open("/dev/null").ok()).collect()
}

#[test]
fn many_threads_stay_within_three_eighths_of_the_limit() {
    if !is_alone() {
        return;
    }
    limit_descriptors(LIMIT);
    let rig = Rig::new();
    let count = || fs::read_dir("/proc/self/fd").unwrap().count() as u64;
    let (before, store) = (count(), open_real(&rig));
    std::thread::scope(|threads| {
        for _ in 0..120 {
            threads.spawn(|| {
                let ids = new_files(&store, 4);
                store.data.sync(&ids).unwrap();
                store.data.remove(ids[0]).unwrap();
            });
        }
    });
    assert!(count() - before <= LIMIT * 3 / 8);
    store.close().unwrap();
}

#[test]
fn lack_of_descriptors_sheds_then_reads_as_full_and_fails_no_sync() {
    if !is_alone() {
        return;
    }
    limit_descriptors(LIMIT);
    let rig = Rig::new();
    let store = open_real(&rig);
    replay(&store);
    new_files(&store, 100);
    let taken = take_all_descriptors();
    let ids = new_files(&store, 100);
    store.index.put(b"key", b"value").unwrap();

    // Now closing files does not help either.
    limit_descriptors(0);
    let id = store.data.allocate().unwrap();
    assert!(write_pages(&store, id, 0, &[1; 4096]).unwrap_err().is_full());
    store.data.sync(&ids[..1]).unwrap();
    store.data.sync(&ids).unwrap();
    store.data.remove(ids[1]).unwrap();
    store.index.sync().unwrap();
    append(&store, b"entry");
    store.journal.sync().unwrap();
    (0..70_000).for_each(|_| assert!(store.data.allocate().is_ok()));

    limit_descriptors(LIMIT);
    drop(taken);
    store.close().unwrap();
    let store = open_real(&rig);
    assert_eq!((store.last_stop(), rows(&store).len()), (Stop::Clean, 1));
    assert_eq!(read_pages(&store, ids[0], 31, 2), (noise(ids[0].0, 8192), vec![]));
}

/// Writes files to ext4 on a thin device, which fails them while someone else is looking.
fn lose_writes_then(check: impl FnOnce(&Store, &[FileId])) {
    let rig = Rig::new();
    let sh = |script: &str| {
        let mut shell = Command::new("sh");
        let status = shell.args(["-ec", script]).current_dir(rig.dir.path()).status().unwrap();
        assert!(status.success(), "{script}");
    };
    sh("mkdir pool cache; mount -t tmpfs -o size=32M tmpfs pool; truncate -s 128M pool/image
        PATH=$PATH:/usr/sbin mkfs.ext4 -q -b 4096 -O ^has_journal -e continue pool/image
        mount -o loop pool/image cache");
    let store = open_real(&rig);
    let ids = new_files(&store, 20);
    store.data.sync(&ids).unwrap();
    ids.iter().for_each(|&id| write_pages(&store, id, 0, &[1; 16 * 4096]).unwrap());
    sh("cat /dev/zero >pool/filler || true");
    assert!(File::open(store.data.path(ids[0])).unwrap().sync_data().is_err());
    sh("sync -f cache || true; rm pool/filler; sync -f cache || true; sync -f cache");
    check(&store, &ids);
    drop(store);
    sh("umount --lazy cache pool");
}

#[test]
fn write_error_that_another_program_saw_first_fails_a_sync_of_many_files() {
    if is_alone() {
        lose_writes_then(|store, ids| assert!(store.data.sync(ids).is_err()));
    }
}

#[test]
fn write_error_of_a_file_that_was_closed_since_fails_its_sync() {
    if is_alone() {
        lose_writes_then(|store, ids| {
            new_files(store, 600);
            assert!(store.data.sync(&ids[..1]).is_err());
        });
    }
}
