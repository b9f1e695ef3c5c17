//! The index's folder, and the two beside it by which a compaction replaces it.

use super::guarded::files;
use crate::error::IoResult;
use std::fs;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use tempfile::TempDir;

pub fn remove(path: &Path) -> io::Result<()> {
    match fs::symlink_metadata(path).if_present()? {
        Some(stat) if stat.is_dir() => fs::remove_dir_all(path),
        Some(_) => fs::remove_file(path),
        None => Ok(()),
    }
}

pub fn next(folder: &Path) -> PathBuf {
    folder.with_extension("next")
}

pub fn old(folder: &Path) -> PathBuf {
    folder.with_extension("old")
}

/// Puts the next folder in its place. The old one is still to be removed.
pub fn swap(folder: &Path) -> io::Result<()> {
    fs::rename(folder, old(folder))?;
    fs::rename(next(folder), folder)
}

/// Whether a crash came between those renames. The next folder is then whole.
fn is_half_swapped(folder: &Path) -> bool {
    !folder.exists() && old(folder).exists() && next(folder).exists()
}

/// Finishes a swap that has begun, and removes whatever else a compaction has left.
pub fn tidy(folder: &Path) -> io::Result<()> {
    if is_half_swapped(folder) {
        fs::rename(next(folder), folder)?;
    }
    remove(&next(folder))?;
    remove(&old(folder))
}

/// A private copy of the folder as [`tidy`] would leave it.
pub fn copy(folder: &Path) -> io::Result<TempDir> {
    let private = fs::Permissions::from_mode(0o700);
    let copy = tempfile::Builder::new().permissions(private).tempdir()?;
    let folder = if is_half_swapped(folder) { next(folder) } else { folder.to_owned() };
    // Whatever else has taken the folder's name counts as a folder with no rows.
    if folder.is_dir() {
        for path in files(&folder)? {
            let name = path.strip_prefix(&folder).map_err(io::Error::other)?;
            let target = copy.path().join(name);
            fs::create_dir_all(target.parent().unwrap_or(copy.path()))?;
            io::copy(&mut fs::File::open(&path)?, &mut fs::File::create(target)?)?;
        }
    }
    Ok(copy)
}
