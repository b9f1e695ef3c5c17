//! The origin's root, and the way from it to a name.
//!
//! No descriptor is held between calls, so an idle or dead origin can be unmounted. Each call opens
//! the root by its path and checks that it is still the origin. No symlink is ever followed.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::RwLock;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, ResolveFlags, StatxFlags, openat, openat2, statx};
use rustix::io::Errno;

use super::acting::{Who, as_daemon_or_user};
use super::answers::{OriginError, Result};
use super::filesystem::{Filesystem, Route, Traits};

/// The longest path that one system call takes.
const LONGEST_PATH: usize = 4095;
/// Asks for a mount id that is never reused. Kernels before 6.8 give the reusable one.
const STATX_MNT_ID_UNIQUE: StatxFlags = StatxFlags::from_bits_retain(0x4000);

pub struct Root {
    path: PathBuf,
    filesystem: String,
    kind: String,
    /// Never held across a system call.
    known: RwLock<Known>,
    connection: AtomicU64,
    mounts_seen: AtomicU64,
}

#[derive(Clone, Copy)]
struct Known {
    mark: Mark,
    traits: Traits,
}

/// What tells one root from another without asking a server.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Mark {
    mount: u64,
    device: (u32, u32),
    inode: u64,
}

/// A name in a directory of the origin. The root is `.` in itself.
pub struct Place<'a> {
    pub directory: OwnedFd,
    pub name: &'a OsStr,
    pub connection: u64,
}

impl Root {
    pub fn find(path: &Path) -> io::Result<Self> {
        let directory =
            open_directory(CWD, path.as_os_str(), ResolveFlags::empty()).map_err(|errno| {
                match errno {
                    Errno::NOSYS => {
                        io::Error::other("openat2 is missing; Linux 5.8 or later is needed")
                    }
                    errno => errno.into(),
                }
            })?;
        let Filesystem { name, kind, traits } = Filesystem::holding(directory.as_fd())?;
        Ok(Self {
            path: path.to_owned(),
            filesystem: name,
            kind,
            known: RwLock::new(Known { mark: Mark::of(directory.as_fd())?, traits }),
            connection: AtomicU64::new(1),
            mounts_seen: AtomicU64::new(1),
        })
    }

    pub fn filesystem(&self) -> &str {
        &self.filesystem
    }

    /// The filesystem's type, as in `fuse.sshfs`.
    pub fn kind(&self) -> &str {
        &self.kind
    }

    pub fn traits(&self) -> Traits {
        self.known.read().traits
    }

    pub fn route(&self) -> Route {
        Route::to(&self.path)
    }

    pub fn connection(&self) -> u64 {
        self.connection.load(SeqCst)
    }

    /// Grows with each fresh mount, but not when the same mount comes back.
    pub fn mounts_seen(&self) -> u64 {
        self.mounts_seen.load(SeqCst)
    }

    pub fn note_return(&self) {
        self.connection.fetch_add(1, SeqCst);
    }

    /// Opens the directory that holds `path`.
    pub fn locate<'a>(&self, path: &'a Path, who: Who) -> Result<Place<'a>> {
        let bytes = path.as_os_str().as_bytes();
        let (parent, name) = match bytes.iter().rposition(|&byte| byte == b'/') {
            Some(slash) => (&bytes[..slash], &bytes[slash + 1..]),
            None if bytes.is_empty() => (bytes, &b"."[..]),
            None => (&bytes[..0], bytes),
        };
        if path.is_absolute() || name.is_empty() || name == b".." {
            return Err(Errno::INVAL.into());
        }
        let (root, connection) = as_daemon_or_user(who, || self.open())?;
        let directory = descend(root, parent, who)?;
        Ok(Place { directory, name: OsStr::from_bytes(name), connection })
    }

    /// The root and the connection that it belongs to.
    pub fn open(&self) -> Result<(OwnedFd, u64)> {
        let directory = match open_directory(CWD, self.path.as_os_str(), ResolveFlags::empty()) {
            Err(Errno::NOENT | Errno::NOTDIR) => return Err(OriginError::Offline),
            opened => opened?,
        };
        let mark = Mark::of(directory.as_fd())?;
        let known = self.known.read();
        if known.matches(mark) {
            return Ok((directory, self.connection()));
        }
        drop(known);

        let found = Filesystem::holding(directory.as_fd())
            .map_err(|error| Errno::from_io_error(&error).unwrap_or(Errno::IO))?;
        if found.name != self.filesystem {
            return Err(OriginError::Offline);
        }
        let mut known = self.known.write();
        if !known.matches(mark) {
            *known = Known { mark, traits: found.traits };
            self.mounts_seen.fetch_add(1, SeqCst);
            self.note_return();
        }
        Ok((directory, self.connection()))
    }
}

impl Known {
    fn matches(&self, mark: Mark) -> bool {
        // sshfs renumbers a directory whenever the kernel has forgotten it.
        let inode = if self.traits.stable_identity { mark.inode } else { self.mark.inode };
        self.mark == Mark { inode, ..mark }
    }
}

impl Mark {
    fn of(directory: BorrowedFd) -> rustix::io::Result<Self> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let wanted = StatxFlags::INO | StatxFlags::MNT_ID | STATX_MNT_ID_UNIQUE;
        let found = statx(directory, c"", flags, wanted)?;
        Ok(Self {
            mount: found.stx_mnt_id,
            device: (found.stx_dev_major, found.stx_dev_minor),
            inode: found.stx_ino,
        })
    }
}

impl Place<'_> {
    pub fn open(&self, flags: OFlags, mode: Mode) -> Result<OwnedFd> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(openat(&self.directory, self.name, flags, mode)?)
    }

    /// A descriptor that only names the file, whatever its kind.
    pub fn pin(&self) -> Result<OwnedFd> {
        self.open(OFlags::PATH, Mode::empty())
    }

    /// For the calls that take no directory descriptor.
    pub fn proc_path(&self) -> PathBuf {
        Path::new(&proc_path(self.directory.as_fd())).join(self.name)
    }
}

/// A path that leads to the very file that `file` has open.
pub fn proc_path(file: BorrowedFd) -> String {
    format!("/proc/self/fd/{}", file.as_raw_fd())
}

/// Walks `path` in as few steps as the kernel's limit on a path allows.
fn descend(mut directory: OwnedFd, mut path: &[u8], who: Who) -> Result<OwnedFd> {
    while !path.is_empty() {
        let end = match path.get(..=LONGEST_PATH) {
            Some(head) => head.iter().rposition(|&byte| byte == b'/').ok_or(Errno::NAMETOOLONG)?,
            None => path.len(),
        };
        let step = OsStr::from_bytes(&path[..end]);
        let open = || Ok(open_directory(directory.as_fd(), step, ResolveFlags::BENEATH)?);
        directory = as_daemon_or_user(who, open)?;
        path = path.get(end + 1..).unwrap_or_default();
    }
    Ok(directory)
}

fn open_directory(
    from: BorrowedFd,
    path: &OsStr,
    resolve: ResolveFlags,
) -> rustix::io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    match openat2(from, path, flags, Mode::empty(), resolve | ResolveFlags::NO_SYMLINKS) {
        Err(Errno::LOOP) => Err(Errno::NOTDIR),
        opened => opened,
    }
}
