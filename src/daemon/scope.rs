//! Under systemd, moving a daemon out of the login that started it, into a unit of its own.
//!
//! That unit stops after the programs that use the mount, and before the network and the
//! filesystems that it needs. Its signal has the daemon drain. A mount that systemd itself makes
//! has such a unit already.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use fcache_cache::printable;
use fcache_mount_helper::MountTable;
use rustix::process::geteuid;

use super::terms::Terms;

/// Only root's daemon can move, and only with the unified hierarchy of control groups.
pub fn leave_login(terms: &Terms) -> Result<()> {
    let own = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let is_in_login =
        own.strip_prefix("0::").is_some_and(|group| group.trim_end().ends_with(".scope"));
    let has_systemd = Path::new("/run/systemd/system").is_dir()
        && fs::read("/proc/1/comm").is_ok_and(|name| name == b"systemd\n");
    if !(is_in_login && has_systemd && geteuid().is_root()) {
        return Ok(());
    }
    let table = MountTable::read()?;
    let paths = [Some(&terms.origin), terms.options.cache.as_ref(), terms.options.meta.as_ref()];
    // An origin that is not mounted yet may be later.
    let needed = paths.into_iter().flatten().flat_map(|path| path.ancestors()).filter(|path| {
        !(terms.is_in_place() && *path == terms.mountpoint)
            && (terms.service.start_offline || table.at(path).is_some())
    });
    let after: String = needed.map(|path| format!(" {}.mount", escape(path))).collect();

    // The command makes the unit, says where that is, and holds it until this process has joined.
    let mut holder = Command::new("systemd-run")
        .args(["--scope", "--quiet", "--collect", "--slice=system.slice"])
        .arg(format!("--unit=fcache-{}", std::process::id()))
        .arg(format!("--description=fcache at {}", printable(&terms.mountpoint).replace('%', "%%")))
        .arg(format!("--property=After=network.target network-online.target{after}"))
        .args(["--property=Before=remote-fs.target", "--property=KillSignal=SIGUSR1"])
        .args(["cat", "/proc/self/cgroup", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .context("cannot run systemd-run")?;
    let line = holder.stdout.take().and_then(|output| BufReader::new(output).lines().next()?.ok());
    let group =
        line.as_ref().and_then(|line| line.strip_prefix("0::")).context("systemd made no unit");
    let joined =
        group.and_then(|group| Ok(fs::write(format!("/sys/fs/cgroup{group}/cgroup.procs"), "0")?));
    holder.wait()?;
    joined
}

/// The name of a path's unit.
fn escape(path: &Path) -> String {
    let bytes = path.as_os_str().as_bytes().strip_prefix(b"/").unwrap_or_default();
    let spell = |(at, byte): (usize, &u8)| match byte {
        b'/' => "-".into(),
        b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b':' | b'_' => char::from(*byte).to_string(),
        b'.' if at > 0 => ".".into(),
        _ => format!("\\x{byte:02x}"),
    };
    if bytes.is_empty() { "-".into() } else { bytes.iter().enumerate().map(spell).collect() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_are_spelled_as_systemd_escape_does() {
        assert_eq!(escape(Path::new("/")), "-");
        assert_eq!(escape(Path::new("/.srv/my-disk 1.x")), r"\x2esrv-my\x2ddisk\x201.x");
    }
}
