//! The folder that `--save` fills.
//!
//! Other users chose the names, and may be able to write to the folder. So each step is relative to
//! an open folder, follows no symlink and replaces nothing. A file's name ends in `.partial` until
//! it is whole, so that an interrupted copy cannot pass for the real thing.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::{io, thread};

use anyhow::{Context, Result};
use fcache_cache::printable;
use rustix::fs::{
    AtFlags, CWD, Mode, OFlags, RenameFlags, Timespec, Timestamps, UTIME_OMIT, futimens, mkdirat,
    openat, renameat, renameat_with, statat, unlinkat,
};
use rustix::io::Errno;

const FOLDER: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);
const LONGEST_NAME: usize = 255;
const PARTIAL: &str = ".partial";
/// Syncs that run together share the disk's commits. Each holds a descriptor until then.
const SYNC_BATCH: usize = 64;
const SYNCS_PER_THREAD: usize = 8;

#[derive(Clone)]
struct Folder {
    file: Arc<File>,
    path: PathBuf,
}

pub struct Destination {
    root: Folder,
    /// The last folder that was asked for, and the one that stands for it.
    recent: Option<(PathBuf, Folder)>,
    /// Spares each version of a path from trying the names of all before it.
    versions: HashMap<PathBuf, u64>,
    unsynced: Vec<(PathBuf, Arc<File>)>,
}

/// A file that is being written. Dropping it unfinished removes it.
pub struct Draft {
    file: Arc<File>,
    folder: Folder,
    wanted: OsString,
    version: u64,
    is_kept: bool,
}

impl Destination {
    /// Makes `path` if it is missing. It is the user's own choice, so it may be a symlink.
    pub fn open(path: &Path) -> io::Result<Self> {
        let mut unsynced = Vec::new();
        let root = Folder { file: open_or_make(path, &mut unsynced)?, path: path.into() };
        Ok(Self { root, recent: None, versions: HashMap::new(), unsynced })
    }

    /// Starts the file for `path`, which is from the mount's root.
    pub fn begin(&mut self, path: &Path) -> io::Result<Draft> {
        let (parent, wanted) = path.parent().zip(path.file_name()).ok_or(Errno::INVAL)?;
        let folder = self.folder(parent)?;
        let version = self.versions.entry(path.into()).or_default();
        loop {
            *version += 1;
            match statat(&folder.file, name(wanted, *version, ""), AtFlags::SYMLINK_NOFOLLOW) {
                Ok(_) => continue,
                Err(Errno::NOENT) => {}
                Err(error) => return Err(error.into()),
            }
            match create(&folder, &name(wanted, *version, PARTIAL)) {
                Err(Errno::EXIST) => {}
                file => {
                    let (file, wanted) = (Arc::new(file?), wanted.into());
                    return Ok(Draft { file, folder, wanted, version: *version, is_kept: false });
                }
            }
        }
    }

    /// Gives the file its size and its final name, which is returned. It is not synced yet.
    pub fn finish(
        &mut self,
        mut draft: Draft,
        size: u64,
        (seconds, nanoseconds): (i64, u32),
        is_whole: bool,
    ) -> io::Result<PathBuf> {
        draft.file.set_len(size)?;
        let times = Timestamps {
            last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
            last_modification: Timespec { tv_sec: seconds, tv_nsec: nanoseconds.into() },
        };
        // The bytes are what matters.
        let _ = futimens(&draft.file, &times);
        let name = if is_whole { draft.drop_suffix()? } else { draft.name() };
        draft.is_kept = true;
        let path = draft.folder.path.join(name);
        self.unsynced.push((path.clone(), draft.file.clone()));
        self.note_change(&draft.folder);
        Ok(path)
    }

    pub fn sync_if_due(&mut self) -> Result<()> {
        if self.unsynced.len() < SYNC_BATCH { Ok(()) } else { self.sync() }
    }

    /// Makes the finished files durable, with their names.
    pub fn sync(&mut self) -> Result<()> {
        let sync_each = |files: &[(PathBuf, Arc<File>)]| {
            files.iter().try_for_each(|(path, file)| {
                file.sync_all().with_context(|| format!("cannot sync {}", printable(path)))
            })
        };
        let unsynced = std::mem::take(&mut self.unsynced);
        thread::scope(|scope| {
            let mut workers = Vec::new();
            for files in unsynced.chunks(SYNCS_PER_THREAD) {
                workers.push(thread::Builder::new().spawn_scoped(scope, move || sync_each(files))?);
            }
            workers.into_iter().try_for_each(|it| it.join().ok().context("internal error")?)
        })
    }

    fn folder(&mut self, path: &Path) -> io::Result<Folder> {
        if let Some((_, folder)) = self.recent.as_ref().filter(|(recent, _)| recent == path) {
            return Ok(folder.clone());
        }
        let mut folder = self.root.clone();
        for component in path.components() {
            let Component::Normal(wanted) = component else { return Err(Errno::INVAL.into()) };
            folder = self.enter(&folder, wanted)?;
            // A deep tree must not use up the descriptors.
            self.sync_if_due().map_err(io::Error::other)?;
        }
        self.recent = Some((path.into(), folder.clone()));
        Ok(folder)
    }

    /// Opens or makes a folder, under another name if a file or a symlink has this one.
    fn enter(&mut self, parent: &Folder, wanted: &OsStr) -> io::Result<Folder> {
        let mut version = 0;
        loop {
            version += 1;
            let name = name(wanted, version, "");
            match mkdirat(&parent.file, &name, Mode::RWXU) {
                Ok(()) => self.note_change(parent),
                Err(Errno::EXIST) => {}
                Err(error) => return Err(error.into()),
            }
            match openat(&parent.file, &name, FOLDER | OFlags::NOFOLLOW, Mode::empty()) {
                Err(Errno::NOTDIR | Errno::LOOP) => {}
                file => {
                    return Ok(Folder {
                        file: Arc::new(file?.into()),
                        path: parent.path.join(name),
                    });
                }
            }
        }
    }

    fn note_change(&mut self, folder: &Folder) {
        if self.unsynced.iter().all(|(_, file)| !Arc::ptr_eq(file, &folder.file)) {
            self.unsynced.push((folder.path.clone(), folder.file.clone()));
        }
    }
}

impl Draft {
    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        // Holes in the part that came from the origin arrive as zeros.
        match bytes.iter().all(|byte| *byte == 0) {
            true => Ok(()),
            false => self.file.write_all_at(bytes, offset),
        }
    }

    fn name(&self) -> OsString {
        name(&self.wanted, self.version, PARTIAL)
    }

    fn drop_suffix(&self) -> io::Result<OsString> {
        let (folder, from, mut version) = (&self.folder.file, self.name(), self.version);
        loop {
            let to = name(&self.wanted, version, "");
            let renamed = match renameat_with(folder, &from, folder, &to, RenameFlags::NOREPLACE) {
                // NFS lacks the flag. There, the name is taken first with an empty file.
                Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) => create(&self.folder, &to)
                    .map(drop)
                    .and_then(|()| renameat(folder, &from, folder, &to)),
                renamed => renamed,
            };
            match renamed {
                Err(Errno::EXIST) => version += 1,
                renamed => return Ok(renamed.map(|()| to)?),
            }
        }
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.is_kept {
            // If this fails too, the name still says that the file is partial.
            let _ = unlinkat(&self.folder.file, self.name(), AtFlags::empty());
        }
    }
}

/// Adds the parent of each folder that it makes to `unsynced`.
fn open_or_make(path: &Path, unsynced: &mut Vec<(PathBuf, Arc<File>)>) -> io::Result<Arc<File>> {
    let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
    let open = || openat(CWD, path, FOLDER, Mode::empty()).map(|file| Arc::new(File::from(file)));
    match (open(), path.parent()) {
        (Err(Errno::NOENT), Some(parent)) if path != Path::new(".") => {
            let file = open_or_make(parent, unsynced)?;
            unsynced.push((parent.into(), file));
            match mkdirat(CWD, path, Mode::RWXU) {
                Ok(()) | Err(Errno::EXIST) => Ok(open()?),
                Err(error) => Err(error.into()),
            }
        }
        (opened, _) => Ok(opened?),
    }
}

fn create(folder: &Folder, name: &OsStr) -> rustix::io::Result<File> {
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    openat(&folder.file, name, flags, Mode::RUSR | Mode::WUSR).map(File::from)
}

/// `wanted`, marked from its second version on, and cut so that the marks fit.
fn name(wanted: &OsStr, version: u64, suffix: &str) -> OsString {
    let marks = if version > 1 { format!(".saved-{version}{suffix}") } else { suffix.into() };
    let room = LONGEST_NAME - marks.len();
    let length = match wanted.to_str() {
        // Some filesystems refuse half a character.
        Some(text) => (0..=room).rfind(|at| text.is_char_boundary(*at)).unwrap_or_default(),
        None => wanted.len().min(room),
    };
    OsString::from_vec([&wanted.as_bytes()[..length], marks.as_bytes()].concat())
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    fn save(into: &Path, path: &str, is_whole: bool) -> PathBuf {
        let mut destination = Destination::open(into).unwrap();
        let draft = destination.begin(path.as_ref()).unwrap();
        draft.write(0, b"data").unwrap();
        let saved = destination.finish(draft, 4, (0, 0), is_whole).unwrap();
        destination.sync().unwrap();
        assert_eq!(fs::read(&saved).unwrap(), b"data");
        saved.strip_prefix(into).unwrap().into()
    }

    #[test]
    fn nothing_is_followed_or_replaced() {
        let (into, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let into = into.path();
        symlink(outside.path(), into.join("d")).unwrap();
        symlink(outside.path().join("f"), into.join("f")).unwrap();
        assert_eq!(save(into, "d/f", true), Path::new("d.saved-2/f"));
        assert_eq!(save(into, "d/f", false), Path::new("d.saved-2/f.saved-2.partial"));
        assert_eq!(save(into, "d/f", true), Path::new("d.saved-2/f.saved-3"));
        assert_eq!(save(into, "f", true), Path::new("f.saved-2"));
        assert!(Destination::open(into).unwrap().begin("../f".as_ref()).is_err());
        assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 0);
    }

    #[test]
    fn the_longest_name_is_kept_and_then_cut_to_fit_its_mark() {
        let (into, long) = (tempfile::tempdir().unwrap(), "€".repeat(85));
        let into = into.path().join("new/deeper");
        assert_eq!(save(&into, &long, true), Path::new(&long));
        assert!(save(&into, &long, true).to_str().unwrap().ends_with("€.saved-2"));
    }

    #[test]
    fn an_unfinished_file_is_removed() {
        let into = tempfile::tempdir().unwrap();
        drop(Destination::open(into.path()).unwrap().begin("f".as_ref()).unwrap());
        assert_eq!(fs::read_dir(into.path()).unwrap().count(), 0);
    }
}
