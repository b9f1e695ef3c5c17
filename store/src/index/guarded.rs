//! One open sled database, with sled's weak points covered: its lock outlives its drop, and damage
//! can make it panic.

use crate::error::IoResult;
use rustix::fs::{FlockOperation, flock};
use std::fs::{self, File};
use std::io;
use std::ops::Bound;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const CACHE_BYTES: u64 = 8 << 20;
const LOCK_PATIENCE: Duration = Duration::from_secs(10);

pub type Pair = (sled::IVec, sled::IVec);

pub struct Sled {
    /// `None` only while it is dropped.
    trees: Option<Trees>,
    folder: PathBuf,
}

pub struct Trees {
    pub rows: sled::Db,
    /// What the rows are checked against.
    pub marks: sled::Tree,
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

/// Every file in an index's folder.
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

impl Sled {
    /// Opens or creates the database. sled replays what was written since it was last opened.
    pub fn open(folder: &Path) -> io::Result<Self> {
        wait_for_release(folder);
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
        let trees = Some(trees.inspect_err(|_| wait_for_release(folder))?);
        Ok(Self { trees, folder: folder.to_owned() })
    }

    pub fn call<T>(&self, call: impl FnOnce(&Trees) -> sled::Result<T>) -> io::Result<T> {
        let trees = self.trees.as_ref().ok_or(io::ErrorKind::NotConnected)?;
        guarded(|| call(trees))
    }

    /// Up to `most` pairs from `start` on whose keys begin with `prefix`.
    pub fn pairs(&self, prefix: &[u8], start: Bound<&[u8]>, most: usize) -> io::Result<Vec<Pair>> {
        self.call(|trees| {
            let pairs = trees.rows.range::<&[u8], _>((start, Bound::Unbounded));
            pairs
                .take_while(|pair| pair.as_ref().map_or(true, |pair| pair.0.starts_with(prefix)))
                .take(most)
                .collect()
        })
    }

    /// The numbers that a mark holds.
    pub fn mark(&self, name: &str) -> io::Result<Vec<u64>> {
        let bytes = self.call(|trees| trees.marks.get(name))?.unwrap_or_default();
        Ok(bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect())
    }
}

impl Drop for Sled {
    fn drop(&mut self) {
        // sled unwraps the result of its last fsync.
        let _ = guarded(|| {
            self.trees = None;
            Ok(())
        });
        wait_for_release(&self.folder);
    }
}

/// The number in a file beside sled's own, or 0.
pub fn noted(path: &Path) -> u64 {
    fs::read(path).ok().and_then(|bytes| bytes.try_into().ok()).map_or(0, u64::from_le_bytes)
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
