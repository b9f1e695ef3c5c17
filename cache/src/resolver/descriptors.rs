//! The open files of the origin that are held for nodes.
//!
//! Closing can wait for the origin, so no descriptor is dropped under a lock.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::custody::{Custody, Deposit, Purpose};
use crate::names::{Node, NodeKey};
use crate::origin::OriginFile;
use crate::threads::descriptor_share;
use crate::types::Result;

/// How many users' descriptors are held for the misses of one file.
const MOST_PER_NODE: usize = 3;

/// A descriptor, and the version of its node that it was opened for.
#[derive(Clone)]
pub struct Descriptor {
    pub file: Arc<OriginFile>,
    /// `None` once the origin's file is known to have changed.
    pub(super) version: Option<u32>,
    pub(super) incarnation: u16,
    /// Set once it is kept.
    deposit: Option<Arc<Deposit>>,
}

type Held = SmallVec<[Descriptor; 1]>;

pub struct Descriptors {
    /// A bounded few, for misses.
    recent: Mutex<LruCache<NodeKey, Held>>,
    /// For open files that could not be opened again, since they have lost their name or their
    /// mode.
    kept: Mutex<FxHashMap<NodeKey, Held>>,
    /// For files that are being written back.
    lent: Mutex<FxHashMap<NodeKey, Descriptor>>,
    custody: Arc<Custody>,
}

/// While it lasts, a node's misses read the file that is being written back.
pub struct Loan<'a> {
    descriptors: &'a Descriptors,
    node: NodeKey,
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        let _returned = self.descriptors.lent.lock().remove(&self.node);
    }
}

impl Default for Descriptors {
    fn default() -> Self {
        let most = NonZeroUsize::new(descriptor_share(256) / 2).unwrap_or(NonZeroUsize::MIN);
        Self {
            recent: Mutex::new(LruCache::new(most)),
            kept: Mutex::default(),
            lent: Mutex::default(),
            custody: Arc::default(),
        }
    }
}

impl Descriptor {
    pub fn new(node: &Node, file: OriginFile) -> Self {
        let state = node.read();
        Self {
            file: Arc::new(file),
            version: Some(state.version),
            incarnation: state.incarnation,
            deposit: None,
        }
    }

    /// For the version that the node stood for before `open` began.
    pub(super) fn opened(node: &Node, open: impl FnOnce() -> Result<OriginFile>) -> Result<Self> {
        let state = node.read();
        let (version, incarnation) = (Some(state.version), state.incarnation);
        drop(state);
        Ok(Self { file: Arc::new(open()?), version, incarnation, deposit: None })
    }

    /// The same descriptor, after the node has taken on what it is open on.
    pub fn renewed(&self, node: &Node) -> Self {
        Self { version: Some(node.read().version), ..self.clone() }
    }

    fn is_replaced_by(&self, other: &Self) -> bool {
        self.incarnation != other.incarnation
            || (self.file.opener().opens_like(other.file.opener())
                && (other.file.can_write() || !self.file.can_write()))
    }
}

impl Descriptors {
    pub fn remember(&self, node: &Node, descriptor: Descriptor) {
        let mut recent = self.recent.lock();
        let old = recent.pop(&node.key()).unwrap_or_default();
        let is_other = |old: &&Descriptor| !old.file.opener().opens_like(descriptor.file.opener());
        let others: Held = old.iter().filter(is_other).take(MOST_PER_NODE - 1).cloned().collect();
        let _displaced = recent.push(node.key(), [descriptor].into_iter().chain(others).collect());
        drop(recent);
    }

    pub fn custody(&self) -> &Arc<Custody> {
        &self.custody
    }

    pub fn keep(&self, node: &Node, mut descriptor: Descriptor) {
        let deposit = || Arc::new(self.custody.deposit(node.id, &descriptor.file, Purpose::Kept));
        descriptor.deposit.get_or_insert_with(deposit);
        let mut kept = self.kept.lock();
        let old = kept.remove(&node.key()).unwrap_or_default();
        let others: Held =
            old.iter().filter(|old| !old.is_replaced_by(&descriptor)).cloned().collect();
        kept.insert(node.key(), [descriptor].into_iter().chain(others).collect());
        drop(kept);
    }

    /// The stamp proves nothing during write-back, so a file opened by name then could be anyone's.
    pub fn lend(&self, node: &Node, descriptor: Descriptor) -> Loan<'_> {
        let _displaced = self.lent.lock().insert(node.key(), descriptor);
        Loan { descriptors: self, node: node.key() }
    }

    pub fn has(&self, node: &Node) -> bool {
        self.recent.lock().contains(&node.key()) || self.kept.lock().contains_key(&node.key())
    }

    /// Has the node's misses open its file again, if they can.
    pub fn outdate_recent(&self, node: &Node) {
        self.recent
            .lock()
            .peek_mut(&node.key())
            .into_iter()
            .flatten()
            .for_each(|held| held.version = None);
    }

    /// Takes all of a node's descriptors but for the kept ones that `stay`. Drop them unlocked.
    pub(super) fn take(
        &self,
        node: &Node,
        stay: impl Fn(&Descriptor) -> bool,
    ) -> [Option<Held>; 2] {
        let recent = self.recent.lock().pop(&node.key());
        let mut kept = self.kept.lock();
        let old = kept.remove(&node.key());
        let staying: Held = old.iter().flatten().filter(|held| stay(held)).cloned().collect();
        kept.extend((!staying.is_empty()).then(|| (node.key(), staying)));
        [recent, old]
    }

    /// Lets go of an origin that is away, so that it can be unmounted.
    pub fn close_all_recent(&self) {
        let mut recent = self.recent.lock();
        let empty = LruCache::new(recent.cap());
        let _closed = std::mem::replace(&mut *recent, empty);
        drop(recent);
    }

    pub fn has_recent(&self) -> bool {
        !self.recent.lock().is_empty()
    }

    pub(super) fn lent(&self, node: &Node) -> Option<Descriptor> {
        self.lent.lock().get(&node.key()).cloned()
    }

    pub(super) fn kept(&self, node: &Node) -> Held {
        self.kept.lock().get(&node.key()).cloned().unwrap_or_default()
    }

    pub(super) fn recent(&self, node: &Node) -> Held {
        self.recent.lock().get(&node.key()).cloned().unwrap_or_default()
    }
}
