//! The names in one directory.
//!
//! Entries are ordered by a hash of their name, which is also their offset in a listing. So a
//! listing can go on from any offset, however the directory has changed meanwhile.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use rustc_hash::{FxHashMap, FxHashSet};

use crate::data::Round;
use crate::types::{Cookie, Micros, Name, cookie, spelling};

const MOST_ABSENT: usize = 256;

/// A name that we are changing, or lately changed, on the origin.
#[derive(Default)]
pub(super) struct Busy {
    /// The name's [`spelling::key`].
    pub key: u64,
    pub changes: u32,
    pub ended: Tick,
}

type Spellings = BTreeSet<(u64, Name)>;

/// `N` is a node, which in turn holds its directory.
pub struct Directory<N> {
    /// Holds every child that is in memory, also while the directory is not loaded.
    pub(super) entries: BTreeMap<(Cookie, Name), N>,
    /// The names of `entries` by their [`spelling::key`], once that has been asked for.
    pub(super) spellings: OnceLock<Box<Spellings>>,
    /// The rows of the index have been merged in.
    pub(super) loaded: bool,
    /// When `entries` was last known to be complete, or 0.
    pub listed: Micros,
    /// The origin may have changed since, so `listed` is good only during an outage.
    pub expired: bool,
    /// Opened, and not yet read from its start.
    pub is_unread: bool,
    /// Names that the origin lacked, and when.
    pub(super) absent: FxHashMap<Name, Micros>,
    pub(super) busy: FxHashMap<Cookie, Busy>,
    /// Listings that began before this cannot make the directory complete.
    pub(super) spoiled: Tick,
    /// The index has the entries in two to the power of this many rows.
    pub(super) row_bits: Option<u8>,
    pub(super) marked: Round,
    pub(super) used: AtomicBool,
    pub(super) queued: bool,
}

impl<N> Default for Directory<N> {
    fn default() -> Self {
        Self {
            entries: BTreeMap::new(),
            spellings: OnceLock::new(),
            loaded: false,
            listed: 0,
            expired: false,
            is_unread: false,
            absent: FxHashMap::default(),
            busy: FxHashMap::default(),
            spoiled: 0,
            row_bits: None,
            marked: 0,
            used: false.into(),
            queued: false,
        }
    }
}

impl<N> Directory<N> {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, name: &OsStr) -> Option<&N> {
        self.used.store(true, Ordering::Relaxed);
        let wanted = cookie(name);
        let mut alike = self.starting_at(wanted).take_while(|(cookie, ..)| *cookie == wanted);
        alike.find(|(_, own, _)| ***own == *name).map(|(.., node)| node)
    }

    pub(super) fn insert(&mut self, name: Name, node: N) {
        if let Some(spellings) = self.spellings.get_mut() {
            spellings.insert((spelling::key(&name), name.clone()));
        }
        self.entries.insert((cookie(&name), name), node);
    }

    pub(super) fn remove(&mut self, name: &Name) {
        if let Some(spellings) = self.spellings.get_mut() {
            spellings.remove(&(spelling::key(name), name.clone()));
        }
        self.entries.remove(&(cookie(name), name.clone()));
    }

    /// The entries that some filesystem would find under this name.
    pub fn spelled_like(&self, name: &OsStr) -> impl Iterator<Item = (&Name, &N)> {
        let index = || {
            Box::new(
                self.entries.keys().map(|(_, name)| (spelling::key(name), name.clone())).collect(),
            )
        };
        let (spellings, wanted) = (self.spellings.get_or_init(index), spelling::key(name));
        let alike = spellings
            .range((wanted, Name::from(OsStr::new("")))..)
            .take_while(move |(key, _)| *key == wanted);
        alike.filter_map(|(_, name)| Some((name, self.get(name)?)))
    }

    pub fn starting_at(&self, first: Cookie) -> impl Iterator<Item = (Cookie, &Name, &N)> {
        self.entries
            .range((first, Name::from(OsStr::new("")))..)
            .map(|((cookie, name), node)| (*cookie, name, node))
    }

    /// When the entries were last known to be complete, with no reason for doubt since.
    pub fn complete_at(&self) -> Micros {
        if self.expired { 0 } else { self.listed }
    }

    /// When the origin was last seen to lack a name that has no entry.
    pub fn absent_at(&self, name: &OsStr) -> Micros {
        self.absent.get(name).copied().unwrap_or(0).max(self.complete_at())
    }

    /// While we are changing a name, the entry is right and the origin is not.
    pub fn is_busy(&self, name: &OsStr) -> bool {
        self.busy.get(&cookie(name)).is_some_and(|busy| busy.changes > 0)
    }

    pub(super) fn outdates(&self, name: &OsStr, look: Tick) -> bool {
        self.busy.get(&cookie(name)).is_some_and(|busy| busy.changes > 0 || busy.ended > look)
    }

    /// The keys of the names for which a look is out of date.
    pub(super) fn outdated_keys(&self, look: Tick) -> FxHashSet<u64> {
        self.busy
            .values()
            .filter(|busy| busy.changes > 0 || busy.ended > look)
            .map(|busy| busy.key)
            .collect()
    }

    pub(super) fn note_absent(&mut self, name: Name, when: Micros) {
        if self.absent.len() >= MOST_ABSENT {
            self.absent.clear();
        }
        self.absent.insert(name, when);
    }

    /// Forgets finished changes that no look in flight predates.
    pub(super) fn purge_busy(&mut self, oldest_look: Tick) {
        self.busy.retain(|_, busy| busy.changes > 0 || busy.ended > oldest_look);
        self.busy.shrink_to(self.busy.len() * 2);
    }
}

/// Orders looks at the origin against our own changes to it.
pub type Tick = u64;
