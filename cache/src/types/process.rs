//! The credentials of a process. FUSE passes only its user and group.

use std::cell::Cell;
use std::ops::Range;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use rustix::thread::CapabilitySet;

use super::accounts::groups_of;
use super::credentials::{Credentials, FILE_CAPABILITIES, IdMaps};

/// A process that enters a user namespace keeps, for this long, the rights that it had outside.
const NAMESPACE_CHECK_HOLDS: Duration = Duration::from_secs(1);

thread_local! {
    /// The process that this thread last found in the daemon's user namespace, and when.
    static LAST_CHECKED: Cell<Option<(u32, Instant)>> = const { Cell::new(None) };
}

/// The credentials with which a process makes a request under these ids. If it has gone, or the
/// kernel acts for it under ids that are not its own, the ids are all that is known.
pub fn credentials_of(uid: u32, gid: u32, pid: u32) -> Credentials {
    let found = (pid != 0 && (uid != 0 || !is_like_daemon(pid))).then(|| read(uid, gid, pid));
    found.flatten().unwrap_or_else(|| Credentials::of_ids(uid, gid, Vec::new()))
}

/// Whether it is a thread of the kernel's NFS server.
pub fn is_nfs_server(pid: u32) -> bool {
    text(pid, "status").is_some_and(|status| shows_nfs_server(&status))
}

/// A program can take that name, but it has memory.
fn shows_nfs_server(status: &str) -> bool {
    status.starts_with("Name:\tnfsd\n") && !status.contains("\nVmSize:")
}

/// Spares root, the usual caller, the reading of files in `/proc` for each request.
fn is_like_daemon(pid: u32) -> bool {
    let sets = rustix::thread::capabilities(rustix::process::Pid::from_raw(pid.cast_signed()));
    if !sets.is_ok_and(|sets| sets.effective.contains(Credentials::daemon().capabilities())) {
        return false;
    }
    let is_known = |(last, at): (u32, Instant)| last == pid && at.elapsed() < NAMESPACE_CHECK_HOLDS;
    if !LAST_CHECKED.get().is_some_and(is_known) {
        if namespace_of(pid) != Some(None) {
            return false;
        }
        LAST_CHECKED.set(Some((pid, Instant::now())));
    }
    true
}

fn read(uid: u32, gid: u32, pid: u32) -> Option<Credentials> {
    let status = text(pid, "status")?;
    let field = |name: &str| status.lines().find_map(|line| line.strip_prefix(name));
    let ids = |name| Some(field(name)?.split_whitespace().filter_map(|id| id.parse::<u32>().ok()));
    // The fourth id is the one that filesystems see.
    if (ids("Uid:")?.nth(3)?, ids("Gid:")?.nth(3)?) != (uid, gid) {
        // The NFS server acts for a client, whose groups it does not show.
        return shows_nfs_server(&status).then(|| Credentials::of_ids(uid, gid, groups_of(uid)));
    }
    let effective = u64::from_str_radix(field("CapEff:")?.trim(), 16).ok()?;
    let capabilities = CapabilitySet::from_bits_retain(effective) & FILE_CAPABILITIES;
    let namespace = if capabilities.is_empty() { None } else { namespace_of(pid)? };
    Some(Credentials::new(uid, gid, ids("Groups:")?.collect(), capabilities, namespace))
}

/// The ids that the process's user namespace maps, if that is not the daemon's. Comparing the
/// namespaces themselves would wait for an `execve` that is waiting for the mount.
fn namespace_of(pid: u32) -> Option<Option<IdMaps>> {
    static OWN: LazyLock<Option<String>> = LazyLock::new(|| text("self", "uid_map"));
    // A kernel without user namespaces has no such file.
    let Some(own) = &*OWN else { return Some(None) };
    let uids = text(pid, "uid_map")?;
    if uids == *own {
        return Some(None);
    }
    Some(Some(IdMaps { uids: mapped(&uids), gids: mapped(&text(pid, "gid_map")?) }))
}

fn mapped(map: &str) -> Vec<Range<u64>> {
    let range = |line: &str| {
        let mut numbers = line.split_whitespace().skip(1).map(|number| number.parse::<u64>().ok());
        let (first, count) = (numbers.next()??, numbers.next()??);
        Some(first..first + count)
    };
    map.lines().filter_map(range).collect()
}

fn text(process: impl std::fmt::Display, file: &str) -> Option<String> {
    let bytes = std::fs::read(format!("/proc/{process}/{file}")).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}
