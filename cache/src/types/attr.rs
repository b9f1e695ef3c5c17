//! What describes a file: its kind, times, owners and mode.

use std::ffi::{OsStr, OsString};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// The type of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

/// A point in time as files record it. `nanos` counts forward, also before 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[repr(C, packed(4))]
pub struct Time {
    pub secs: i64,
    pub nanos: u32,
}

impl Time {
    pub fn now() -> Self {
        let now = clock_gettime(ClockId::Realtime);
        Self { secs: now.tv_sec, nanos: now.tv_nsec as u32 }
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Self {
            secs: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as u32,
        }
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        let whole = Duration::from_secs(time.secs.unsigned_abs());
        let second = match time.secs {
            0.. => UNIX_EPOCH.checked_add(whole),
            _ => UNIX_EPOCH.checked_sub(whole),
        };
        second
            .and_then(|second| second.checked_add(Duration::from_nanos(time.nanos.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

/// The attributes of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attr {
    pub kind: Kind,
    /// The permission bits with setuid, setgid and sticky; no type bits.
    pub mode: u16,
    pub nlink: u32,
    pub uid: u32,
    pub gid: u32,
    /// A device number in the kernel's 32-bit encoding.
    pub rdev: u32,
    pub size: u64,
    /// Allocated space, in units of 512 bytes.
    pub blocks: u64,
    pub atime: Time,
    pub mtime: Time,
    pub ctime: Time,
}

impl Attr {
    /// What decides who has access.
    pub(crate) fn rights(&self) -> (u32, u32, u16) {
        (self.uid, self.gid, self.mode)
    }
}

/// A new value for a file's time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NewTime {
    Now,
    At(Time),
}

/// The attributes that one call changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AttrChange {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<NewTime>,
    pub mtime: Option<NewTime>,
}

impl AttrChange {
    pub(crate) fn of_mode(mode: u16) -> Self {
        Self { mode: Some(mode), ..Self::default() }
    }

    pub(crate) fn of_times(attr: &Attr) -> Self {
        Self {
            atime: Some(NewTime::At(attr.atime)),
            mtime: Some(NewTime::At(attr.mtime)),
            ..Self::default()
        }
    }

    pub(crate) fn of_size(size: u64) -> Self {
        Self { size: Some(size), ..Self::default() }
    }

    pub(crate) fn names_owner(&self) -> bool {
        self.uid.is_some() || self.gid.is_some()
    }

    pub(crate) fn names_rights(&self) -> bool {
        self.names_owner() || self.mode.is_some()
    }

    pub(crate) fn names_times(&self) -> bool {
        self.atime.is_some() || self.mtime.is_some()
    }

    /// A file's attributes with the owner, group and mode that this gives it.
    pub(crate) fn rights_of(&self, attr: Attr) -> Attr {
        let (uid, gid) = (self.uid.unwrap_or(attr.uid), self.gid.unwrap_or(attr.gid));
        Attr { uid, gid, mode: self.mode.unwrap_or(attr.mode), ..attr }
    }
}

/// What a rename does about its target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
    /// `Replace`, leaving a whiteout device at the old name.
    Whiteout,
}

/// What to make.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NewNode {
    Directory,
    Symlink(OsString),
    /// A regular or special file.
    Node {
        kind: Kind,
        rdev: u32,
    },
}

impl NewNode {
    pub(crate) const FILE: Self = Self::Node { kind: Kind::File, rdev: 0 };

    pub fn kind(&self) -> Kind {
        match self {
            Self::Directory => Kind::Directory,
            Self::Symlink(_) => Kind::Symlink,
            Self::Node { kind, .. } => *kind,
        }
    }

    pub(crate) fn target(&self) -> Option<&OsStr> {
        if let Self::Symlink(target) = self { Some(target) } else { None }
    }
}

pub const SETUID: u16 = 0o4000;
pub const SETGID: u16 = 0o2000;

/// The rights to a file, as in each third of a mode.
pub const MAY_READ: u16 = 4;
pub const MAY_WRITE: u16 = 2;
pub const MAY_SEARCH: u16 = 1;

/// The mode of `fallocate` that makes a hole.
pub const PUNCH_HOLE: i32 = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
