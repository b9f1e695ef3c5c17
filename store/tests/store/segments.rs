//! Packed files: their space, damage to them, and crashes while they are compacted.

use crate::rig::*;
use fcache_store::{FileId, SegmentUsage, Store};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

fn contents(id: FileId) -> Vec<u8> {
    noise(id.0, 1000 + id.0 as usize % 256)
}

/// Packs forty files, which are of one group.
fn pack(store: &Store) -> Vec<FileId> {
    let ids: Vec<_> = (0..40).map(|_| store.data.allocate().unwrap()).collect();
    ids.iter().for_each(|id| store.data.segments().put(*id, &contents(*id)).unwrap());
    store.data.sync_segments().unwrap();
    ids
}

fn sound(store: &Store, ids: &[FileId]) -> Vec<FileId> {
    let read = |id: FileId| store.data.segments().read(id).unwrap();
    let is_sound =
        |id: &FileId| read(*id).inspect(|read| assert!(*read == contents(*id))).is_some();
    ids.iter().copied().filter(is_sound).collect()
}

fn segment(rig: &Rig, id: FileId) -> PathBuf {
    rig.layout.data_folder().join(format!("segments/{}", id.group()))
}

#[test]
fn space_comes_back_by_compaction_and_with_the_last_file() {
    let rig = Rig::new();
    let store = rig.open();
    let (ids, segments) = (pack(&store), store.data.segments());
    let (group, path) = (ids[0].group(), segment(&rig, ids[0]));
    let bytes = |ids: &[FileId]| ids.iter().map(|id| contents(*id).len() as u32).sum();
    assert_eq!(segments.emptiest(), None);

    ids[..30].iter().for_each(|id| segments.remove(*id).unwrap());
    let usage = SegmentUsage { live: bytes(&ids[30..]), dead: bytes(&ids[..30]) };
    assert_eq!(segments.emptiest(), Some((group, usage)));
    let taken = || path.metadata().unwrap().blocks() * 512;
    assert_eq!(segments.overhead_bytes() + u64::from(usage.live), taken());

    segments.compact(group).unwrap();
    assert_eq!((segments.dead_bytes(), taken()), (0, 16 << 10));
    assert_eq!(sound(&store, &ids), ids[30..]);

    ids[30..].iter().for_each(|id| segments.remove(*id).unwrap());
    assert!(!path.exists() && segments.overhead_bytes() == 0);
}

#[test]
fn flipped_byte_costs_one_file() {
    for offset in [0, 4, 7, 8, 12 * 39 + 3, 3072, 20_000] {
        let rig = Rig::new();
        let store = rig.open();
        let ids = pack(&store);
        flip(&segment(&rig, ids[0]), offset);
        assert_eq!(sound(&store, &ids).len(), 39, "{offset}");
        store.data.segments().compact(ids[0].group()).unwrap();
        assert_eq!(store.data.segments().files(ids[0].group()).unwrap(), sound(&store, &ids));
        assert_eq!(sound(&store, &ids).len(), 39, "{offset}");
    }
}

#[test]
fn segment_of_another_group_gives_no_bytes() {
    let rig = Rig::new();
    let store = rig.open();
    let ids = pack(&store);
    let others: Vec<_> = ids.iter().map(|id| FileId(id.0 + 256)).collect();
    std::fs::copy(segment(&rig, ids[0]), segment(&rig, others[0])).unwrap();
    assert_eq!(sound(&store, &others), []);
}

#[test]
fn crash_at_any_step_of_a_compaction_keeps_every_live_file() {
    for (calls, power_cut) in (0..8).flat_map(|calls| (0..6).map(move |seed| (calls, seed))) {
        let rig = Rig::new();
        let store = rig.open();
        let ids = pack(&store);
        ids[..30].iter().for_each(|id| store.data.segments().remove(*id).unwrap());
        rig.disk.kill_after(calls);
        let _ = store.data.segments().compact(ids[0].group());
        rig.crash(store, (power_cut > 0).then_some(power_cut));
        let store = rig.open();
        assert!(sound(&store, &ids).ends_with(&ids[30..]), "{calls} {power_cut}");
        assert_eq!(store.data.groups().unwrap(), [ids[0].group()]);
        assert_eq!(tree(&rig.layout.data_folder()).len(), 3);
    }
}
