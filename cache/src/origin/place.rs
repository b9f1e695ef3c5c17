//! The way from the origin's root to a name, walked as the user whom the call is for.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rustix::fs::{Access, AtFlags, Mode, OFlags, ResolveFlags, StatxFlags, openat, statx};
use rustix::io::{Errno, fcntl_dupfd_cloexec};

use super::acting::{on_file, on_files};
use super::answers::{Result, kind_of_open};
use super::root::{Root, open_directory};
use super::volume::Volume;
use crate::types::{Credentials, Kind, OriginPath};

/// The longest path that one system call takes.
const LONGEST_PATH: usize = 4095;

/// A name in a directory of the origin. The root is `.` in itself.
pub struct Place<'a> {
    pub directory: OwnedFd,
    pub name: &'a OsStr,
    /// The one that has the file with that name.
    pub volume: Arc<Volume>,
    pub connection: u64,
    /// The user needs no right to search the directory for it.
    pub is_held: bool,
}

impl<'a> Place<'a> {
    /// Opens the directory that holds `path`.
    pub fn find(
        root: &Root,
        volume: Arc<Volume>,
        path: &'a OriginPath,
        who: &Credentials,
    ) -> Result<Self> {
        let (bytes, held) = (path.as_path().as_os_str().as_bytes(), path.held_bytes());
        let (parent, name) = match bytes.iter().rposition(|&byte| byte == b'/') {
            Some(slash) => (&bytes[..slash], &bytes[slash + 1..]),
            None if bytes.is_empty() => (bytes, &b"."[..]),
            None => (&bytes[..0], bytes),
        };
        if path.as_path().is_absolute() || name.is_empty() || name == b".." {
            return Err(Errno::INVAL.into());
        }
        let (root, connection) = (root.open()?, volume.root.connection());
        let (reached, rest) = parent.split_at(held.min(parent.len()));
        let directory = descend(root, reached, Credentials::daemon())?;
        let directory = descend(directory, rest.strip_prefix(b"/").unwrap_or(rest), who)?;
        Ok(Self {
            directory,
            name: OsStr::from_bytes(name),
            volume,
            connection,
            is_held: held >= bytes.len(),
        })
    }

    /// Runs a `call` that only looks the name up.
    pub fn search<T>(&self, who: &Credentials, call: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.is_held { call() } else { on_file(who, self.directory.as_fd(), call) }
    }

    pub fn open(&self, flags: OFlags, mode: Mode) -> Result<OwnedFd> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(openat(&self.directory, self.name, flags, mode)?)
    }

    /// A descriptor that only names the file, whatever its kind.
    pub fn pin(&self) -> Result<OwnedFd> {
        match self.name.as_bytes() {
            // Unlike opening `.`, this needs no right to search.
            b"." => Ok(fcntl_dupfd_cloexec(&self.directory, 0)?),
            _ => self.open(OFlags::PATH, Mode::empty()),
        }
    }

    pub fn pin_as(&self, who: &Credentials) -> Result<OwnedFd> {
        self.search(who, || self.pin())
    }
}

/// Runs a `call` that makes, removes or renames the names at `places`, or links `source` there.
pub fn change_names<T>(
    who: &Credentials,
    places: &[&Place],
    source: Option<BorrowedFd>,
    call: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let named: Vec<OwnedFd> = places
        .iter()
        .filter(|_| who.is_confined())
        .filter_map(|place| place.pin_as(who).ok())
        .collect();
    // A directory that moves to another must itself be writable.
    let moving = |file: &OwnedFd| {
        places.len() > 1 && kind_of_open(file).is_ok_and(|kind| kind == Kind::Directory)
    };
    let files: Vec<_> =
        (places.iter().map(|place| (place.directory.as_fd(), Access::WRITE_OK | Access::EXEC_OK)))
            .chain(named.iter().map(|file| {
                (file.as_fd(), if moving(file) { Access::WRITE_OK } else { Access::EXISTS })
            }))
            .chain(source.map(|file| (file, Access::READ_OK | Access::WRITE_OK)))
            .collect();
    let changed = on_files(who, &files, call);
    for place in places {
        let traits = place.volume.traits();
        // A call that fails may have done half of its work, and then the client goes on reporting
        // the directory as it was. An SMB client does so after a create too.
        if traits.guesses_dates() || (changed.is_err() && !traits.local) {
            let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
            let _ = statx(&place.directory, c"", flags, StatxFlags::MTIME | StatxFlags::CTIME);
        }
    }
    changed
}

/// Walks `path` in as few steps as the kernel allows. In a user namespace each directory is a
/// step, since the user's capabilities hold for some and not for others.
fn descend(mut directory: OwnedFd, mut path: &[u8], who: &Credentials) -> Result<OwnedFd> {
    while !path.is_empty() {
        let end = match path.get(..=LONGEST_PATH) {
            _ if who.is_confined() => {
                path.iter().position(|&byte| byte == b'/').unwrap_or(path.len())
            }
            Some(head) => head.iter().rposition(|&byte| byte == b'/').ok_or(Errno::NAMETOOLONG)?,
            None => path.len(),
        };
        let step = OsStr::from_bytes(&path[..end]);
        let open = || Ok(open_directory(directory.as_fd(), step, ResolveFlags::BENEATH)?);
        directory = on_file(who, directory.as_fd(), open)?;
        path = path.get(end + 1..).unwrap_or_default();
    }
    Ok(directory)
}
