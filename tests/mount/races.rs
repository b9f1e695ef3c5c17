//! Writers that race with the first readers of cached files, which are preloaded or passed through.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::rig::*;

const FILES: usize = 150;
const READERS: usize = 2;

/// Changes a file in one call, and its model too.
fn change(way: usize, path: &str, model: &mut Vec<u8>) {
    let write_only = || File::options().write(true).open(path).unwrap();
    match way % 4 {
        0 => {
            write_only().write_all_at(b"edit", 100).unwrap();
            model[100..104].copy_from_slice(b"edit");
        }
        1 => {
            File::options().append(true).open(path).unwrap().write_all(b"more").unwrap();
            model.extend(b"more");
        }
        2 => {
            write_only().set_len(5000).unwrap();
            model.truncate(5000);
        }
        _ => {
            File::options().write(true).truncate(true).open(path).unwrap();
            model.clear();
        }
    }
}

/// Reads through the kernel's pages.
fn cat(path: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    File::open(path).unwrap().read_to_end(&mut bytes).unwrap();
    bytes
}

fn race(options: &str, len: usize) {
    sandbox!();
    let mut random = fastrand::Rng::with_seed(seed());
    let olds: Vec<_> = (0..FILES).map(|number| put(format!("origin/{number}"), len)).collect();
    let mount = Mount::new(&format!("{options},ttl=forever"));
    sh("fcache warm mnt; ls -l mnt");
    for (number, old) in olds.iter().enumerate() {
        let (path, mut new) = (format!("mnt/{number}"), old.clone());
        let (start, is_changed) = (Barrier::new(READERS + 1), AtomicBool::new(false));
        let last_reads = std::thread::scope(|scope| {
            let read = || {
                start.wait();
                while !is_changed.load(SeqCst) {
                    cat(&path);
                }
                cat(&path)
            };
            let readers = [(); READERS].map(|()| scope.spawn(read));
            start.wait();
            std::thread::sleep(std::time::Duration::from_micros(random.u64(..300)));
            let changed = scope.spawn(|| change(number, &path, &mut new)).join();
            is_changed.store(true, SeqCst);
            changed.unwrap();
            readers.map(|reader| reader.join().unwrap())
        });
        assert_eq!(fs::metadata(&path).unwrap().len(), new.len() as u64, "{path}");
        last_reads.iter().for_each(|read| assert_eq!(difference(read, &new), None, "{path}"));
    }
    assert_eq!(mount.count("crc_errors"), 0);
    mount.assert_drains();
}

#[test]
fn preloaded_pages_undo_no_write_through() {
    race("mode=writethrough", 20_000);
}

#[test]
fn preloaded_pages_undo_no_deferred_write() {
    race("mode=writeback,exclusive,writeback_cache", 20_000);
}

#[test]
fn passthrough_hides_no_write_through() {
    race("mode=writethrough,passthrough", 150_000);
}

#[test]
fn passthrough_hides_no_deferred_write() {
    race("mode=writeback,passthrough", 150_000);
}
