//! Finding out who keeps a cache or a mount busy, for messages. Other users' processes may be hidden.

use std::fs;
use std::path::{Path, PathBuf};

use fcache_cache::{OpenError, printable};
use fcache_mount_helper::MountTable;
use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

/// Adds to the refusal of a cache that is in use which process has its lock.
pub fn explain(refusal: OpenError, cache: &Path) -> anyhow::Error {
    let is_lock = |pid: u32, link: &Path| {
        let info = link.file_name().map(|fd| Path::new(&format!("/proc/{pid}/fdinfo")).join(fd));
        fs::read_link(link)
            .is_ok_and(|file| cache.canonicalize().is_ok_and(|cache| file.starts_with(cache)))
            && info
                .and_then(|info| fs::read_to_string(info).ok())
                .is_some_and(|info| info.contains("lock:"))
    };
    let find = || processes().find(|pid| descriptors(*pid).any(|link| is_lock(*pid, &link)));
    match refusal.is_in_use().then(find).flatten() {
        Some(pid) => anyhow::anyhow!("{refusal}; {} holds it", named(pid)),
        None => refusal.into(),
    }
}

/// What keeps alive the filesystem with this `device` number, and how to end that. `None` if it is
/// mounted here, or nothing can be seen.
pub fn of_hidden_mount(device: &str) -> Option<String> {
    let point_in = |table: MountTable| {
        table.iter().find(|mount| mount.device == device).map(|mount| mount.mountpoint.clone())
    };
    if point_in(MountTable::read().ok()?).is_some() {
        return None;
    }
    let in_namespace =
        processes().find_map(|pid| Some((pid, point_in(MountTable::of_process(pid).ok()?)?)));
    if let Some((pid, point)) = in_namespace {
        return Some(format!(
            "it is still mounted in the mount namespace of {}; end that, or run 'nsenter -m -t {pid} umount {}'",
            named(pid),
            printable(point),
        ));
    }
    let is_on_it = |link: PathBuf| {
        let found = statx(CWD, link, AtFlags::STATX_DONT_SYNC, StatxFlags::empty());
        found
            .is_ok_and(|found| format!("{}:{}", found.stx_dev_major, found.stx_dev_minor) == device)
    };
    let links = |pid| {
        ["cwd", "exe"]
            .map(|link| format!("/proc/{pid}/{link}").into())
            .into_iter()
            .chain(descriptors(pid))
    };
    let user = processes().find(|pid| links(*pid).any(is_on_it))?;
    Some(format!("it is detached, but {} still has a file or a folder open in it", named(user)))
}

fn processes() -> impl Iterator<Item = u32> {
    fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
}

fn descriptors(pid: u32) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(format!("/proc/{pid}/fd"))
        .into_iter()
        .flatten()
        .filter_map(|entry| Some(entry.ok()?.path()))
}

fn named(pid: u32) -> String {
    let name = fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
    format!("process {pid} ({})", printable(String::from_utf8_lossy(&name).trim_end()))
}
