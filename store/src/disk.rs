//! The seam between the store and the filesystem under it.
//!
//! Nothing is durable until it is synced: a file's bytes and length by [`DiskFile::sync`], a
//! name by [`Disk::sync_folder`] on the folder that holds it.

use crate::error::IoResult;
use rustix::fs::{self as sys, AtFlags, FallocateFlags, Mode, OFlags, StatxFlags};
use rustix::io::Errno;
use std::ffi::OsString;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};

/// Above this many files, one `syncfs` is cheaper than a flush for each.
pub(crate) const MANY_FILES: usize = 16;

/// The filesystem, as far as the store uses it.
pub trait Disk: Send + Sync {
    /// Opens a file, for reading only if the disk allows no more. A new file has mode 0600.
    fn open(&self, path: &Path, create: bool) -> io::Result<Box<dyn DiskFile>>;
    /// Makes a folder with mode 0700.
    fn make_folder(&self, path: &Path) -> io::Result<()>;
    fn remove_file(&self, path: &Path) -> io::Result<()>;
    fn remove_folder(&self, path: &Path) -> io::Result<()>;
    /// Atomically puts a file in the place of another in the same folder.
    fn replace_file(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }
    fn list(&self, folder: &Path) -> io::Result<Vec<OsString>>;
    fn sync_folder(&self, path: &Path) -> io::Result<()>;
    /// Syncs everything on the filesystem that holds `folder`.
    fn sync_filesystem(&self, folder: &Path) -> io::Result<()>;
    /// The same, but also reports each write error since `held`, which is `folder`, was opened.
    fn sync_filesystem_through(&self, folder: &Path, _held: &File) -> io::Result<()> {
        self.sync_filesystem(folder)
    }
    /// A token that stays the same only while unsynced writes under `folder` cannot be lost.
    fn continuity(&self, folder: &Path) -> Option<String>;
    /// sled does its own I/O, so the index asks here before each change.
    fn allow_index(&self, change: IndexChange) -> io::Result<()>;
    /// Syncs `changed`, the files and folders that make sled's `folder` durable as it is now.
    fn sync_index(&self, folder: &Path, changed: &[PathBuf]) -> io::Result<()>;
}

/// What the index is about to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IndexChange {
    Write,
    /// Needs no free space.
    Remove,
}

/// An open file of a [`Disk`].
pub trait DiskFile: Send + Sync {
    /// Fills `buf`, with zeros past the end of the file, and returns how much the file gave.
    fn read(&self, offset: u64, buf: &mut [u8]) -> io::Result<usize>;
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    fn punch(&self, range: Range<u64>) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// For hints and `fstat`, which change no bytes.
    fn descriptor(&self) -> &File;
}

/// The operating system's filesystem.
#[derive(Clone, Copy, Debug, Default)]
pub struct RealDisk;

struct RealFile {
    file: File,
    /// Why it could not be opened for writing; says more than the EBADF of a write would.
    read_only: Option<Errno>,
}

/// Opens without following a link and, for the owner, without writing access times.
pub(crate) fn open_quietly(path: &Path, flags: OFlags) -> Result<File, Errno> {
    let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW;
    let mode = Mode::RUSR | Mode::WUSR;
    match sys::open(path, flags | OFlags::NOATIME, mode) {
        Err(Errno::PERM) => sys::open(path, flags, mode),
        other => other,
    }
    .map(File::from)
}

impl Disk for RealDisk {
    fn open(&self, path: &Path, create: bool) -> io::Result<Box<dyn DiskFile>> {
        let mut flags = OFlags::RDWR;
        flags.set(OFlags::CREATE, create);
        let (file, read_only) = match open_quietly(path, flags) {
            Err(why @ (Errno::ROFS | Errno::ACCESS | Errno::PERM)) if !create => {
                (open_quietly(path, OFlags::RDONLY)?, Some(why))
            }
            other => (other?, None),
        };
        Ok(Box::new(RealFile { file, read_only }))
    }

    fn make_folder(&self, path: &Path) -> io::Result<()> {
        DirBuilder::new().mode(0o700).create(path)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir(path)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<OsString>> {
        fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name())).collect()
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        File::open(path)?.sync_all()
    }

    fn sync_filesystem(&self, folder: &Path) -> io::Result<()> {
        Ok(sys::syncfs(File::open(folder)?)?)
    }

    fn sync_filesystem_through(&self, _: &Path, held: &File) -> io::Result<()> {
        Ok(sys::syncfs(held)?)
    }

    fn continuity(&self, folder: &Path) -> Option<String> {
        // Since Linux 6.8. The older mount id is reused, so it proves nothing.
        const MNT_ID_UNIQUE: StatxFlags = StatxFlags::from_bits_retain(0x4000);
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
        let stat = sys::statx(sys::CWD, folder, AtFlags::empty(), MNT_ID_UNIQUE).ok()?;
        (stat.stx_mask & MNT_ID_UNIQUE.bits() != 0)
            .then(|| format!("{}/{}", boot.trim(), stat.stx_mnt_id))
    }

    fn allow_index(&self, _: IndexChange) -> io::Result<()> {
        Ok(())
    }

    fn sync_index(&self, _: &Path, changed: &[PathBuf]) -> io::Result<()> {
        for path in changed {
            if let Some(file) = File::open(path).if_present()? {
                file.sync_all()?;
            }
        }
        Ok(())
    }
}

impl RealFile {
    fn writable(&self) -> io::Result<&File> {
        self.read_only.map_or(Ok(&self.file), |why| Err(why.into()))
    }
}

impl DiskFile for RealFile {
    fn read(&self, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        let mut done = 0;
        while done < buf.len() {
            match self.file.read_at(&mut buf[done..], offset + done as u64) {
                Ok(0) => break,
                Ok(count) => done += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        buf[done..].fill(0);
        Ok(done)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.writable()?.write_all_at(bytes, offset)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.writable()?.set_len(len)
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let (file, len) = (self.writable()?, range.end - range.start);
        Ok(sys::fallocate(file, flags, range.start, len)?)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn descriptor(&self) -> &File {
        &self.file
    }
}

/// Gives a file real blocks over `range`, so that overwriting them needs no free space and
/// syncing them changes no metadata. `fallocate` would leave extents still to be converted.
pub(crate) fn write_zeros(file: &dyn DiskFile, range: Range<u64>) -> io::Result<()> {
    const CHUNK: u64 = 1 << 20;
    // btrfs overwrites in place only with this flag; other filesystems refuse it.
    if let Ok(flags) = sys::ioctl_getflags(file.descriptor()) {
        let _ = sys::ioctl_setflags(file.descriptor(), flags | sys::IFlags::NOCOW);
    }
    let zeros = vec![0; CHUNK as usize];
    for at in range.clone().step_by(CHUNK as usize) {
        file.write(at, &zeros[..CHUNK.min(range.end - at) as usize])?;
    }
    file.sync()?;
    // Large writes leave large folios behind, and small writes into those are slow.
    let _ = sys::fadvise(file.descriptor(), range.start, None, sys::Advice::DontNeed);
    Ok(())
}

/// Room on a filesystem.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    pub total_bytes: u64,
    /// What an ordinary user may still take.
    pub free_bytes: u64,
    /// `None` where the filesystem does not count inodes.
    pub free_inodes: Option<u64>,
}

/// Room on the filesystem that holds `path`, or its nearest ancestor that exists.
pub fn disk_space(path: &Path) -> io::Result<Space> {
    for ancestor in std::path::absolute(path)?.ancestors() {
        match sys::statvfs(ancestor) {
            Err(Errno::NOENT) => {}
            other => {
                let stat = other?;
                return Ok(Space {
                    total_bytes: stat.f_blocks.saturating_mul(stat.f_frsize),
                    free_bytes: stat.f_bavail.saturating_mul(stat.f_frsize),
                    free_inodes: (stat.f_files != 0).then_some(stat.f_favail),
                });
            }
        }
    }
    Err(Errno::NOENT.into())
}
