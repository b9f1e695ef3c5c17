//! Putting a FUSE connection into the tree of mounts, and taking it out: by system call with
//! privilege, through fusermount3 without.

use std::ffi::{CString, OsString};
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, bail};
use fcache_cache::printable;
use fcache_mount_helper::{Insistence, MountTable, unmount};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags, openat};
use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, MountFlags, fsconfig_create, fsmount, fsopen, mount,
};
use rustix::process::{getgid, getuid};

use crate::passing;

/// Just under one request of the largest size. The kernel keeps two ahead of a reader, and cannot
/// cancel them, so anything further is left to the engine's readahead.
const READAHEAD_KB: &str = "896";
/// Absolute paths come first, since mount(8) may give a helper no `PATH`.
const FUSERMOUNT: [&str; 4] =
    ["/usr/bin/fusermount3", "/bin/fusermount3", "fusermount3", "fusermount"];
/// The flags that matter to a user's mount. fusermount3 refuses or overrules most others.
const USER_FLAGS: [&str; 6] = ["ro", "noexec", "sync", "dirsync", "noatime", "nosymfollow"];

/// What to mount, and where.
pub struct MountSpec<'a> {
    /// Shown as the mount's source, by which `mount -a` knows it.
    pub origin: PathBuf,
    /// Canonical.
    pub mountpoint: PathBuf,
    /// The same directory, opened. An automounter would have a walk to it wait for this very mount.
    pub point: BorrowedFd<'a>,
    /// Generic flags such as `ro`. Without `suid` and `dev`, their opposites apply.
    pub flags: Vec<String>,
    pub allow_other: bool,
}

/// A mounted connection.
pub struct Attachment {
    pub device: File,
    pub mountpoint: PathBuf,
    /// `major:minor`, which no other filesystem has while the connection lives.
    pub number: String,
}

impl Attachment {
    pub fn new(spec: &MountSpec) -> anyhow::Result<Self> {
        let device = match mount_directly(spec) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => mount_as_user(spec)?,
            mounted => mounted?,
        };
        let table = MountTable::read()?;
        let mount = table.at(&spec.mountpoint).filter(|mount| mount.fuse_owner().is_some());
        let number = mount.context("the new mount is not in /proc/self/mountinfo")?.device.clone();
        Ok(Self { device: device.into(), mountpoint: spec.mountpoint.clone(), number })
    }

    /// The file of the kernel's to which a write ends the connection, whoever still holds that.
    pub fn open_abort_switch(&self) -> io::Result<OwnedFd> {
        let name = format!("{}/abort", self.number.trim_start_matches("0:"));
        // A mount of our own is there whether or not the machine has one, and keeps none busy.
        let privately = || {
            let context = fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC)?;
            fsconfig_create(&context)?;
            let root = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?;
            openat(root, &name, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty())
        };
        let path = format!("/sys/fs/fuse/connections/{name}");
        privately().or_else(|_| Ok(File::options().write(true).open(path)?.into()))
    }

    /// Lasts only if done after the handshake, which caps readahead at the kernel's default.
    pub fn raise_readahead(&self) {
        let number = &self.number;
        if let Err(error) =
            fs::write(format!("/sys/class/bdi/{number}/read_ahead_kb"), READAHEAD_KB)
        {
            tracing::debug!("the kernel's readahead stays at its default: {error}");
        }
    }

    pub fn detach(&self, lazy: bool) -> io::Result<()> {
        let table = MountTable::read()?;
        // Asked after the table is read: a live connection had its number all along.
        if self.has_ended()? {
            return Ok(());
        }
        let is_ours = |number: &String| *number == self.number;
        if table.at(&self.mountpoint).is_some_and(|mount| is_ours(&mount.device)) {
            unmount(&self.mountpoint, Insistence { lazy, ..Insistence::default() })
        } else if table.iter().any(|mount| is_ours(&mount.device)) {
            Err(io::Error::other("the mount was moved or another covers it; unmount it by hand"))
        } else {
            Ok(())
        }
    }

    fn has_ended(&self) -> io::Result<bool> {
        let mut device = [PollFd::new(&self.device, PollFlags::empty())];
        poll(&mut device, Some(&Timespec::default()))?;
        Ok(device[0].revents().contains(PollFlags::ERR))
    }
}

fn access_options(spec: &MountSpec) -> &'static str {
    match spec.allow_other {
        true => "default_permissions,allow_other",
        false => "default_permissions",
    }
}

fn mount_directly(spec: &MountSpec) -> io::Result<OwnedFd> {
    let device = File::options().read(true).write(true).open("/dev/fuse").map_err(|error| {
        let advice = "load the fuse module, or give the container that device";
        io::Error::new(error.kind(), format!("cannot open /dev/fuse: {error}; {advice}"))
    })?;
    let options = CString::new(format!(
        "fd={},rootmode=40000,user_id={},group_id={},{}",
        device.as_raw_fd(),
        getuid().as_raw(),
        getgid().as_raw(),
        access_options(spec),
    ))?;
    let point = format!("/proc/self/fd/{}", spec.point.as_raw_fd());
    mount(&spec.origin, point, "fuse.fcache", mount_flags(&spec.flags), &*options)?;
    Ok(device.into())
}

fn mount_flags(words: &[String]) -> MountFlags {
    let cautious = MountFlags::NOSUID | MountFlags::NODEV;
    words.iter().fold(cautious, |flags, word| match word.as_str() {
        "suid" => flags - MountFlags::NOSUID,
        "dev" => flags - MountFlags::NODEV,
        "nosuid" => flags | MountFlags::NOSUID,
        "nodev" => flags | MountFlags::NODEV,
        "ro" => flags | MountFlags::RDONLY,
        "noexec" => flags | MountFlags::NOEXEC,
        "sync" => flags | MountFlags::SYNCHRONOUS,
        "dirsync" => flags | MountFlags::DIRSYNC,
        "noatime" => flags | MountFlags::NOATIME,
        "nodiratime" => flags | MountFlags::NODIRATIME,
        "strictatime" => flags | MountFlags::STRICTATIME,
        "lazytime" => flags | MountFlags::LAZYTIME,
        "nosymfollow" => flags | MountFlags::NOSYMFOLLOW,
        _ => flags,
    })
}

fn mount_as_user(spec: &MountSpec) -> anyhow::Result<OwnedFd> {
    let (ours, theirs) = UnixStream::pair()?;
    let run = |program: &&str| {
        Command::new(program)
            .arg("-o")
            .arg(fusermount_options(spec))
            .arg("--")
            .arg(&spec.mountpoint)
            // Standard input is the one descriptor that can be handed over without `unsafe`.
            .env("_FUSE_COMMFD", "0")
            .stdin(OwnedFd::from(theirs.try_clone().ok()?))
            .output()
            .ok()
    };
    let output = FUSERMOUNT.iter().find_map(run);
    let output = output.context("without root this needs fusermount3, from the package fuse3")?;
    if !output.status.success() {
        bail!("{}", printable(String::from_utf8_lossy(&output.stderr).trim()));
    }

    drop(theirs);
    let device = passing::receive(&ours)?.and_then(|(_, mut files)| files.pop());
    device.context("fusermount3 handed over no descriptor")
}

fn fusermount_options(spec: &MountSpec) -> OsString {
    let flags = spec.flags.iter().map(String::as_str).filter(|flag| USER_FLAGS.contains(flag));
    let words: Vec<&str> =
        flags.chain([access_options(spec), "subtype=fcache", "fsname="]).collect();
    let mut options = words.join(",").into_bytes();
    for &byte in spec.origin.as_os_str().as_bytes() {
        if matches!(byte, b',' | b'\\') {
            options.push(b'\\');
        }
        options.push(byte);
    }
    OsString::from_vec(options)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_cannot_add_options_to_fusermount() {
        let spec = MountSpec {
            origin: r"/a b\,allow_other".into(),
            mountpoint: "/mnt".into(),
            point: rustix::fs::CWD,
            flags: vec!["ro".into(), "suid".into()],
            allow_other: false,
        };
        let expected = r"ro,default_permissions,subtype=fcache,fsname=/a b\\\,allow_other";
        assert_eq!(fusermount_options(&spec), expected);
    }
}
