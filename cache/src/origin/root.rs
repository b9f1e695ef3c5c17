//! The origin's root.
//!
//! No descriptor is held between calls, so an idle or dead origin can be unmounted. Each call opens
//! the root by its path and checks that it is still the origin. No symlink is ever followed.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::RwLock;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, ResolveFlags, StatxFlags, openat2, statx};
use rustix::io::Errno;

use super::answers::{OriginError, Result};
use super::filesystem::{Filesystem, Route};
use super::traits::Traits;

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

pub fn open_directory(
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
