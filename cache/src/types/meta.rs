//! What is stored of a node, in the index and in the journal.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use fcache_store::{FileId, Position};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use super::attr::{Attr, Credentials, Kind, Time};
use super::stat::Stat;
use super::trust::Micros;

/// Names a node for the kernel, and is its inode number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u64);

impl NodeId {
    pub const ROOT: Self = Self(1);
}

pub type Name = Arc<OsStr>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub dir: NodeId,
    pub name: Name,
}

pub type Links = SmallVec<[Link; 1]>;

/// The version of the origin's file that the cached data belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub size: u64,
    pub mtime: Time,
    pub ctime: Time,
    /// 0 matches any.
    pub identity: u64,
}

impl Stamp {
    pub fn of(stat: &Stat) -> Self {
        Self {
            size: stat.attr.size,
            mtime: stat.attr.mtime,
            ctime: stat.attr.ctime,
            identity: stat.identity,
        }
    }

    pub fn same_data(&self, stat: &Stat) -> bool {
        self.size == stat.attr.size && self.mtime == stat.attr.mtime
    }

    pub fn same_file(&self, stat: &Stat, stable_identity: bool) -> bool {
        !stable_identity || self.identity == 0 || self.identity == stat.identity
    }

    pub fn matches(&self, stat: &Stat, stable_identity: bool) -> bool {
        self.same_data(stat)
            && self.ctime == stat.attr.ctime
            && self.same_file(stat, stable_identity)
    }

    pub fn has_whole_seconds(&self) -> bool {
        self.mtime.nanos == 0 && self.ctime.nanos == 0
    }

    /// On an origin with whole-second times, another change could still leave this stamp.
    pub fn is_racy(&self) -> bool {
        let (now, ctime) = (Time::now(), self.ctime);
        let age_ms = now
            .secs
            .saturating_sub(ctime.secs)
            .saturating_mul(1000)
            .saturating_add(i64::from(now.nanos / 1_000_000));
        self.has_whole_seconds() && (-2000..1100).contains(&age_ms)
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub enum Xattrs {
    #[default]
    Unknown,
    Unsupported,
    Known(Box<[(OsString, Vec<u8>)]>),
    /// May have changed since, and so are good only during an outage.
    Stale(Box<[(OsString, Vec<u8>)]>),
}

impl Xattrs {
    pub fn expire(&mut self) {
        *self = match std::mem::take(self) {
            Self::Known(all) => Self::Stale(all),
            other => other,
        };
    }

    pub fn are_current(&self) -> bool {
        matches!(self, Self::Known(_) | Self::Unsupported)
    }
}

/// All that is stored of a node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Meta {
    pub id: NodeId,
    /// What the mount shows.
    pub attr: Attr,
    pub names: Links,
    /// `None` until the origin has the node.
    pub stamp: Option<Stamp>,
    pub content: Option<FileId>,
    /// When the origin last confirmed this.
    pub checked: Micros,
    /// Must be checked before its next use, however recent `checked` is.
    pub expired: bool,
    /// Data was fetched under a racy stamp, and is dropped at the next check.
    pub racy: bool,
    pub pinned: bool,
    pub target: Option<Name>,
    pub xattrs: Xattrs,
    /// Set while the journal tracks the node.
    pub pending: Option<Box<Pending>>,
}

/// How a tracked node differs from the origin's, its data aside.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pending {
    /// Where the origin has the node now.
    pub origin_names: Links,
    pub unsent: Unsent,
    /// Whom write-back acts as.
    pub writer: Option<Credentials>,
    pub writeback: WritebackState,
    /// Operations in the backlog that involve the node.
    #[serde(skip)]
    pub ops: u32,
    /// Those among them that put it in another file's place, and so need its data.
    #[serde(skip)]
    pub replacing: u32,
    /// The origin may have done its next rename, or its creation, without our knowing. Until
    /// that is settled, its path must not be used and the operation must not be cancelled.
    #[serde(skip)]
    pub maybe_done: bool,
    /// The oldest journal entry that recovery needs for it.
    #[serde(skip)]
    pub logged_at: Position,
}

/// Attributes that travel with write-back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unsent {
    pub mode: bool,
    pub times: bool,
}

impl Unsent {
    pub fn any(self) -> bool {
        self.mode || self.times
    }
}

/// Why the origin's file may differ from the stamp with nobody else at work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum WritebackState {
    #[default]
    Idle,
    /// We made or changed it, and the origin has not synced that.
    Unsynced,
    /// The same, and there has been a power cut since, which may have undone it.
    MaybeUndone,
    /// A pass began at this time, and keeps the size within these bounds. It may have begun on
    /// a file that was itself unsynced.
    InProgress { since: Time, least: u64, most: u64, unsynced: bool },
}

impl Meta {
    pub fn new(id: NodeId, attr: Attr, stamp: Option<Stamp>, checked: Micros) -> Self {
        Self {
            id,
            attr,
            names: Links::new(),
            stamp,
            content: None,
            checked,
            expired: false,
            racy: false,
            pinned: false,
            target: None,
            xattrs: Xattrs::Unknown,
            pending: None,
        }
    }

    pub fn origin_names(&self) -> &Links {
        self.pending.as_ref().map_or(&self.names, |pending| &pending.origin_names)
    }

    /// Makes one of its names the one by which the origin is reached.
    pub fn prefer_name(&mut self, link: &Link) {
        let on_origin = self.pending.as_mut().map(|pending| &mut pending.origin_names);
        for names in [&mut self.names].into_iter().chain(on_origin) {
            names.iter().position(|own| own == link).inspect(|index| names.swap(0, *index));
        }
    }

    pub fn is_orphan(&self) -> bool {
        self.names.is_empty() && self.id != NodeId::ROOT
    }

    pub fn is_directory(&self) -> bool {
        self.attr.kind == Kind::Directory
    }

    pub fn is_linked(&self) -> bool {
        !self.is_directory() && self.attr.nlink > 1
    }

    pub fn ops(&self) -> u32 {
        self.pending.as_ref().map_or(0, |pending| pending.ops)
    }

    pub fn is_maybe_done(&self) -> bool {
        self.pending.as_ref().is_some_and(|pending| pending.maybe_done)
    }

    pub fn unsent(&self) -> Unsent {
        self.pending.as_ref().map(|pending| pending.unsent).unwrap_or_default()
    }

    pub fn writeback(&self) -> WritebackState {
        self.pending.as_ref().map(|pending| pending.writeback).unwrap_or_default()
    }

    pub fn is_being_written(&self) -> bool {
        matches!(self.writeback(), WritebackState::InProgress { .. })
    }

    /// Shows a change to the data of a tracked file, whose times write-back will carry.
    pub fn note_data_change(&mut self, size: u64, time: Time) {
        (self.attr.size, self.attr.mtime, self.attr.ctime) = (size, time, time);
        self.pending.get_or_insert_default().unsent.times = true;
    }

    /// Takes from the origin's attributes those that neither data nor an unsent change decides.
    pub fn adopt_ownership(&mut self, stat: &Stat) {
        let origin = &stat.attr;
        (self.attr.uid, self.attr.gid) = (origin.uid, origin.gid);
        // Our names are the worse count, since others may have removed some.
        let known = if stat.counts_links { 0 } else { self.names.len() as u32 };
        self.attr.nlink = origin.nlink.max(known);
        if !self.unsent().mode {
            self.attr.mode = origin.mode;
        }
    }

    /// Takes all of the origin's attributes, for a node with nothing unwritten.
    pub fn adopt(&mut self, stat: &Stat) {
        let own = self.attr;
        self.attr = Attr { mode: own.mode, ..stat.attr };
        self.adopt_ownership(stat);
        // The origin may hold the time that the user saw less precisely.
        if self.unsent().times || self.stamp.is_some_and(|stamp| stamp.same_data(stat)) {
            self.attr.mtime = own.mtime;
        }
        if self.unsent().times {
            self.attr.atime = own.atime;
        }
        if self.stamp.is_some_and(|stamp| stamp.ctime == stat.attr.ctime) {
            self.attr.ctime = own.ctime;
        }
        self.stamp = Some(Stamp::of(stat));
    }
}

pub type Cookie = u64;

/// Lower offsets belong to `.` and `..`.
pub const FIRST_COOKIE: Cookie = 2;

pub const COOKIE_BITS: u32 = 62;

pub fn cookie(name: &OsStr) -> Cookie {
    (xxh3_64(name.as_bytes()) >> (64 - COOKIE_BITS)).max(FIRST_COOKIE)
}
