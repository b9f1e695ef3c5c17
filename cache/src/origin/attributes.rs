//! Reading and changing the attributes and xattrs of a file, named or open.
//!
//! A named file is never opened, which would cost a round trip and need rights of its own.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{self, AtFlags, Gid, Mode, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::{self, Errno};

use super::answers::{Result, kind_of_open, read_stat};
use super::filesystem::Traits;
use super::root::{Place, proc_path};
use super::sys;
use crate::types::{AttrChange, Kind, NewTime, Stat};

/// The kernel's limit on a value, and on a list of names.
const LARGEST_XATTR: usize = 64 << 10;
const USUAL_XATTR: usize = 4 << 10;

/// A file that has been found on the origin.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    Named(&'a Place<'a>),
    Open { file: BorrowedFd<'a>, writable: bool },
}

impl Subject<'_> {
    pub fn stat(self, traits: Traits) -> Result<Stat> {
        let (directory, name) = self.directory_and_name();
        read_stat(directory, name, AtFlags::empty(), traits)
    }

    /// In this order because a new owner or size clears setuid, and a new size sets the mtime.
    pub fn change(self, change: &AttrChange) -> Result<()> {
        if change.uid.is_some() || change.gid.is_some() {
            let (directory, name) = self.directory_and_name();
            let given = |id: Option<u32>| id.filter(|&id| id != u32::MAX);
            let (uid, gid) =
                (given(change.uid).map(Uid::from_raw), given(change.gid).map(Gid::from_raw));
            fs::chownat(
                directory,
                name,
                uid,
                gid,
                AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW,
            )?;
        }
        if let Some(size) = change.size {
            match self {
                Self::Open { file, writable: true } => fs::ftruncate(file, size)?,
                _ => self.unless_symlink(Errno::INVAL, |path| sys::truncate(path, size))?,
            }
        }
        if let Some(mode) = change.mode {
            let mode = Mode::from_raw_mode(mode.into());
            self.unless_symlink(Errno::OPNOTSUPP, |path| fs::chmod(path, mode))?;
        }
        if change.atime.is_some() || change.mtime.is_some() {
            let times = Timestamps {
                last_access: timespec(change.atime),
                last_modification: timespec(change.mtime),
            };
            match self {
                Self::Open { file, .. } => fs::futimens(file, &times)?,
                Self::Named(place) => {
                    fs::utimensat(&place.directory, place.name, &times, AtFlags::SYMLINK_NOFOLLOW)?;
                }
            }
        }
        Ok(())
    }

    pub fn xattrs(self) -> Result<Vec<(OsString, Vec<u8>)>> {
        let names = read_growing(|buffer| match self {
            Self::Named(place) => fs::llistxattr(place.proc_path(), buffer),
            Self::Open { file, .. } => fs::flistxattr(file, buffer),
        })?;
        let mut xattrs = Vec::new();
        for name in names.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            let name = OsStr::from_bytes(name);
            let value = read_growing(|buffer| match self {
                Self::Named(place) => fs::lgetxattr(place.proc_path(), name, buffer),
                Self::Open { file, .. } => fs::fgetxattr(file, name, buffer),
            });
            match value {
                Ok(value) => xattrs.push((name.to_owned(), value)),
                Err(Errno::NODATA | Errno::OPNOTSUPP) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(xattrs)
    }

    pub fn set_xattr(self, name: &OsStr, value: Option<&[u8]>, flags: i32) -> Result<()> {
        let flags = XattrFlags::from_bits_retain(flags.cast_unsigned());
        Ok(match (self, value) {
            (Self::Named(place), Some(value)) => {
                fs::lsetxattr(place.proc_path(), name, value, flags)
            }
            (Self::Named(place), None) => fs::lremovexattr(place.proc_path(), name),
            (Self::Open { file, .. }, Some(value)) => fs::fsetxattr(file, name, value, flags),
            (Self::Open { file, .. }, None) => fs::fremovexattr(file, name),
        }?)
    }

    /// Gives the file the further name `to`.
    pub fn link(self, to: &Place) -> Result<()> {
        Ok(match self {
            Self::Named(from) => {
                fs::linkat(&from.directory, from.name, &to.directory, to.name, AtFlags::empty())
            }
            Self::Open { file, .. } => fs::linkat(
                fs::CWD,
                proc_path(file),
                &to.directory,
                to.name,
                AtFlags::SYMLINK_FOLLOW,
            ),
        }?)
    }

    fn directory_and_name(&self) -> (BorrowedFd<'_>, &OsStr) {
        match self {
            // Unlike `.`, the empty name needs no right to search the root.
            Self::Named(place) if place.name == "." => (place.directory.as_fd(), OsStr::new("")),
            Self::Named(place) => (place.directory.as_fd(), place.name),
            Self::Open { file, .. } => (*file, OsStr::new("")),
        }
    }

    /// Makes a call that follows symlinks safe, by handing it a path to the file once pinned.
    fn unless_symlink(
        self,
        refusal: Errno,
        call: impl FnOnce(&str) -> io::Result<()>,
    ) -> Result<()> {
        match self {
            Self::Open { file, .. } => Ok(call(&proc_path(file))?),
            Self::Named(place) => {
                let file = place.pin()?;
                if kind_of_open(&file)? == Kind::Symlink {
                    return Err(refusal.into());
                }
                Ok(call(&proc_path(file.as_fd()))?)
            }
        }
    }
}

fn timespec(time: Option<NewTime>) -> Timespec {
    match time {
        None => Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        Some(NewTime::Now) => Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW },
        Some(NewTime::At(time)) => Timespec { tv_sec: time.secs, tv_nsec: time.nanos.into() },
    }
}

/// Guesses the size rather than asking for it, which would be a round trip and a race.
fn read_growing(read: impl Fn(&mut [u8]) -> io::Result<usize>) -> io::Result<Vec<u8>> {
    let within = |size| {
        let mut buffer = vec![0; size];
        read(&mut buffer).map(|len| buffer[..len].to_vec())
    };
    match within(USUAL_XATTR) {
        Err(Errno::RANGE) => within(LARGEST_XATTR),
        value => value,
    }
}
