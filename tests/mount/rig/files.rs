//! Makes, reads and compares files. Reads drop the kernel's pages first, so they reach the daemon.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use rustix::fs::Advice;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
pub const PAGE: usize = 4096;

/// Random bytes that depend on `seed` only. They are cut from a pool, which is quick unoptimised.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    static POOL: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut pool = vec![0; MIB + PAGE];
        fastrand::Rng::with_seed(0).fill(&mut pool);
        pool
    });
    let mut random = fastrand::Rng::with_seed(seed);
    let mut bytes = vec![0; len];
    for page in bytes.chunks_mut(PAGE) {
        page.copy_from_slice(&POOL[random.usize(..MIB)..][..page.len()]);
    }
    bytes
}

/// Writes a file of fresh noise, with the directories above it, and returns its bytes.
#[track_caller]
pub fn put(path: impl AsRef<Path>, len: usize) -> Vec<u8> {
    let path = path.as_ref();
    let bytes = noise(fastrand::u64(..), len);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, &bytes).unwrap();
    bytes
}

/// Writes `files` small files under `root`, twenty to a directory.
pub fn put_tree(root: &str, files: usize) {
    for n in 0..files {
        put(format!("{root}/d{}/f{n}", n / 20), 100 + n * 997 % 9000);
    }
}

/// Overwrites `len` bytes at `offset` with fresh noise, both in the file and in `model`.
#[track_caller]
pub fn edit(path: &str, model: &mut [u8], offset: usize, len: usize) {
    let bytes = noise(fastrand::u64(..), len);
    open(path).write_all_at(&bytes, offset as u64).unwrap();
    model[offset..][..len].copy_from_slice(&bytes);
}

#[track_caller]
pub fn open(path: impl AsRef<Path>) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

#[track_caller]
pub fn sync(path: impl AsRef<Path>) {
    File::open(path).unwrap().sync_all().unwrap();
}

pub fn drop_pages(file: &File) {
    rustix::fs::fadvise(file, 0, None, Advice::DontNeed).unwrap();
}

pub fn try_read(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    let mut file = File::open(path)?;
    drop_pages(&file);
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

#[track_caller]
pub fn read(path: impl AsRef<Path>) -> Vec<u8> {
    match try_read(&path) {
        Ok(bytes) => bytes,
        Err(error) => panic!("cannot read {:?}: {error}", path.as_ref()),
    }
}

#[track_caller]
pub fn read_at(file: &File, offset: usize, len: usize) -> Vec<u8> {
    drop_pages(file);
    let mut bytes = vec![0; len];
    file.read_exact_at(&mut bytes, offset as u64).unwrap();
    bytes
}

#[track_caller]
pub fn assert_holds(path: impl AsRef<Path>, expected: &[u8]) {
    if let Some(difference) = difference(&read(&path), expected) {
        panic!("{:?} {difference}", path.as_ref());
    }
}

pub fn difference(found: &[u8], expected: &[u8]) -> Option<String> {
    (found != expected).then(|| {
        let first = found.iter().zip(expected).take_while(|(a, b)| a == b).count();
        format!("has {} bytes for {}, and differs from byte {first}", found.len(), expected.len())
    })
}

/// The sorted names in a directory.
#[track_caller]
pub fn names(directory: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let mut names: Vec<_> =
        entries.map(|entry| entry.unwrap().file_name().to_string_lossy().into_owned()).collect();
    names.sort();
    names
}

/// All that is under `root`, less what vanishes during the walk.
pub fn walk(root: impl AsRef<Path>) -> Vec<(PathBuf, fs::Metadata)> {
    let mut found = Vec::new();
    for entry in fs::read_dir(root).into_iter().flatten().flatten() {
        let Ok(metadata) = entry.metadata() else {
            continue;
        };
        if metadata.is_dir() {
            found.extend(walk(entry.path()));
        }
        found.push((entry.path(), metadata));
    }
    found
}

pub fn disk_use(root: &str) -> usize {
    walk(root).iter().map(|(_, metadata)| metadata.blocks() as usize * 512).sum()
}

/// The data file in `cache` that starts with `bytes`.
#[track_caller]
pub fn data_file_of(bytes: &[u8]) -> PathBuf {
    let holds = |path: &PathBuf| fs::read(path).is_ok_and(|data| data.starts_with(&bytes[..PAGE]));
    let mut paths = walk("cache/fcache-store/data").into_iter().map(|(path, _)| path);
    paths.find(holds).expect("no data file holds these bytes")
}

/// The files in `cache` that hold cached bytes: the segments, and the others.
pub fn cache_files() -> (Vec<PathBuf>, Vec<PathBuf>) {
    let files = walk("cache/fcache-store/data").into_iter().filter(|(_, found)| found.is_file());
    files.map(|(path, _)| path).partition(|path| path.parent().unwrap().ends_with("segments"))
}

pub fn flip_byte(path: impl AsRef<Path>, offset: usize) {
    let file = open(path);
    let byte = read_at(&file, offset, 1)[0];
    file.write_all_at(&[!byte], offset as u64).unwrap();
}

pub fn xattr(path: impl AsRef<Path>, name: &str) -> io::Result<String> {
    let mut value = vec![0; 64 * KIB];
    let len = rustix::fs::lgetxattr(path.as_ref(), name, &mut value[..])?;
    Ok(String::from_utf8_lossy(&value[..len]).into_owned())
}

pub fn set_xattr(path: &str, name: &str, value: &str) -> io::Result<()> {
    Ok(rustix::fs::setxattr(path, name, value.as_bytes(), rustix::fs::XattrFlags::empty())?)
}

pub fn xattr_names(path: impl AsRef<Path>) -> Vec<String> {
    let mut list = vec![0; 4 * KIB];
    let len = match rustix::fs::llistxattr(path.as_ref(), &mut list[..]) {
        Err(rustix::io::Errno::OPNOTSUPP) => 0,
        result => result.unwrap(),
    };
    String::from_utf8_lossy(&list[..len]).split_terminator('\0').map(str::to_owned).collect()
}

#[track_caller]
pub fn json_xattr(path: impl AsRef<Path>, name: &str) -> serde_json::Value {
    serde_json::from_str(&xattr(path, name).unwrap()).unwrap()
}

#[track_caller]
pub fn is_pinned(path: &str) -> bool {
    json_xattr(path, "user.fcache.file")["pinned"] == true
}

#[track_caller]
pub fn cached_bytes(path: &str) -> usize {
    json_xattr(path, "user.fcache.file")["cached_bytes"].as_u64().unwrap() as usize
}

#[track_caller]
pub fn errno<T>(result: io::Result<T>) -> i32 {
    result.err().expect("the call succeeded").raw_os_error().unwrap()
}
