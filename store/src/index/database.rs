//! One open sled database, with sled's weak points covered.
//!
//! sled's `flush` is not durable, its lock outlives its drop, damage can make it panic, and it
//! answers a damaged log by silently going back in time, for all rows or for some. So every call
//! catches panics, syncs are our own, each sync leaves a count outside sled that the rows must
//! have caught up with, and each change is preceded by the digests that the rows may then have.

use crate::disk::{Disk, MANY_FILES};
use crate::error::{IoResult, lacks_descriptors};
use crate::filesystem::Filesystem;
use parking_lot::Mutex;
use rustix::fs::{FlockOperation, flock};
use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::ops::Bound;
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

const CACHE_BYTES: u64 = 16 << 20;
const LOCK_PATIENCE: Duration = Duration::from_secs(10);
/// Names the count of syncs: as a key of the marks, and as a file beside sled's own.
const SYNCS: &str = "syncs";
const DIGESTS: &str = "digests";

pub type Row = (sled::IVec, sled::IVec);

pub struct Database {
    /// `None` only while it is dropped.
    trees: Option<Trees>,
    folder: PathBuf,
    /// The sum of all rows' digests.
    digest: AtomicU64,
    changed: AtomicBool,
    failed: AtomicBool,
    synced: Mutex<Synced>,
}

struct Trees {
    rows: sled::Db,
    /// What the rows are checked against.
    marks: sled::Tree,
}

#[derive(Default)]
struct Synced {
    count: u64,
    /// sled writes every file but `db` once, so these need no second sync.
    files: HashSet<PathBuf>,
}

fn guarded<T>(call: impl FnOnce() -> sled::Result<T>) -> io::Result<T> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(sled::Error::Io(error))) => Err(with_errno(error)),
        Ok(Err(error)) => Err(io::Error::other(error.to_string())),
        Err(_) => Err(io::Error::other("sled panicked")),
    }
}

/// sled copies an error by printing it, which hides the errno that tells a full disk.
fn with_errno(error: io::Error) -> io::Error {
    let text = error.to_string();
    let code = text.split_once("Os { code: ");
    let code = code.and_then(|(_, rest)| rest.split(',').next()?.parse().ok());
    code.map_or(error, io::Error::from_raw_os_error)
}

fn row_digest(key: &[u8], value: &[u8]) -> u64 {
    let sums = u64::from(crc32fast::hash(key)) << 32 | u64::from(crc32fast::hash(value));
    // Squaring ties each value to its key, which a plain sum would not.
    (sums ^ sums >> 29 | 1).wrapping_mul(sums ^ 0x9e37_79b9_7f4a_7c15)
}

/// Every file in a sled folder.
pub fn files(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).if_present()?.into_iter().flatten() {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            found.extend(files(&entry.path())?);
        } else {
            found.push(entry.path());
        }
    }
    Ok(found)
}

/// Waits until sled's I/O threads have let go of a database that was dropped.
fn wait_for_release(folder: &Path) {
    let Ok(file) = File::open(folder.join("db")) else {
        return;
    };
    let deadline = Instant::now() + LOCK_PATIENCE;
    while flock(&file, FlockOperation::NonBlockingLockExclusive).is_err()
        && Instant::now() < deadline
    {
        std::thread::sleep(Duration::from_millis(1));
    }
    let _ = flock(&file, FlockOperation::Unlock);
}

impl Database {
    /// Opens or creates the database and reads all of it, so that damage shows now.
    pub fn open(folder: &Path) -> io::Result<Self> {
        wait_for_release(folder);
        std::thread::scope(|scope| {
            // sled reads in small scattered pieces, which is slow until the file is in memory.
            scope.spawn(|| io::copy(&mut File::open(folder.join("db"))?, &mut io::sink()));
            Self::open_and_verify(folder)
        })
    }

    fn open_and_verify(folder: &Path) -> io::Result<Self> {
        for path in files(folder)? {
            if path.extension().is_some_and(|end| end == "generating") {
                fs::remove_file(path)?;
            }
        }
        let trees = guarded(|| {
            let config = sled::Config::new().path(folder).flush_every_ms(None);
            let rows = config.cache_capacity(CACHE_BYTES).open()?;
            let marks = rows.open_tree("marks")?;
            Ok(Trees { rows, marks })
        });
        let database = Self {
            trees: Some(trees.inspect_err(|_| wait_for_release(folder))?),
            folder: folder.to_owned(),
            digest: AtomicU64::new(0),
            changed: AtomicBool::new(true),
            failed: AtomicBool::new(false),
            synced: Mutex::default(),
        };
        let stored = database.call(|trees| trees.marks.get(SYNCS))?;
        let count = stored.and_then(|bytes| bytes.as_ref().try_into().ok());
        let count = count.map_or(0, u64::from_le_bytes);
        let noted = fs::read(folder.join(SYNCS)).ok();
        let noted = noted.and_then(|bytes| bytes.try_into().ok());
        if count < noted.map_or(0, u64::from_le_bytes) {
            return Err(io::Error::other("rows that had been synced are gone"));
        }
        database.synced.lock().count = count;
        let digest = database.read_digest()?;
        let allowed = database.call(|trees| trees.marks.get(DIGESTS))?;
        let allowed = allowed.as_deref().unwrap_or(&[0; 8]).as_chunks().0;
        if !allowed.contains(&digest.to_le_bytes()) {
            return Err(io::Error::other("its rows do not match their digest"));
        }
        database.digest.store(digest, SeqCst);
        Ok(database)
    }

    fn call<T>(&self, call: impl FnOnce(&Trees) -> sled::Result<T>) -> io::Result<T> {
        let trees = self.trees.as_ref().ok_or(io::ErrorKind::NotConnected)?;
        guarded(|| call(trees)).inspect_err(|_| self.failed.store(true, SeqCst))
    }

    /// The digest that the rows should have; `None` once sled has reported an error.
    pub fn digest(&self) -> Option<u64> {
        (!self.failed.load(SeqCst)).then(|| self.digest.load(SeqCst))
    }

    pub fn read_digest(&self) -> io::Result<u64> {
        self.call(|trees| {
            trees.rows.iter().try_fold(0u64, |sum, row| {
                let (key, value) = row?;
                Ok(sum.wrapping_add(row_digest(&key, &value)))
            })
        })
    }

    pub fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        self.call(|trees| Ok(trees.rows.get(key)?.map(|value| value.to_vec())))
    }

    /// Up to `most` rows from `start` on whose keys begin with `prefix`.
    pub fn rows(&self, prefix: &[u8], start: Bound<&[u8]>, most: usize) -> io::Result<Vec<Row>> {
        self.call(|trees| {
            let rows = trees.rows.range::<&[u8], _>((start, Bound::Unbounded));
            rows.take_while(|row| row.as_ref().map_or(true, |row| row.0.starts_with(prefix)))
                .take(most)
                .collect()
        })
    }

    /// Stores a row, or deletes it. One call at a time.
    pub fn set(&self, key: &[u8], value: Option<&[u8]>) -> io::Result<()> {
        let digest = |value: Option<&[u8]>| value.map_or(0, |value| row_digest(key, value));
        let old = self.call(|trees| trees.rows.get(key))?;
        if old.as_deref() == value {
            return Ok(());
        }
        let before = self.digest.load(SeqCst);
        let after = before.wrapping_sub(digest(old.as_deref())).wrapping_add(digest(value));
        // sled recovers a prefix of its log, which may end between these two writes.
        let digests = [before, after].map(u64::to_le_bytes);
        self.call(|trees| {
            trees.marks.insert(DIGESTS, digests.as_flattened())?;
            match value {
                Some(value) => trees.rows.insert(key, value),
                None => trees.rows.remove(key),
            }
        })?;
        self.digest.store(after, SeqCst);
        self.changed.store(true, SeqCst);
        Ok(())
    }

    pub fn sync(&self, disk: &dyn Disk, filesystem: &Filesystem) -> io::Result<()> {
        let mut synced = self.synced.lock();
        if !self.changed.swap(false, SeqCst) {
            return Ok(());
        }
        self.flush(disk, filesystem, &mut synced).inspect_err(|_| {
            self.changed.store(true, SeqCst);
            self.failed.store(true, SeqCst);
        })
    }

    fn flush(
        &self,
        disk: &dyn Disk,
        filesystem: &Filesystem,
        synced: &mut Synced,
    ) -> io::Result<()> {
        synced.count += 1;
        let count = synced.count.to_le_bytes();
        disk.allow_index(crate::disk::IndexChange::Write)?;
        self.call(|trees| {
            trees.marks.insert(SYNCS, &count)?;
            trees.rows.flush()
        })?;
        match self.sync_files(disk, filesystem, synced) {
            Err(error) if lacks_descriptors(&error) => filesystem.sync()?,
            other => other?,
        }
        // Only a lower bound, so it needs no sync of its own, and may lag.
        let mut note = File::options();
        match note.write(true).create(true).truncate(false).open(self.folder.join(SYNCS)) {
            Err(error) if lacks_descriptors(&error) => Ok(()),
            other => other?.write_all_at(&count, 0),
        }
    }

    fn sync_files(
        &self,
        disk: &dyn Disk,
        filesystem: &Filesystem,
        synced: &mut Synced,
    ) -> io::Result<()> {
        let present: HashSet<_> = files(&self.folder)?.into_iter().collect();
        let mut changed: Vec<_> = present.difference(&synced.files).cloned().collect();
        if !changed.is_empty() {
            changed.extend([self.folder.join("blobs"), self.folder.clone()]);
        }
        if synced.files.is_empty() {
            changed.extend(self.folder.parent().map(Path::to_owned));
        } else {
            changed.push(self.folder.join("db"));
        }
        if changed.len() > MANY_FILES {
            filesystem.sync()?;
            changed.clear();
        }
        disk.sync_index(&self.folder, &changed)?;
        synced.files = present;
        Ok(())
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // sled unwraps the result of its last fsync.
        let _ = guarded(|| {
            self.trees = None;
            Ok(())
        });
        wait_for_release(&self.folder);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errno_survives_sleds_copies_of_an_error() {
        let full = sled::Error::Io(rustix::io::Errno::NOSPC.into());
        let once = full.clone();
        for copy in [once.clone(), once, full] {
            let error = guarded::<()>(|| Err(copy)).unwrap_err();
            assert_eq!(error.raw_os_error(), Some(rustix::io::Errno::NOSPC.raw_os_error()));
        }
    }
}
