//! Where the store's files are, and the lock on them.
//!
//! All of ours is in one private subfolder of `cache`, and of `meta` if there is one, so that
//! either may hold other files.

use crate::disk::Disk;
use crate::error::{IoResult, Result, StoreError};
use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;
use std::fs::{self, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

/// The folders that the user named.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    pub cache: PathBuf,
    /// For the journal and the index; `None` keeps them with the data.
    pub meta: Option<PathBuf>,
}

impl Layout {
    /// The file that holds the journal.
    pub fn journal_file(&self) -> PathBuf {
        self.meta_folder().join("journal")
    }

    /// Where a journal is built before it replaces the present one.
    pub(crate) fn next_journal_file(&self) -> PathBuf {
        self.meta_folder().join("journal.next")
    }

    /// sled's folder.
    pub fn index_folder(&self) -> PathBuf {
        self.meta_folder().join("index")
    }

    /// The folder above the data files.
    pub fn data_folder(&self) -> PathBuf {
        self.cache_folder().join("data")
    }

    /// The two copies of the superblock.
    pub fn superblock_files(&self) -> [PathBuf; 2] {
        ["superblock.0", "superblock.1"].map(|name| self.cache_folder().join(name))
    }

    pub(crate) fn cache_folder(&self) -> PathBuf {
        self.cache.join("fcache-store")
    }

    pub(crate) fn meta_folder(&self) -> PathBuf {
        match &self.meta {
            Some(meta) => meta.join("fcache-meta"),
            None => self.cache_folder(),
        }
    }

    /// Our one or two private folders.
    pub(crate) fn folders(&self) -> Vec<PathBuf> {
        let mut folders = vec![self.cache_folder(), self.meta_folder()];
        folders.dedup();
        folders
    }

    pub(crate) fn meta_or_cache(&self) -> PathBuf {
        self.meta.as_ref().unwrap_or(&self.cache).clone()
    }

    /// A daemon changes its working directory, and `check` runs from any.
    pub(crate) fn absolute(&self) -> Result<Self> {
        let absolute = |path: &Path| std::path::absolute(path).during("resolve", path);
        Ok(Self {
            cache: absolute(&self.cache)?,
            meta: self.meta.as_deref().map(absolute).transpose()?,
        })
    }
}

/// Makes a folder and its missing ancestors, durably.
pub(crate) fn make_folders(disk: &dyn Disk, path: &Path) -> Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else {
        return Ok(());
    };
    make_folders(disk, parent)?;
    match disk.make_folder(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists && path.is_dir() => {}
        other => other.during("create", path)?,
    }
    disk.sync_folder(parent).during("sync", parent)
}

/// Refuses a folder, if there is one, that someone else could have filled with links.
pub(crate) fn require_owned(path: &Path) -> Result<()> {
    let found = fs::symlink_metadata(path).if_present();
    match found.during("examine", path)? {
        Some(stat) if !stat.is_dir() || stat.uid() != rustix::process::geteuid().as_raw() => {
            Err(StoreError::NotOwned { path: path.into() })
        }
        _ => Ok(()),
    }
}

/// Closes a folder to other users, if a copy or a `chmod -R` opened it.
pub(crate) fn make_private(path: &Path) -> Result<()> {
    if fs::metadata(path).during("examine", path)?.mode() & 0o077 == 0 {
        return Ok(());
    }
    fs::set_permissions(path, Permissions::from_mode(0o700)).during("protect", path)
}

/// An exclusive lock on a folder itself, which takes no write to the disk.
pub(crate) struct FolderLock(File);

impl FolderLock {
    pub fn take(layout: &Layout) -> Result<Self> {
        let path = layout.cache_folder();
        let folder = File::open(&path).during("open", &path)?;
        match flock(&folder, FlockOperation::NonBlockingLockExclusive) {
            Ok(()) => Ok(Self(folder)),
            Err(Errno::WOULDBLOCK) => Err(StoreError::InUse { path: layout.cache.clone() }),
            Err(errno) => Err(errno.into()).during("lock", &path),
        }
    }
}

impl Drop for FolderLock {
    fn drop(&mut self) {
        // Closing is not enough: a child between fork and exec shares the descriptor.
        let _ = flock(&self.0, FlockOperation::Unlock);
    }
}
