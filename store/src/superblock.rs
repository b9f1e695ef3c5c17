//! The superblock: whose cache this is, how it is laid out, and how its last run ended.
//!
//! Its files have a fixed size and are overwritten in place, so a full disk cannot stop an
//! update. The copy in memory changes only after the disk has.

use crate::ab_record::AbRecord;
use crate::disk::{Disk, DiskFile, write_zeros};
use crate::error::{IoResult, Result, StoreError};
use crate::folder::Layout;
use crate::format::{Format, path_bytes};
use parking_lot::Mutex;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

const COPY_BYTES: usize = 16 << 10;

/// How a run ended, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Stop {
    Clean,
    /// Every write to the journal and the data files that returned is there.
    Killed,
    /// Only what was synced is sure to be there.
    PowerCut,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Contents {
    /// Ties the journal to this cache.
    pub cache_id: u64,
    pub format: Format,
    pub meta: Option<StoredPath>,
    pub run: Run,
    pub unfinished: Option<Work>,
    /// The worst stop that the engine has not recovered from yet.
    pub unrecovered: Stop,
    pub trusted_since_ms: u64,
    /// No file id from here on was ever handed out.
    pub unused_ids: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoredPath(#[serde(with = "path_bytes")] pub PathBuf);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Run {
    /// Without a version, the index was broken at the stop.
    Stopped { index_version: Option<u64> },
    /// Without a token, nothing speaks against a loss of writes.
    Running { continuity: Option<String> },
}

/// Work of several steps, which the next open repeats if a crash interrupts it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Work {
    Format,
    Reformat { journal_start: u64, drop_data: bool },
}

/// A number that nobody can guess, from the keys that std draws from the kernel.
pub(crate) fn random_id() -> u64 {
    RandomState::new().hash_one((std::process::id(), std::time::SystemTime::now()))
}

/// Reads the superblock; `None` if neither copy is whole.
pub(crate) fn read(disk: &dyn Disk, layout: &Layout) -> Result<Option<(AbRecord, Contents)>> {
    let mut failure = None;
    let [a, b] = layout.superblock_files().map(|path| {
        let mut bytes = vec![0; COPY_BYTES];
        let read = disk.open(&path, false).and_then(|f| f.read(0, &mut bytes));
        if let Err(error) = read.if_present().during("read", &path) {
            failure = Some(error);
        }
        bytes
    });
    match (AbRecord::read([&a, &b], &layout.cache_folder())?, failure) {
        (None, Some(error)) => Err(error),
        (found, _) => Ok(found),
    }
}

pub(crate) struct Superblock {
    disk: Arc<dyn Disk>,
    layout: Layout,
    /// Held across an update. Taken before `contents`, which is never held across I/O.
    copies: Mutex<Copies>,
    contents: Mutex<Contents>,
    /// This run has made both copies durable at the current version.
    raised: AtomicBool,
    failed: AtomicBool,
    closed: AtomicBool,
}

struct Copies {
    record: AbRecord,
    /// Kept open from one good update to the next, so that a lack of descriptors stops none.
    files: Option<[Box<dyn DiskFile>; 2]>,
}

impl Superblock {
    pub fn new(disk: Arc<dyn Disk>, layout: Layout, record: AbRecord, contents: Contents) -> Self {
        Self {
            disk,
            layout,
            copies: Mutex::new(Copies { record, files: None }),
            contents: Mutex::new(contents),
            raised: AtomicBool::new(false),
            failed: AtomicBool::new(false),
            closed: AtomicBool::new(false),
        }
    }

    pub fn get<T>(&self, read: impl FnOnce(&Contents) -> T) -> T {
        read(&self.contents.lock())
    }

    /// Changes both copies, durably.
    pub fn update(&self, change: impl FnOnce(&mut Contents)) -> Result<()> {
        let mut copies = self.copies.lock();
        self.require_open()?;
        let mut contents = self.get(Contents::clone);
        change(&mut contents);
        let folder = self.layout.cache_folder();
        let is_linked =
            |file: &dyn DiskFile| file.descriptor().metadata().is_ok_and(|stat| stat.nlink() > 0);
        let files = match copies.files.take() {
            Some(files) if files.iter().all(|file| is_linked(&**file)) => files,
            _ => self.prepare().during("prepare the superblock in", &folder)?,
        };
        let store = |copy: usize, frame: &[u8]| {
            files[copy].write(0, frame)?;
            files[copy].sync()
        };
        let written = copies.record.write(&contents, COPY_BYTES, store);
        written.during("write the superblock in", &folder)?;
        copies.files = Some(files);
        *self.contents.lock() = contents;
        self.raised.store(copies.record.is_current(), SeqCst);
        Ok(())
    }

    pub fn is_raised(&self) -> bool {
        self.raised.load(SeqCst)
    }

    /// Shuts out older builds. It must come before any entry or row that they could misread.
    pub fn raise_version(&self) -> Result<()> {
        if self.is_raised() {
            return Ok(());
        }
        self.copies.lock().record.raise();
        self.watch_write(self.update(|_| ()))
    }

    /// Brings both files to their full size, and syncs what a killed run left in them.
    fn prepare(&self) -> io::Result<[Box<dyn DiskFile>; 2]> {
        let [a, b] = self.layout.superblock_files().map(|path| {
            let file = self.disk.open(&path, true)?;
            let len = file.descriptor().metadata()?.len();
            write_zeros(&*file, len..COPY_BYTES as u64).map(|()| file)
        });
        let files = [a?, b?];
        self.disk.sync_folder(&self.layout.cache_folder())?;
        Ok(files)
    }

    pub fn damaged_copy(&self) -> Option<PathBuf> {
        let copy = self.copies.lock().record.damaged()?;
        self.layout.superblock_files().into_iter().nth(copy)
    }

    /// Passes on the result of a write, and notes an error that means a failing disk.
    pub fn watch_write<T>(&self, result: Result<T>) -> Result<T> {
        let failed = match &result {
            Err(error) => matches!(error.errno(), Some(Errno::IO | Errno::ROFS)),
            // A disk that works again can now take the note that it could not take then.
            Ok(_) => self.has_failed(),
        };
        if failed {
            self.note_failure();
        }
        result
    }

    /// Writes that returned may be lost, so this run must count as ending in a power cut.
    pub fn note_failure(&self) {
        let first = !self.failed.swap(true, SeqCst);
        let broken = Run::Running { continuity: None };
        if self.get(|now| now.run != broken)
            && let Err(error) = self.update(|now| now.run = broken)
            && first
        {
            tracing::warn!("the failure of the cache's disk is not on record: {error}");
        }
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(SeqCst)
    }

    /// From now on the cache may be someone else's, and all changes are refused.
    pub fn close(&self) {
        let mut copies = self.copies.lock();
        copies.files = None;
        self.closed.store(true, SeqCst);
    }

    pub fn require_open(&self) -> Result<()> {
        if self.closed.load(SeqCst) {
            return Err(StoreError::Closed);
        }
        Ok(())
    }
}
