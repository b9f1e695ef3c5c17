//! A node: one file, directory or other thing, as the mount shows it and as the origin has it.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, Weak};

use fcache_store::Extents;
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use smallvec::SmallVec;

use super::directory::{Directory, Tick};
use super::kernel_cache::KernelCache;
use crate::data::Round;
use crate::journal::{Allowance, Lag, Record, Reservation, entry_bytes};
use crate::options::Matched;
use crate::types::{Kind, Meta, NodeId, Opener, WritebackState};

pub struct State {
    pub meta: Meta,
    pub directory: Option<Box<Directory<Node>>>,
    pub lookups: u64,
    /// One for each open handle.
    pub openers: Vec<Arc<Opener>>,
    /// Set while the journal tracks the node.
    pub(super) allowance: Option<Box<Allowance>>,
    /// The origin has refused its data, so the next change to that is not deferred.
    pub is_refused: bool,
    /// Grows with each outside change, which voids descriptors and the kernel's listing.
    pub version: u32,
    /// Grows when the node moves to another file of the origin, such as a conflict copy.
    pub incarnation: u16,
    pub kernel_cache: KernelCache,
    /// Looks at the origin that began before this are out of date.
    pub changed: Tick,
    /// One of our changes is under way on the origin.
    pub changing: bool,
    /// The origin has writes of ours that the stamp and the times do not show yet.
    pub is_in_burst: bool,
    /// It is being removed on the origin, and whoever opens it waits for that.
    pub leaving: bool,
    /// Someone else took its last known name, perhaps by renaming it.
    pub displaced: bool,
    /// The device that the origin reported it on during this mount, or 0.
    pub device: u32,
    /// The users whom the origin has said that it lets change the node, as it is now.
    pub writable_by: SmallVec<[u32; 2]>,
    /// No longer in the table.
    pub collected: bool,
    /// We made it on the origin, which has not synced it.
    pub created: bool,
    /// We changed it on the origin, which has not synced that.
    pub unsynced: bool,
    /// Ranges that a partial conflict copy lacks, which its open handles must not read as zeros.
    pub lost: Option<Box<Extents>>,
    pub marked: Round,
    /// When it last got a name, or [`State::SHED`].
    pub(super) named: Round,
    /// How many files in this directory have locks on the origin.
    pub locked_files: u32,
    /// It has had several names, so the index may have a header for it.
    pub(super) was_linked: bool,
    /// We gave it a further name, and the origin shows each name as a file of its own.
    pub(super) has_hidden_links: bool,
    /// The rules and pins that hold for it, and the epoch in which they were matched, or 0.
    pub(super) matched: Option<Arc<Matched>>,
    pub(super) matched_in: u32,
}

/// What the kernel holds of a node that an earlier engine gave it.
pub struct Inherited {
    /// Where it was last seen.
    pub dir: NodeId,
    pub lookups: u64,
    pub openers: Vec<Arc<Opener>>,
    /// The origin may not have synced a change of ours to it.
    pub unsynced: bool,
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

impl Node {
    pub(super) fn new(meta: Meta) -> Self {
        let (id, was_linked) = (meta.id, meta.is_linked());
        let state = State {
            meta,
            directory: None,
            lookups: 0,
            openers: Vec::new(),
            allowance: None,
            is_refused: false,
            version: 0,
            incarnation: 0,
            kernel_cache: KernelCache::default(),
            changed: 0,
            changing: false,
            is_in_burst: false,
            leaving: false,
            displaced: false,
            device: 0,
            writable_by: SmallVec::new(),
            collected: false,
            created: false,
            unsynced: false,
            lost: None,
            marked: 0,
            named: 0,
            locked_files: 0,
            was_linked,
            has_hidden_links: false,
            matched: None,
            matched_in: 0,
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

/// What a node's allowance covers besides its record: its retirement, and some growth.
const ALLOWANCE_SLACK: u64 = 64;

impl State {
    /// The index has given up its row.
    pub(super) const SHED: Round = Round::MAX;

    pub fn is_referenced(&self) -> bool {
        self.lookups > 0 || self.is_open()
    }

    pub fn is_open(&self) -> bool {
        !self.openers.is_empty()
    }

    pub fn is_open_for_writing(&self) -> bool {
        self.openers.iter().any(|opener| opener.can_write())
    }

    /// The room that its record takes.
    pub fn record_bytes(&self) -> u64 {
        entry_bytes(&Record::node(&self.meta))
    }

    /// How far the journal's record of it is behind.
    pub fn lag(&self) -> Lag {
        self.allowance.as_ref().map_or(Lag::None, |allowance| allowance.lag())
    }

    pub(super) fn fall_behind(&mut self, lag: Lag) {
        let lag = lag.max(self.lag());
        self.allowance.iter_mut().for_each(|allowance| allowance.set_lag(lag));
    }

    /// Notes that the journal has it as it is now.
    pub fn note_logged(&mut self) {
        let bytes = self.record_bytes() + ALLOWANCE_SLACK;
        if let Some(allowance) = &mut self.allowance {
            allowance.resize(bytes);
            allowance.set_lag(Lag::None);
        }
    }

    /// Logs it in an entry of its own.
    pub fn log(&mut self, room: &mut Reservation) {
        room.note(&[Record::node(&self.meta)]);
        self.note_logged();
    }

    /// Has no name here but may have one on the origin, so that its data still matters to
    /// others, and they can still change it.
    pub fn is_detached(&self) -> bool {
        self.meta.is_orphan() && (self.displaced || self.meta.attr.nlink > 0)
    }

    /// Is open, and we removed the names that we knew of it but not all that it has.
    pub fn awaits_name(&self) -> bool {
        self.is_detached() && !self.displaced && self.is_open()
    }

    /// Whether a power cut could undo the stamp, and the journal does not say so.
    pub fn has_unlogged_risk(&self) -> bool {
        let is_idle = self
            .meta
            .pending
            .as_ref()
            .is_some_and(|pending| pending.writeback == WritebackState::Idle);
        (self.created || self.unsynced) && self.meta.attr.kind == Kind::File && is_idle
    }

    /// Notes that for the journal. True if it is news.
    pub fn note_if_unsynced(&mut self) -> bool {
        let is_news = self.has_unlogged_risk();
        if is_news {
            self.meta.pending.get_or_insert_default().writeback = WritebackState::Unsynced;
        }
        is_news
    }

    pub fn directory_mut(&mut self) -> &mut Directory<Node> {
        self.directory.get_or_insert_default()
    }
}
