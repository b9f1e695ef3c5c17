//! From a path that a user typed to the fcache mount that it lies in. A path
//! that names a mount point is found without a call into that mount, which may
//! be dead or waiting for its origin.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result};
use fcache_cache::printable;
use fcache_mount_helper::{Mount, MountTable};
use rustix::io::Errno;

/// As many as the kernel follows.
const MOST_SYMLINKS: u32 = 40;

/// Whether `mount` is one of ours.
pub fn is_fcache(mount: &Mount) -> bool {
    mount.filesystem_type == "fuse.fcache"
}

/// A file or directory in an fcache mount.
pub struct Place {
    pub mount: Mount,
    /// From the root of the filesystem, which a bind mount may not show.
    path: PathBuf,
}

impl Place {
    /// Finds `path`, following symlinks.
    pub fn find(path: &Path) -> Result<Place> {
        Place::find_in(&MountTable::read()?, path)
    }

    /// The same, in a table that has been read already.
    pub fn find_in(table: &MountTable, path: &Path) -> Result<Place> {
        let resolved = Place::resolve(table, path).with_context(|| printable(path))?;
        Place::at(table, &resolved, path)
    }

    /// Finds a name that need not exist. A symlink in a mount stands for itself, unless a slash
    /// follows it.
    pub fn find_name(path: &Path) -> Result<Place> {
        let table = MountTable::read()?;
        let resolve = |part: &Path| resolve(&table, part, Missing::Allowed);
        let ends_in = |name| path.as_os_str().as_bytes().ends_with(OsStrExt::as_bytes(name));
        let absolute = std::path::absolute(path).with_context(|| printable(path))?;
        let in_mount = absolute.parent().zip(path.file_name()).and_then(|(parent, name)| {
            let parent = resolve(parent).ok().filter(|_| ends_in(name))?;
            table.containing(&parent).is_some_and(is_fcache).then(|| parent.join(name))
        });
        let resolved = in_mount.map_or_else(|| resolve(path), Ok);
        Place::at(&table, &resolved.with_context(|| printable(path))?, path)
    }

    fn at(table: &MountTable, resolved: &Path, typed: &Path) -> Result<Place> {
        let mount = table.containing(resolved).filter(|mount| is_fcache(mount));
        let mount =
            mount.with_context(|| format!("{} is not in an fcache mount", printable(typed)))?;
        let below = resolved.strip_prefix(&mount.mountpoint)?;
        let path = mount.root.strip_prefix("/")?.components().chain(below.components()).collect();
        Ok(Place { mount: mount.clone(), path })
    }

    /// The absolute path without symlinks, as far as fcache mounts can tell.
    pub fn resolve(table: &MountTable, path: &Path) -> io::Result<PathBuf> {
        resolve(table, path, Missing::Refused)
    }

    /// The path as the daemon knows it.
    pub fn path(&self) -> OsString {
        self.path.clone().into()
    }

    /// Where a path that the daemon names appears to the user.
    pub fn visible(mount: &Mount, path: impl AsRef<Path>) -> PathBuf {
        let path = Path::new("/").join(path);
        let below = path.strip_prefix(&mount.root).unwrap_or(&path);
        mount.mountpoint.components().chain(below.components()).collect()
    }
}

/// What becomes of a name that an fcache mount does not have.
#[derive(Clone, Copy, PartialEq)]
enum Missing {
    Refused,
    Allowed,
}

fn resolve(table: &MountTable, path: &Path, missing: Missing) -> io::Result<PathBuf> {
    let mut resolved = PathBuf::new();
    let mut symlinks_left = MOST_SYMLINKS;
    walk(table, &mut resolved, &std::path::absolute(path)?, missing, &mut symlinks_left)?;
    Ok(resolved)
}

fn walk(
    table: &MountTable,
    resolved: &mut PathBuf,
    path: &Path,
    missing: Missing,
    symlinks_left: &mut u32,
) -> io::Result<()> {
    for component in path.components() {
        match component {
            Component::CurDir => continue,
            Component::ParentDir => {
                resolved.pop();
                continue;
            }
            _ => resolved.push(component),
        }
        if table.at(resolved).is_some() {
            continue;
        }
        match resolved.read_link() {
            Ok(target) => {
                *symlinks_left = symlinks_left.checked_sub(1).ok_or(Errno::LOOP)?;
                resolved.pop();
                walk(table, resolved, &target, missing, symlinks_left)?;
            }
            Err(error) if error.kind() == ErrorKind::InvalidInput => {}
            Err(error)
                if missing == Missing::Refused
                    && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                return Err(error);
            }
            // A mount that is dead, offline or closed to root still has a name.
            Err(_) if table.containing(resolved).is_some_and(is_fcache) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn symlinks_and_dots_resolve_as_in_the_kernel() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        std::fs::create_dir_all(root.join("a/b")).unwrap();
        symlink("a/b", root.join("link")).unwrap();
        symlink("loop", root.join("loop")).unwrap();
        let table = MountTable::read().unwrap();
        let resolve = |path: &str| Place::resolve(&table, &root.join(path));

        assert_eq!(resolve("./link/../b/").unwrap(), root.join("a/b"));
        assert_eq!(resolve("link/absent").unwrap_err().kind(), ErrorKind::NotFound);
        assert!(resolve("loop").is_err());
    }
}
