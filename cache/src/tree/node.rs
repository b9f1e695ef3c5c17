//! A node: one file, directory or other thing, as the mount shows it and as the origin has it.

use std::ffi::{OsStr, OsString};
use std::hash::{Hash, Hasher};
use std::sync::{Arc, Weak};

use fcache_store::{Extents, FileId, Position};
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::directory::Directory;
use super::shown::Shown;
use crate::attr::{Attr, Credentials, Kind, Time};
use crate::origin::Stat;
use crate::trust::Micros;
use crate::unsaved::Round;

/// Names a node for the kernel, and is its inode number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u64);

impl NodeId {
    pub const ROOT: Self = Self(1);
}

pub type Name = Arc<OsStr>;

/// Orders looks at the origin against our own changes to it.
pub type Tick = u64;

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
    pub doubt: Doubt,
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
pub enum Doubt {
    #[default]
    None,
    /// We made or changed it, and the origin has not synced that.
    Unsynced,
    /// The same, and there has been a power cut since, which may have undone it.
    MaybeUndone,
    /// A pass began at this time, and keeps the size within these bounds. It may have begun on
    /// a file that was itself unsynced.
    Writing { since: Time, least: u64, most: u64, unsynced: bool },
}

pub struct State {
    pub meta: Meta,
    pub directory: Option<Box<Directory>>,
    pub lookups: u64,
    pub handles: u32,
    /// The handles that can write.
    pub writers: u32,
    /// Grows with each outside change, which voids descriptors and the kernel's listing.
    pub version: u32,
    /// Grows when the node moves to another file of the origin, such as a conflict copy.
    pub incarnation: u16,
    pub shown: Shown,
    /// Looks at the origin that began before this are out of date.
    pub changed: Tick,
    /// One of our changes is under way on the origin.
    pub changing: bool,
    /// It is being removed on the origin, and whoever opens it waits for that.
    pub leaving: bool,
    /// Someone else took its last known name, perhaps by renaming it.
    pub displaced: bool,
    /// The device that the origin reported it on during this mount, or 0.
    pub device: u32,
    /// No longer in the table.
    pub collected: bool,
    /// We made it on the origin, which has not synced it.
    pub created: bool,
    /// We changed it on the origin, which has not synced that.
    pub unsynced: bool,
    /// Ranges that a partial conflict copy lacks, which its open handles must not read as zeros.
    pub lost: Option<Box<Extents>>,
    pub marked: Round,
}

#[derive(Clone)]
pub struct Node {
    pub id: NodeId,
    /// Only the holder of the tree's structure lock may hold two of these at once.
    pub(super) state: Arc<RwLock<State>>,
}

/// Stands for one node. An id does not: once its node is collected, another may get it.
pub struct NodeKey(Weak<RwLock<State>>);

impl PartialEq for NodeKey {
    fn eq(&self, other: &Self) -> bool {
        self.0.ptr_eq(&other.0)
    }
}

impl Eq for NodeKey {}

impl Hash for NodeKey {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.as_ptr().hash(hasher);
    }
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

    pub fn is_nameless(&self) -> bool {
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

    pub fn doubt(&self) -> Doubt {
        self.pending.as_ref().map(|pending| pending.doubt).unwrap_or_default()
    }

    pub fn is_being_written(&self) -> bool {
        matches!(self.doubt(), Doubt::Writing { .. })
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

impl Node {
    pub(super) fn new(meta: Meta) -> Self {
        let id = meta.id;
        let state = State {
            meta,
            directory: None,
            lookups: 0,
            handles: 0,
            writers: 0,
            version: 0,
            incarnation: 0,
            shown: Shown::default(),
            changed: 0,
            changing: false,
            leaving: false,
            displaced: false,
            device: 0,
            collected: false,
            created: false,
            unsynced: false,
            lost: None,
            marked: 0,
        };
        Self { id, state: Arc::new(RwLock::new(state)) }
    }

    pub fn key(&self) -> NodeKey {
        NodeKey(Arc::downgrade(&self.state))
    }

    pub fn read(&self) -> RwLockReadGuard<'_, State> {
        self.state.read()
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, State> {
        self.state.write()
    }
}

impl State {
    /// Has no name here but may have one on the origin, so that its data still matters to
    /// others, and they can still change it.
    pub fn has_strayed(&self) -> bool {
        self.meta.is_nameless() && (self.displaced || self.meta.attr.nlink > 0)
    }

    /// Is open, and we removed the names that we knew of it but not all that it has.
    pub fn awaits_name(&self) -> bool {
        self.has_strayed() && !self.displaced && self.handles > 0
    }

    /// Notes for the journal that a power cut could undo the stamp. True if that is news.
    pub fn doubt_if_unsynced(&mut self) -> bool {
        let is_unsynced = (self.created || self.unsynced) && self.meta.attr.kind == Kind::File;
        let pending = self.meta.pending.as_mut().filter(|pending| pending.doubt == Doubt::None);
        pending.filter(|_| is_unsynced).map(|pending| pending.doubt = Doubt::Unsynced).is_some()
    }

    pub fn directory_mut(&mut self) -> &mut Directory {
        self.directory.get_or_insert_default()
    }
}
