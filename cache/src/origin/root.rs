//! The top directory of a volume: the origin's root, or a mount point beneath it.
//!
//! No descriptor is held between calls, so an idle or dead volume can be unmounted. Each call opens
//! the directory by its path and checks which filesystem is there. No symlink is ever followed.
//! The exception is an origin that its own mount covers: no path leads there any more.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::RwLock;
use rustix::fs::{
    AtFlags, CWD, Mode, OFlags, ResolveFlags, StatxAttributes, StatxFlags, openat2, statx,
};
use rustix::io::{Errno, fcntl_dupfd_cloexec};

use super::answers::{OriginError, Result, Usage};
use super::filesystem::Filesystem;
use super::mounts::Route;
use super::traits::Traits;

/// Asks for a mount id that is never reused. Kernels before 6.8 give the reusable one.
const STATX_MNT_ID_UNIQUE: StatxFlags = StatxFlags::from_bits_retain(0x4000);

pub struct Root {
    path: PathBuf,
    /// The origin's root if that is covered, and the way from there.
    covered: Option<(Arc<OwnedFd>, PathBuf)>,
    /// The filesystem that must be there. A mount point beneath the origin's root may have any.
    required: Option<String>,
    /// Never held across a system call.
    known: RwLock<Known>,
    connection: AtomicU64,
    mounts_seen: AtomicU64,
}

#[derive(Default)]
struct Known {
    mark: Mark,
    filesystem: Filesystem,
    /// The mount table has changed, so another disk may have the same mark.
    is_in_doubt: bool,
}

/// What tells one root from another without asking a server.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Mark {
    mount: u64,
    device: (u32, u32),
    inode: u64,
    is_mount_root: bool,
}

impl Root {
    /// The origin's root, on whichever filesystem is there now.
    pub fn find(path: &Path, covered: Option<OwnedFd>) -> io::Result<Self> {
        let root = Self::expect(path, covered, String::new());
        let directory = root.pin().map_err(|errno| match errno {
            Errno::NOSYS => io::Error::other("openat2 is missing; Linux 5.8 or later is needed"),
            errno => errno.into(),
        })?;
        let filesystem = Filesystem::holding(directory.as_fd(), true)?;
        let required = Some(filesystem.name.clone());
        let known = Known { mark: Mark::of(directory.as_fd())?, filesystem, is_in_doubt: false };
        Ok(Self { required, known: known.into(), ..root })
    }

    /// The origin's root, which is away until the filesystem of this `name` holds it.
    pub fn expect(path: &Path, covered: Option<OwnedFd>, name: String) -> Self {
        let filesystem = Filesystem { name: name.clone(), ..Filesystem::default() };
        Self {
            path: path.to_owned(),
            covered: covered.map(|directory| (Arc::new(directory), PathBuf::new())),
            required: Some(name),
            known: Known { filesystem, ..Known::default() }.into(),
            connection: 1.into(),
            mounts_seen: 1.into(),
        }
    }

    /// A mount point beneath the origin's root. Nothing is known of it until it is opened.
    pub fn beneath(&self, point: &Path) -> Self {
        Self {
            covered: self.covered.as_ref().map(|(top, _)| (top.clone(), point.to_owned())),
            required: None,
            ..Self::expect(&self.path.join(point), None, String::new())
        }
    }

    pub fn covered(&self) -> Option<BorrowedFd<'_>> {
        self.covered.as_ref().map(|(top, _)| top.as_fd())
    }

    /// Whether it has been opened yet.
    pub fn is_known(&self) -> bool {
        self.known.read().mark != Mark::default()
    }

    pub fn is_mount_root(&self) -> bool {
        self.known.read().mark.is_mount_root
    }

    fn pin(&self) -> rustix::io::Result<OwnedFd> {
        // A file can be a mount point too.
        let kind = if self.required.is_some() { OFlags::DIRECTORY } else { OFlags::empty() };
        match &self.covered {
            None => pin(CWD, self.path.as_os_str(), kind, ResolveFlags::empty()),
            Some((top, way)) if way.as_os_str().is_empty() => fcntl_dupfd_cloexec(top, 0),
            Some((top, way)) => pin(top.as_fd(), way.as_os_str(), kind, ResolveFlags::BENEATH),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn filesystem(&self) -> Filesystem {
        self.known.read().filesystem.clone()
    }

    pub fn traits(&self) -> Traits {
        self.known.read().filesystem.traits
    }

    pub fn note_usage(&self, usage: Usage) {
        self.known.write().filesystem.usage = Some(usage);
    }

    pub fn note_mounts_changed(&self) {
        self.known.write().is_in_doubt = true;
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

    pub fn open(&self) -> Result<OwnedFd> {
        let directory = match self.pin() {
            Err(Errno::NOENT | Errno::NOTDIR) => return Err(OriginError::Offline),
            opened => opened?,
        };
        let (mark, known) = (Mark::of(directory.as_fd())?, self.known.read());
        if known.matches(mark) && !known.is_in_doubt {
            return Ok(directory);
        }
        drop(known);

        let found = Filesystem::holding(directory.as_fd(), self.required.is_some())
            .map_err(|error| Errno::from_io_error(&error).unwrap_or(Errno::IO))?;
        if !self.required.as_ref().map_or(mark.is_mount_root, |name| *name == found.name) {
            return Err(OriginError::Offline);
        }
        let mut known = self.known.write();
        let is_first = known.mark == Mark::default();
        if !is_first && (!known.matches(mark) || known.filesystem.name != found.name) {
            self.mounts_seen.fetch_add(1, SeqCst);
            self.note_return();
        }
        *known = Known { mark, filesystem: found, is_in_doubt: false };
        Ok(directory)
    }
}

impl Known {
    fn matches(&self, mark: Mark) -> bool {
        // sshfs renumbers a directory whenever the kernel has forgotten it.
        let inode =
            if self.filesystem.traits.stable_identity { mark.inode } else { self.mark.inode };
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
            is_mount_root: found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT),
        })
    }
}

pub fn open_directory(
    from: BorrowedFd,
    path: &OsStr,
    resolve: ResolveFlags,
) -> rustix::io::Result<OwnedFd> {
    pin(from, path, OFlags::DIRECTORY, resolve)
}

fn pin(
    from: BorrowedFd,
    path: &OsStr,
    kind: OFlags,
    resolve: ResolveFlags,
) -> rustix::io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::CLOEXEC | kind;
    match openat2(from, path, flags, Mode::empty(), resolve | ResolveFlags::NO_SYMLINKS) {
        Err(Errno::LOOP) => Err(Errno::NOTDIR),
        opened => opened,
    }
}
