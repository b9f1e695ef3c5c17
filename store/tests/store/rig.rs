//! A cache in a temporary folder on a simulated disk, and ways to look at it and damage it.

use fcache_store::{
    FileId, Format, Geometry, Layout, OriginId, PAGE, Position, Result, SimDisk, Store, page_sum,
};
use proptest::test_runner::{Config, RngSeed};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

pub const JOURNAL_BYTES: u64 = 64 << 10;
pub const RING_START: u64 = 2 * PAGE;

pub type Entries = Vec<(Position, Vec<u8>)>;

pub struct Rig {
    pub dir: tempfile::TempDir,
    pub disk: Arc<SimDisk>,
    pub layout: Layout,
    pub format: Format,
}

impl Rig {
    pub fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        Self {
            disk: SimDisk::new(),
            layout: Layout { cache: dir.path().join("cache"), meta: None },
            format: Format {
                origin: OriginId { path: "/slow".into(), filesystem: "nfs server:/export".into() },
                geometry: Geometry { block_size: 256 << 10, assoc: 512 },
                default_size: 1 << 30,
                journal_bytes: JOURNAL_BYTES,
            },
            dir,
        }
    }

    pub fn with_meta() -> Self {
        let mut rig = Self::new();
        rig.layout.meta = Some(rig.dir.path().join("meta"));
        rig
    }

    pub fn try_open(&self) -> Result<Store> {
        Store::open(self.disk.clone(), &self.layout, &self.format)
    }

    pub fn open(&self) -> Store {
        self.try_open().unwrap()
    }

    pub fn open_offline(&self) -> Store {
        Store::open_offline(self.disk.clone(), &self.layout.cache).unwrap()
    }

    /// Opens the store and replays a journal that must be undamaged.
    pub fn recover(&self) -> (Store, Entries) {
        let store = self.open();
        let (entries, damage) = replay(&store);
        assert_eq!(damage, None);
        store.recovered().unwrap();
        (store, entries)
    }

    pub fn crash(&self, store: Store, power_cut: Option<u64>) {
        self.disk.kill();
        drop(store);
        self.disk.revive(power_cut);
    }

    /// Everything under the temporary folder, with its time of change and its bytes.
    pub fn snapshot(&self) -> BTreeMap<PathBuf, (SystemTime, Vec<u8>)> {
        let describe = |path: PathBuf| {
            let time = fs::metadata(&path).unwrap().modified().unwrap();
            (path.clone(), (time, fs::read(path).unwrap_or_default()))
        };
        tree(self.dir.path()).into_iter().map(describe).collect()
    }

    pub fn damage_journal(&self, at: Position, offset: u64) {
        let offset = RING_START + (at.0 + offset) % JOURNAL_BYTES;
        flip(&self.layout.journal_file(), offset);
    }
}

pub fn tree(root: &Path) -> Vec<PathBuf> {
    let children = fs::read_dir(root).into_iter().flatten();
    let below = children.flat_map(|entry| tree(&entry.unwrap().path()));
    let mut all: Vec<_> = below.chain([root.to_owned()]).collect();
    all.sort();
    all
}

pub fn replay(store: &Store) -> (Entries, Option<String>) {
    let mut entries = Vec::new();
    let each = |at, bytes: &[u8]| entries.push((at, bytes.to_vec()));
    let damage = store.journal.replay(each).unwrap().damage;
    (entries, damage)
}

pub fn salvage(store: &Store) -> (Entries, Option<String>) {
    let mut entries = Vec::new();
    let each = |at, bytes: &[u8]| entries.push((at, bytes.to_vec()));
    let damage = store.journal.salvage(each).unwrap().damage;
    (entries, damage)
}

pub fn append(store: &Store, bytes: &[u8]) -> (Position, Vec<u8>) {
    (store.journal.append(&[bytes]).unwrap(), bytes.to_vec())
}

pub fn rows(store: &Store) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let mut rows = BTreeMap::new();
    let each = |key: &[u8], value: &[u8]| {
        rows.insert(key.to_vec(), value.to_vec());
        ControlFlow::Continue(())
    };
    store.index.scan(b"", b"", each).unwrap();
    rows
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn write_pages(store: &Store, id: FileId, first: u64, bytes: &[u8]) -> Result<()> {
    let pages = (first..).zip(bytes.chunks(PAGE as usize));
    let sums: Vec<_> = pages.map(|(at, page)| page_sum(id, at, page)).collect();
    store.data.write(id, first, bytes, &sums)
}

/// The bytes of some pages, and which of them fail their sums.
pub fn read_pages(store: &Store, id: FileId, first: u64, count: usize) -> (Vec<u8>, Vec<u64>) {
    let mut bytes = vec![1; count * PAGE as usize];
    let bad = store.data.read_checked(id, first, &mut bytes).unwrap();
    (bytes, bad)
}

pub fn edit(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

pub fn flip(path: &Path, offset: u64) {
    let (file, mut byte) = (edit(path), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 64,
        ..Config::default()
    }
}

/// Changes a copy's frame and gives it a matching CRC.
pub fn reseal(path: &Path, change: impl FnOnce(&mut [u8])) {
    let mut bytes = fs::read(path).unwrap();
    let end = 28 + u32::from_le_bytes(bytes[16..20].try_into().unwrap()) as usize;
    change(&mut bytes[..end]);
    let sum = crc32fast::hash(&bytes[12..end]);
    bytes[8..12].copy_from_slice(&sum.to_le_bytes());
    fs::write(path, bytes).unwrap();
}
