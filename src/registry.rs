//! A record of each write-back cache, kept away from the cache's own disk.
//!
//! When that disk is not mounted, the cache's folder looks like a new one. Only a record elsewhere
//! can keep a mount from formatting it, and can say what an unmounted cache has not written yet.
//! A cache has a record from its first use for write-back until it is deleted, or is unmounted in
//! another mode with nothing unwritten. Records pass between releases, so they only gain fields.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use fcache_cache::{printable, read_label, survey};
use fcache_mount_helper::MountTable;
use serde::{Deserialize, Serialize};

use crate::control::Connection;
use crate::places;
use crate::unwritten::Unwritten;

#[derive(PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub cache: OsString,
    pub origin: OsString,
    pub mountpoint: OsString,
    id: u64,
    disk: Disk,
    /// `None` from a mount until its daemon stops in good order.
    pub unwritten: Option<Unwritten>,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct Disk {
    filesystem: String,
    mountpoint: OsString,
}

/// What has become of a recorded cache.
#[derive(PartialEq)]
pub enum Whereabouts {
    InPlace,
    /// It was deleted, or its disk was replaced once the origin had everything.
    Retired,
    /// Its folder now lies on this other filesystem.
    Hidden(String),
}

impl Disk {
    fn holding(folder: &Path) -> io::Result<Self> {
        let folder = places::nearest_existing(folder);
        let (filesystem, table) = (survey(folder)?.filesystem, MountTable::read()?);
        let mountpoint = table.containing(folder).map(|mount| mount.mountpoint.clone().into());
        Ok(Self { filesystem, mountpoint: mountpoint.unwrap_or_default() })
    }
}

impl Record {
    /// For a cache that is open. The paths are free of symlinks.
    pub fn new(cache: &Path, origin: &Path, mountpoint: &Path) -> Result<Self> {
        Ok(Self {
            id: read_label(cache)?.context("its folder is empty")?.id,
            disk: Disk::holding(cache)?,
            cache: cache.into(),
            origin: origin.into(),
            mountpoint: mountpoint.into(),
            unwritten: None,
        })
    }

    pub fn cache(&self) -> &Path {
        self.cache.as_ref()
    }

    pub fn is_drained(&self) -> bool {
        self.unwritten.is_some_and(|unwritten| unwritten.is_empty())
    }

    /// Whether a daemon holds the cache, be it a silent one.
    pub fn has_daemon(&self) -> bool {
        self.cache().exists() && !matches!(Connection::to_cache(self.cache()), Ok(None))
    }

    /// Whether its cache is no longer in its place, but in `folder`.
    pub fn has_moved_to(&self, folder: &Path) -> bool {
        read_label(folder).is_ok_and(|label| label.is_some_and(|label| label.id == self.id))
            && self.whereabouts() != Whereabouts::InPlace
    }

    pub fn whereabouts(&self) -> Whereabouts {
        let has_another = match read_label(self.cache()) {
            Ok(label) if label.as_ref().is_none_or(|label| label.id != self.id) => label.is_some(),
            // Nothing is formatted over a cache that cannot be read.
            _ => return Whereabouts::InPlace,
        };
        let Ok(now) = Disk::holding(self.cache()) else {
            return Whereabouts::Hidden("a filesystem that does not answer".into());
        };
        let is_replaced = has_another || now.mountpoint == self.disk.mountpoint;
        match now.filesystem == self.disk.filesystem || (is_replaced && self.is_drained()) {
            true => Whereabouts::Retired,
            false => Whereabouts::Hidden(now.filesystem),
        }
    }

    /// What is wrong with a cache whose folder is `now` on another filesystem, and what to do.
    pub fn absence(&self, now: &str) -> (String, String) {
        let (cache, then) = (printable(&self.cache), printable(&self.disk.filesystem));
        let held = match self.unwritten {
            Some(unwritten) if unwritten.is_empty() => String::new(),
            Some(unwritten) => format!(", with {unwritten} unwritten"),
            None => ", and may hold unwritten data".into(),
        };
        (
            format!(
                "the write-back cache {cache} is missing: it was on {then}{held}, but that folder \
                 is now on {}",
                printable(now)
            ),
            format!("mount the cache's disk; if it is gone for good, run 'fcache forget {cache}'"),
        )
    }

    /// Durable when it returns, since a power cut is when a disk is most likely to stay away.
    pub fn save(&self) -> Result<()> {
        if find(self.cache()).as_ref() == Some(self) {
            return Ok(());
        }
        let (folder, path) = (places::state_folder()?, file_of(self.cache())?);
        let draft = path.with_extension(std::process::id().to_string());
        let write = || {
            let standing = places::nearest_existing(&folder);
            DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
            let mut file = File::create(&draft)?;
            file.write_all(&serde_json::to_vec(self)?)?;
            file.sync_all()?;
            fs::rename(&draft, &path)?;
            let mut changed = folder.ancestors().take_while(|above| above.starts_with(standing));
            changed.try_for_each(|folder| File::open(folder)?.sync_all())
        };
        write()
            .inspect_err(|_| drop(fs::remove_file(&draft)))
            .with_context(|| format!("cannot write to {}", printable(&folder)))
    }
}

fn file_of(cache: &Path) -> Result<PathBuf> {
    Ok(places::state_folder()?.join(places::name_for(cache)).with_extension("json"))
}

fn read(file: &Path) -> Option<Record> {
    serde_json::from_slice(&fs::read(file).ok()?).ok()
}

/// The record of the cache in this folder, whose path is free of symlinks.
pub fn find(cache: &Path) -> Option<Record> {
    read(&file_of(cache).ok()?)
}

pub fn remove(cache: &Path) -> Result<()> {
    let file = file_of(cache)?;
    match fs::remove_file(&file) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.with_context(|| format!("cannot remove {}", printable(&file))),
    }
}

/// All of this user's records, with no look at their caches.
pub fn all() -> impl Iterator<Item = Record> {
    let entries = places::state_folder().ok().and_then(|folder| fs::read_dir(folder).ok());
    let files = entries.into_iter().flatten().flatten().map(|entry| entry.path());
    files
        .filter(|file| file.extension().is_some_and(|end| end == "json"))
        .filter_map(|file| read(&file))
}

/// Removes the records that a cache has left where its disk was mounted before.
pub fn remove_earlier(cache: &Path) -> Result<()> {
    all().filter(|old| old.has_moved_to(cache)).try_for_each(|old| remove(old.cache()))
}

/// The records that `is_wanted` picks. Those of retired caches are removed instead.
pub fn list(is_wanted: impl Fn(&Record) -> bool) -> Vec<(Record, Whereabouts)> {
    let mut records = Vec::new();
    for record in all().filter(is_wanted) {
        match record.whereabouts() {
            // One that stays is passed over again the next time.
            Whereabouts::Retired => drop(remove(record.cache())),
            whereabouts => records.push((record, whereabouts)),
        }
    }
    records.sort_by(|(one, _), (other, _)| one.cache.cmp(&other.cache));
    records
}

/// Refuses a folder whose write-back cache is on a filesystem that is not there now. A symlink on
/// that filesystem may have led from the folder to where the cache of `origin` is on record.
pub fn ensure_not_hidden(cache: &Path, origin: &Path) -> Result<()> {
    let is_empty = read_label(cache).is_ok_and(|label| label.is_none());
    let is_beside = |record: &Record| {
        is_empty
            && origin == record.origin
            && cache.starts_with(&record.disk.mountpoint)
            && record.disk.mountpoint != "/"
    };
    for (record, whereabouts) in list(|record| record.cache() == cache || is_beside(record)) {
        if let Whereabouts::Hidden(now) = whereabouts {
            let (problem, cure) = record.absence(&now);
            bail!("{problem}. To go on, {cure}");
        }
    }
    Ok(())
}

/// Brings a record up to date with what was found in its cache, which is not mounted.
pub fn correct(cache: &Path, unwritten: Unwritten) {
    let record = cache.canonicalize().ok().and_then(|cache| find(&cache));
    if let Some(record) = record.filter(|record| record.whereabouts() == Whereabouts::InPlace) {
        // The old record errs on the side of caution.
        let _ = Record { unwritten: Some(unwritten), ..record }.save();
    }
}
