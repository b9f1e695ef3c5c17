//! Reading and changing the attributes and xattrs of a file.
//!
//! A named file is pinned, never opened, which would cost a round trip and need rights of its own.

use std::ffi::{OsStr, OsString};
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{self, AtFlags, Gid, Mode, OFlags, Timespec, Timestamps, Uid, XattrFlags};
use rustix::io::{self, Errno};

use super::answers::{Result, kind_of_open};
use super::place::Place;
use crate::sys::{self, proc_path};
use crate::types::{AttrChange, Kind, NewTime, acl};

/// The kernel's limit on a value, and on a list of names.
const LARGEST_XATTR: usize = 64 << 10;
const USUAL_XATTR: usize = 4 << 10;

/// A file that has been found on the origin.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub file: BorrowedFd<'a>,
    /// How it is open, unless it is only pinned.
    pub access: Option<OFlags>,
}

/// The xattrs that a user could read, and the names of those that they could not.
pub type FoundXattrs = (Vec<(OsString, Vec<u8>)>, Vec<OsString>);

impl Subject<'_> {
    /// In this order because a new owner or size clears setuid, and a new size sets the mtime.
    pub fn change(self, change: &AttrChange) -> Result<()> {
        let file = self.file;
        if change.names_owner() {
            let given = |id: Option<u32>| id.filter(|&id| id != u32::MAX);
            let (uid, gid) =
                (given(change.uid).map(Uid::from_raw), given(change.gid).map(Gid::from_raw));
            fs::chownat(file, c"", uid, gid, AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW)?;
        }
        if let Some(size) = change.size {
            match self.access {
                Some(access) if access != OFlags::RDONLY => fs::ftruncate(file, size)?,
                _ => sys::truncate(&self.unless_symlink(Errno::INVAL)?, size)?,
            }
        }
        if let Some(mode) = change.mode {
            fs::chmod(self.unless_symlink(Errno::OPNOTSUPP)?, Mode::from_raw_mode(mode.into()))?;
        }
        if change.names_times() {
            let times = Timestamps {
                last_access: timespec(change.atime),
                last_modification: timespec(change.mtime),
            };
            match self.access {
                Some(_) => fs::futimens(file, &times)?,
                None => fs::utimensat(
                    file,
                    c"",
                    &times,
                    AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW,
                )?,
            }
        }
        Ok(())
    }

    pub fn xattrs(self) -> Result<FoundXattrs> {
        let path = proc_path(self.file);
        let names = match read_growing(|buffer| fs::listxattr(&path, buffer)) {
            // They are too many to list. Without its ACL, the file could not be used at all.
            Err(Errno::TOOBIG) => [acl::ACCESS, acl::DEFAULT].join("\0").into_bytes(),
            names => names?,
        };
        let (mut readable, mut unreadable) = FoundXattrs::default();
        for name in names.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            let name = OsStr::from_bytes(name).to_owned();
            match read_growing(|buffer| fs::getxattr(&path, &name, buffer)) {
                Ok(value) => readable.push((name, value)),
                Err(Errno::NODATA | Errno::OPNOTSUPP) => {}
                // Without its ACL, nothing can be said of who may use the file.
                Err(_) if !acl::is_acl(&name) => unreadable.push(name),
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok((readable, unreadable))
    }

    pub fn set_xattr(self, name: &OsStr, value: Option<&[u8]>, flags: i32) -> Result<()> {
        let (path, flags) =
            (proc_path(self.file), XattrFlags::from_bits_retain(flags.cast_unsigned()));
        Ok(match value {
            Some(value) => fs::setxattr(path, name, value, flags),
            None => fs::removexattr(path, name),
        }?)
    }

    /// Gives the file the further name `to`.
    pub fn link(self, to: &Place) -> Result<()> {
        Ok(fs::linkat(
            fs::CWD,
            proc_path(self.file),
            &to.directory,
            to.name,
            AtFlags::SYMLINK_FOLLOW,
        )?)
    }

    /// A path for a call that has no meaning for a symlink.
    fn unless_symlink(self, refusal: Errno) -> Result<String> {
        if self.access.is_none() && kind_of_open(self.file)? == Kind::Symlink {
            return Err(refusal.into());
        }
        Ok(proc_path(self.file))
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
