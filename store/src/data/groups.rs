//! The names of data files: one folder per group of 256 ids, there only while it holds a file. All
//! segments share one more.

use super::descriptors::{Descriptor, Descriptors};
use super::part::Part;
use super::unwatched::Unwatched;
use crate::disk::{Disk, DiskFile, open_quietly};
use crate::error::{IoResult, Result};
use crate::units::FileId;
use parking_lot::RwLock;
use rustix::fs::OFlags;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const TABLE: &str = "sums";
const SEGMENTS: &str = "segments";
const REPLACEMENT: &str = "next";
const SIDE_SUFFIX: &str = ".sums";

pub struct Groups {
    disk: Arc<dyn Disk>,
    root: PathBuf,
    descriptors: Descriptors,
    /// Shared to create a file, exclusive to remove a folder and its table.
    folders: RwLock<()>,
    count: AtomicU64,
}

impl Groups {
    pub fn new(disk: Arc<dyn Disk>, root: PathBuf, unwatched: Arc<Unwatched>) -> Self {
        Self {
            count: disk.list(&root).map_or(0, |all| all.len() as u64).into(),
            descriptors: Descriptors::new(unwatched),
            folders: RwLock::new(()),
            disk,
            root,
        }
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    pub fn folder(&self, group: u64) -> PathBuf {
        self.root.join(group.to_string())
    }

    pub fn folder_of(&self, part: Part) -> PathBuf {
        if let Part::Segment(_) = part {
            self.root.join(SEGMENTS)
        } else {
            self.folder(part.group())
        }
    }

    pub fn path(&self, part: Part) -> PathBuf {
        self.folder_of(part).join(match part {
            Part::Segment(group) => group.to_string(),
            Part::Data(id) => id.to_string(),
            Part::Side(id) => format!("{id}{SIDE_SUFFIX}"),
            Part::Table(_) => TABLE.to_owned(),
        })
    }

    /// Names the file in an error, and builds its path only then.
    pub fn named<T>(&self, result: io::Result<T>, action: &'static str, part: Part) -> Result<T> {
        result.or_else(|error| Err(error).during(action, &self.path(part)))
    }

    pub fn existing(&self, part: Part) -> Result<Option<Arc<Descriptor>>> {
        let open = || self.disk.open(&self.path(part), false);
        let found = self.descriptors.get_or_open(part, open);
        self.named(found.if_present(), "open", part)
    }

    pub fn created(&self, part: Part) -> Result<Arc<Descriptor>> {
        let found = self.descriptors.get_or_open(part, || self.create(part));
        self.named(found, "create", part)
    }

    /// A read-only descriptor for the caller to keep, outside the budget.
    pub fn reopen(&self, part: Part) -> io::Result<File> {
        self.descriptors.shedding(|| Ok(open_quietly(&self.path(part), OFlags::RDONLY)?))
    }

    pub fn sync_folder(&self, folder: &Path) -> Result<()> {
        let _permit = self.descriptors.permit();
        let synced = self.descriptors.shedding(|| self.disk.sync_folder(folder));
        synced.if_present().during("sync", folder).map(drop)
    }

    fn create(&self, part: Part) -> io::Result<Box<dyn DiskFile>> {
        let path = self.path(part);
        let _folder_stays = self.folders.read();
        if let Some(file) = self.disk.open(&path, true).if_present()? {
            return Ok(file);
        }
        let folder = self.folder_of(part);
        let made = match self.make_folder(&folder).if_present()? {
            Some(made) => made,
            None => self.make_folder(&self.root).and_then(|_| {
                // Someone deleted all the data; the next sync will not look this high.
                self.disk.sync_filesystem(&self.root).inspect_err(|_| {
                    // The next try must find it missing, and so come here again.
                    let _ = self.disk.remove_folder(&self.root);
                })?;
                self.make_folder(&folder)
            })?,
        };
        self.count.fetch_add(made.into(), Relaxed);
        self.disk.open(&path, true)
    }

    /// Whether it was this call that made the folder.
    fn make_folder(&self, path: &Path) -> io::Result<bool> {
        match self.disk.make_folder(path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
            other => other.map(|()| true),
        }
    }

    pub fn remove(&self, part: Part) -> Result<()> {
        let removed = self.disk.remove_file(&self.path(part)).if_present();
        self.descriptors.forget(part);
        self.named(removed, "remove", part).map(drop)
    }

    /// Puts a file with these bytes, synced, in a segment's place. One call at a time.
    pub fn replace(&self, segment: Part, bytes: &[u8]) -> Result<()> {
        let (next, _permit) = (self.replacement(), self.descriptors.permit());
        self.remove_replacement()?;
        let replaced = self.descriptors.shedding(|| self.disk.open(&next, true)).and_then(|file| {
            file.write(0, bytes)?;
            file.sync()?;
            self.disk.replace_file(&next, &self.path(segment))
        });
        self.descriptors.forget(segment);
        replaced.during("write", &next).inspect_err(|_| drop(self.remove_replacement()))
    }

    pub fn remove_replacement(&self) -> Result<()> {
        let next = self.replacement();
        let removed = next.exists().then(|| self.disk.remove_file(&next)).transpose();
        removed.during("remove", &next).map(drop)
    }

    fn replacement(&self) -> PathBuf {
        self.root.join(SEGMENTS).join(REPLACEMENT)
    }

    /// Removes the group's folder if nothing but the table is left in it.
    pub fn remove_if_empty(&self, group: u64) -> Result<()> {
        let folder = self.folder(group);
        let _permit = self.descriptors.permit();
        let is_empty = || Ok(self.list_permitted(&folder)?.iter().all(|name| name == TABLE));
        if !is_empty()? {
            return Ok(());
        }
        let _nothing_is_created = self.folders.write();
        if is_empty()? {
            self.remove(Part::Table(group))?;
            let removed = self.disk.remove_folder(&folder).if_present();
            if removed.during("remove", &folder)?.is_some() {
                let _ = self.count.fetch_update(Relaxed, Relaxed, |n| n.checked_sub(1));
            }
        }
        Ok(())
    }

    /// The groups that have a folder.
    pub fn all(&self) -> Result<BTreeSet<u64>> {
        self.numbers_in(&self.root)
    }

    pub fn with_segments(&self) -> Result<BTreeSet<u64>> {
        self.numbers_in(&self.root.join(SEGMENTS))
    }

    fn numbers_in(&self, folder: &Path) -> Result<BTreeSet<u64>> {
        Ok(self.list(folder)?.iter().filter_map(|name| name.to_str()?.parse().ok()).collect())
    }

    /// The disk space of each file in a group, its side file included.
    pub fn allocated(&self, group: u64) -> Result<BTreeMap<FileId, u64>> {
        let mut files = BTreeMap::new();
        for (id, part) in self.parts(group)? {
            let stat = fs::symlink_metadata(self.path(part)).if_present();
            if let Some(stat) = self.named(stat, "examine", part)? {
                *files.entry(id).or_default() += stat.blocks() * 512;
            }
        }
        Ok(files)
    }

    /// The data files and side files of a group.
    pub fn parts(&self, group: u64) -> Result<Vec<(FileId, Part)>> {
        let parse = |name: &OsString| {
            let name = name.to_str()?;
            let stem = name.strip_suffix(SIDE_SUFFIX);
            let id = FileId(stem.unwrap_or(name).parse().ok()?);
            let part = stem.map_or(Part::Data(id), |_| Part::Side(id));
            (id.group() == group).then_some((id, part))
        };
        let names = self.list(&self.folder(group))?;
        Ok(names.iter().filter_map(parse).collect())
    }

    fn list(&self, folder: &Path) -> Result<Vec<OsString>> {
        let _permit = self.descriptors.permit();
        self.list_permitted(folder)
    }

    fn list_permitted(&self, folder: &Path) -> Result<Vec<OsString>> {
        let names = self.descriptors.shedding(|| self.disk.list(folder)).if_present();
        Ok(names.during("list", folder)?.unwrap_or_default())
    }

    pub fn close_descriptor(&self, part: Part) {
        self.descriptors.close(part);
    }

    pub fn close_descriptors(&self) {
        self.descriptors.clear();
    }
}
