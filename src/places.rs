//! Where fcache keeps its own files, and paths that may not exist yet.

use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result};
use rustix::process::geteuid;

/// The cache of an origin for which none is named.
pub fn default_cache(origin: &Path) -> Result<PathBuf> {
    let caches = match geteuid().is_root() {
        true => "/var/cache".into(),
        false => of_user("XDG_CACHE_HOME", ".cache")
            .context("this user has no home for a cache; name a folder with cache=DIR")?,
    };
    Ok(caches.join("fcache").join(name_for(origin)))
}

/// The folder for what this user's fcache must remember across a reboot.
pub fn state_folder() -> Result<PathBuf> {
    if let Some(folder) = named_by("FCACHE_STATE_DIR") {
        return Ok(folder);
    }
    if geteuid().is_root() {
        return Ok("/var/lib/fcache".into());
    }
    let state = of_user("XDG_STATE_HOME", ".local/state").context("this user has no home")?;
    // Machines may share a home, and have different disks at one path.
    let machine = fs::read_to_string("/etc/machine-id").unwrap_or_default();
    Ok(state.join("fcache").join(machine.trim()))
}

fn of_user(variable: &str, in_home: &str) -> Option<PathBuf> {
    named_by(variable).or_else(|| Some(env::home_dir()?.join(in_home)))
}

fn named_by(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute())
}

/// A path's last name, for people, and a hash of all of it. The hash is
/// FNV-1a, since it must never change between versions.
pub fn name_for(path: &Path) -> String {
    let bytes = path.as_os_str().as_bytes().iter();
    let hash = bytes.fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
        (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3)
    });
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let name: String = name.chars().filter(char::is_ascii_alphanumeric).take(32).collect();
    format!("{name}_{hash:016x}")
}

/// The folder itself, or the one that it would be made in.
pub fn nearest_existing(folder: &Path) -> &Path {
    folder.ancestors().find(|above| above.is_dir()).unwrap_or(folder)
}

/// Like `canonicalize`, for a path whose last components may not exist yet.
pub fn resolve_absent(path: &Path) -> io::Result<PathBuf> {
    let mut resolved = PathBuf::new();
    for component in std::path::absolute(path)?.components() {
        if component == Component::ParentDir {
            resolved.pop();
            continue;
        }
        resolved.push(component);
        match resolved.canonicalize() {
            Ok(real) => resolved = real,
            // A dangling link may lead onto a disk that is not mounted.
            Err(error) if error.kind() == ErrorKind::NotFound && !resolved.is_symlink() => {}
            Err(error) => return Err(error),
        }
    }
    Ok(resolved)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn origins_of_one_name_get_their_own_default_folders() {
        assert_ne!(name_for(Path::new("/a/data")), name_for(Path::new("/b/data")));
        assert_eq!(name_for(Path::new("a")), "a_af63dc4c8601ec8c");
    }
}
