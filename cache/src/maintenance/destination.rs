//! The folder that `rescue` fills. Nothing in it is replaced, and no symlink in it is followed.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::types::{OpenError, Opened, marked_name};

const LONGEST_NAME: usize = 255;

pub struct Destination<'a> {
    root: &'a Path,
    /// For each folder of the mount, the one that stands for it.
    folders: BTreeMap<PathBuf, PathBuf>,
}

impl<'a> Destination<'a> {
    pub fn new(root: &'a Path) -> Self {
        Self { root, folders: BTreeMap::new() }
    }

    /// Finds or makes a folder, under another name if a file or a symlink has this one.
    pub fn folder(&mut self, wanted: &Path) -> Opened<PathBuf> {
        if let Some(known) = self.folders.get(wanted) {
            return Ok(known.clone());
        }
        let path = match wanted.parent().zip(wanted.file_name()) {
            Some((parent, name)) => {
                let is_usable =
                    |path: &Path| !path.symlink_metadata().is_ok_and(|found| !found.is_dir());
                first_name(&self.folder(parent)?, name, "", None, is_usable)
            }
            None => self.root.into(),
        };
        // The files may be anyone's, so new folders are closed to others.
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&path)
            .map_err(OpenError::io(&path))?;
        self.folders.insert(wanted.into(), path.clone());
        Ok(path)
    }

    /// Whether its own mode keeps all other users out. It must have been made.
    pub fn is_private(&self) -> bool {
        let is_own = |uid| uid == rustix::process::geteuid().as_raw();
        self.root.metadata().is_ok_and(|found| found.mode() & 0o011 == 0 && is_own(found.uid()))
    }

    /// A path that nothing has, for the file `wanted` with `suffix`. If its own name is taken,
    /// the first `mark` to try comes before the suffix.
    pub fn vacancy(
        &mut self,
        wanted: &Path,
        suffix: &str,
        mark: Option<String>,
    ) -> Opened<PathBuf> {
        let folder = self.folder(wanted.parent().unwrap_or(Path::new("")))?;
        let name = wanted.file_name().unwrap_or_default();
        Ok(first_name(&folder, name, suffix, mark, |path| path.symlink_metadata().is_err()))
    }

    /// Makes the new names durable, since the cache may be deleted next.
    pub fn sync(&self) -> Opened<()> {
        let above = self.root.join("..");
        for path in self.folders.values().chain(self.folders.values().next().map(|_| &above)) {
            match File::open(path).and_then(|folder| folder.sync_all()) {
                // Some filesystems sync no folders, and a user may not read the one above.
                Err(cause)
                    if matches!(
                        cause.kind(),
                        ErrorKind::InvalidInput | ErrorKind::PermissionDenied
                    ) => {}
                synced => synced.map_err(OpenError::io(path))?,
            }
        }
        Ok(())
    }
}

fn first_name(
    folder: &Path,
    name: &OsStr,
    suffix: &str,
    mark: Option<String>,
    is_usable: impl Fn(&Path) -> bool,
) -> PathBuf {
    let numbered = (2u64..).map(|number| format!(".rescued-{number}"));
    let marks = [String::new()].into_iter().chain(mark).chain(numbered);
    let mut paths =
        marks.map(|mark| folder.join(marked_name(name, &(mark + suffix), LONGEST_NAME)));
    paths.find(|path| is_usable(path)).unwrap_or_default()
}
