//! Data files, their sums and their ids.

use crate::rig::*;
use fcache_store::{FileId, PAGE, Store, page_sum};
use rustix::io::Errno;
use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;

fn scan(store: &Store) -> BTreeMap<FileId, u64> {
    let mut files = BTreeMap::new();
    let each = |id, bytes| assert!(files.insert(id, bytes).is_none());
    store.data.scan(each).unwrap();
    files
}

#[test]
fn sum_depends_on_file_and_page_but_not_on_padding() {
    let sum = page_sum(FileId(1), 2, b"abc");
    assert_eq!(sum, page_sum(FileId(1), 2, b"abc\0\0"));
    assert_ne!(sum, page_sum(FileId(2), 2, b"abc"));
    assert_ne!(sum, page_sum(FileId(1), 3, b"abc"));
}

#[test]
fn failed_sync_fails_all_later_ones() {
    // Many files are synced with their whole filesystem.
    for (failing, later) in [(1, 1), (1, 100), (100, 1), (100, 100)] {
        let rig = Rig::new();
        let store = rig.open();
        let ids: Vec<_> = (0..500).map(|_| store.data.allocate().unwrap()).collect();
        let write = |id: &FileId| write_pages(&store, *id, 0, &noise(1, 4096)).unwrap();
        ids[..100].iter().for_each(write);
        rig.disk.fail_writes(Some(Errno::IO));
        assert!(store.data.sync(&ids[..failing]).is_err());
        rig.disk.fail_writes(None);
        // These push the descriptors of the others out.
        ids[100..].iter().for_each(write);
        assert!(store.data.sync(&ids[..later]).is_err());
    }
}

#[test]
fn damaged_truncated_and_deleted_pages_fail_their_sums() {
    let rig = Rig::new();
    let store = rig.open();
    let (id, bytes) = (store.data.allocate().unwrap(), noise(1, 4 * 4096));
    write_pages(&store, id, 30, &bytes).unwrap();
    assert_eq!(read_pages(&store, id, 30, 4), (bytes, vec![]));
    assert_eq!(read_pages(&store, id, 29, 6).1, [29, 34]);
    let path = store.data.path(id);
    flip(&path, 31 * PAGE + 7);
    edit(&path).set_len(33 * PAGE + 1).unwrap();
    let (bytes, bad) = read_pages(&store, id, 30, 4);
    assert_eq!(bad, [31, 33]);
    assert!(!store.data.read(id, 33 * PAGE, &mut [0; 2]).unwrap());

    let resealed = page_sum(id, 31, &bytes[4096..8192]);
    store.data.write_sums(id, 31, &[resealed]).unwrap();
    assert_eq!(read_pages(&store, id, 30, 4).1, [33]);

    store.close().unwrap();
    fs::remove_dir_all(rig.layout.data_folder()).unwrap();
    let store = rig.open();
    assert_eq!(read_pages(&store, id, 30, 2), (vec![0; 8192], vec![30, 31]));
    assert!(store.data.backing(id, 1).is_err());
    store.data.punch(id, 0..9).unwrap();
    store.data.sync(&[id]).unwrap();
    store.data.remove(id).unwrap();
    write_pages(&store, id, 0, &[1; 4096]).unwrap();
}

#[test]
fn small_file_costs_one_private_inode_and_leaves_nothing() {
    let rig = Rig::new();
    let store = rig.open();
    let idle = store.data.overhead_bytes();
    let ids: Vec<_> = (0..300).map(|_| store.data.allocate().unwrap()).collect();
    for &id in &ids {
        write_pages(&store, id, 31, &noise(id.0, 4096)).unwrap();
    }
    let all = tree(&rig.layout.data_folder());
    assert_eq!(all.len(), 1 + 2 * 2 + ids.len());
    assert!(all.iter().all(|path| fs::metadata(path).unwrap().mode() & 0o077 == 0));
    assert!(scan(&store).keys().eq(&ids));
    assert!(store.data.overhead_bytes() > idle);
    for &id in &ids {
        assert_eq!(read_pages(&store, id, 31, 1), (noise(id.0, 4096), vec![]));
        store.data.remove(id).unwrap();
        assert!(!store.data.read(id, 0, &mut [0]).unwrap());
    }
    assert_eq!(tree(&rig.layout.data_folder()).len(), 1);
    assert_eq!(store.data.overhead_bytes(), idle);
}

#[test]
fn punch_frees_pages_and_whole_pages_of_sums() {
    let rig = Rig::new();
    let store = rig.open();
    let id = store.data.allocate().unwrap();
    for page in [1023, 1024, 2048] {
        write_pages(&store, id, page, &[5; 4096]).unwrap();
    }
    let before = scan(&store)[&id];
    store.data.punch(id, 1024..2048).unwrap();
    assert_eq!(scan(&store)[&id], before - 2 * PAGE);
    assert_eq!(read_pages(&store, id, 1023, 2).1, [1024]);
    assert!(read_pages(&store, id, 2048, 1).1.is_empty());
    store.data.punch(id, 0..u64::MAX).unwrap();
    assert_eq!(scan(&store)[&id], 0);
}

#[test]
fn backing_file_has_the_exact_size_and_its_sums_still_hold() {
    let rig = Rig::new();
    let store = rig.open();
    let (id, mut page) = (store.data.allocate().unwrap(), [0; 4096]);
    page[..5].copy_from_slice(b"hello");
    write_pages(&store, id, 0, &page).unwrap();
    let backing = store.data.backing(id, 5).unwrap();
    assert_eq!(std::io::read_to_string(&backing).unwrap(), "hello");
    assert!(backing.set_len(0).is_err());
    assert_eq!(read_pages(&store, id, 0, 1), (page.to_vec(), vec![]));
}

#[test]
fn removing_a_groups_last_file_spares_a_neighbour_being_written() {
    let rig = Rig::new();
    let store = &rig.open();
    std::thread::scope(|threads| {
        for _ in 0..3 {
            let id = store.data.allocate().unwrap();
            threads.spawn(move || {
                for round in 0..300 {
                    write_pages(store, id, 0, &noise(round, 4096)).unwrap();
                    assert!(read_pages(store, id, 0, 1).1.is_empty());
                    store.data.remove(id).unwrap();
                }
            });
        }
    });
}

#[test]
fn ids_are_never_used_twice() {
    let rig = Rig::new();
    let mut last = FileId(0);
    for (count, crashes) in [(3, true), (70_000, true), (3, false), (3, true)] {
        let store = rig.open();
        for _ in 0..count {
            let id = store.data.allocate().unwrap();
            assert!(id > last);
            last = id;
        }
        if crashes {
            rig.crash(store, Some(count));
        } else {
            store.close().unwrap();
        }
    }
}
