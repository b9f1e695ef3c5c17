//! Where daemons listen: `fcache/MOUNT/CACHE/NONCE` in the abstract socket
//! namespace, which leaves nothing behind after a crash and needs no writable
//! folder. MOUNT is the mount's device number and CACHE the cache folder's
//! inode, so a daemon is found from either. Anyone may bind an abstract name;
//! the nonce keeps them from taking ours first.

use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io};

const PREFIX: &str = "fcache/";

/// A fresh name for the daemon of this mount and cache.
pub fn new_name(device: &str, cache: &Path) -> io::Result<String> {
    let nonce = RandomState::new().hash_one(device);
    Ok(format!("{PREFIX}{device}/{}/{nonce:016x}", cache_key(cache)?))
}

/// The names that claim the mount with this device number.
pub fn names_for_mount(device: &str) -> io::Result<Vec<String>> {
    names_with(1, device)
}

/// The names that claim this cache folder.
pub fn names_for_cache(cache: &Path) -> io::Result<Vec<String>> {
    names_with(2, &cache_key(cache)?)
}

pub fn device_of(name: &str) -> &str {
    name.split('/').nth(1).unwrap_or_default()
}

fn cache_key(cache: &Path) -> io::Result<String> {
    fs::metadata(cache).map(|folder| format!("{:x}-{:x}", folder.dev(), folder.ino()))
}

fn names_with(position: usize, part: &str) -> io::Result<Vec<String>> {
    // The kernel renders the table piecemeal and skips a line if another socket
    // closes meanwhile, so an empty answer is asked for again.
    for _ in 0..3 {
        let table = fs::read("/proc/net/unix")?;
        let mut names: Vec<String> = String::from_utf8_lossy(&table)
            .lines()
            .filter_map(|line| line.rsplit_once(" @").map(|(_, name)| name))
            .filter(|name| name.starts_with(PREFIX) && name.split('/').nth(position) == Some(part))
            .map(String::from)
            .collect();
        // Accepted connections are listed under their listener's name.
        names.sort();
        names.dedup();
        if !names.is_empty() {
            return Ok(names);
        }
    }
    Ok(Vec::new())
}
