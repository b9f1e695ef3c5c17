//! The list of rejected changes. It changes only under the name cache's structure lock, in the
//! same journal entry as the nodes.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use fcache_store::Position;
use parking_lot::Mutex;

use crate::data::EDIT_BYTES;
use crate::journal::{Allowance, Journal, entry_bytes};
use crate::types::{NodeId, OpId, RejectedChange, Rejection};

struct Entry {
    rejection: Arc<Rejection>,
    bytes: u64,
    logged_at: Position,
    /// An `fsync` of its file has failed for it during this mount.
    is_reported: bool,
    _allowance: Allowance,
}

#[derive(Default)]
pub struct Rejections {
    /// Taken after the locks of nodes, and before that of a cached file.
    entries: Mutex<BTreeMap<OpId, Entry>>,
    /// The file at which an ordered log has stopped, until its `fsync` has failed for that.
    stopped_at: Mutex<Option<(NodeId, i32)>>,
    count: AtomicUsize,
    kept_bytes: AtomicU64,
}

impl Rejections {
    pub fn len(&self) -> usize {
        self.count.load(Ordering::SeqCst)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn kept_bytes(&self) -> u64 {
        self.kept_bytes.load(Ordering::Relaxed)
    }

    /// `logged_at` is the oldest entry that recovery needs for it and its `bytes` of data.
    pub fn insert(&self, rejection: Rejection, bytes: u64, logged_at: Position, journal: &Journal) {
        let _allowance = journal.allowance(entry_bytes(&rejection) + EDIT_BYTES, 0);
        let (id, mut entries) = (rejection.id, self.entries.lock());
        entries.insert(
            id,
            Entry {
                rejection: Arc::new(rejection),
                bytes,
                logged_at,
                is_reported: false,
                _allowance,
            },
        );
        self.count.store(entries.len(), Ordering::SeqCst);
        self.kept_bytes.fetch_add(bytes, Ordering::Relaxed);
    }

    /// Returns where it was logged, if it was listed.
    pub fn remove(&self, id: OpId) -> Option<Position> {
        let mut entries = self.entries.lock();
        let entry = entries.remove(&id)?;
        self.count.store(entries.len(), Ordering::SeqCst);
        self.kept_bytes.fetch_sub(entry.bytes, Ordering::Relaxed);
        Some(entry.logged_at)
    }

    pub fn note_stop(&self, node: NodeId, errno: i32) {
        *self.stopped_at.lock() = Some((node, errno));
    }

    pub fn report_stop(&self, node: NodeId) -> Option<i32> {
        self.stopped_at.lock().take_if(|(own, _)| *own == node).map(|(_, errno)| errno)
    }

    pub fn get(&self, id: OpId) -> Option<Arc<Rejection>> {
        self.entries.lock().get(&id).map(|entry| entry.rejection.clone())
    }

    /// Each with its bytes of data, oldest first.
    pub fn all(&self) -> Vec<(Arc<Rejection>, u64)> {
        self.entries.lock().values().map(|entry| (entry.rejection.clone(), entry.bytes)).collect()
    }

    /// The error of a rejection that holds data of the file at this path.
    pub fn errno_of_data_at(&self, path: &Path) -> Option<i32> {
        let entries = self.entries.lock();
        let mut rejections = entries.values().map(|entry| &entry.rejection);
        rejections
            .find(|own| matches!(own.change, RejectedChange::Write) && own.path == path)
            .map(|own| own.errno)
    }

    /// The error of this file's rejections, unless they have all been reported.
    pub fn report(&self, node: NodeId, path: Option<&Path>) -> Option<i32> {
        let mut entries = self.entries.lock();
        let is_about = |own: &Rejection| {
            own.node == node || own.paths().chain([own.shown_path()]).any(|own| Some(own) == path)
        };
        let unreported =
            entries.values_mut().filter(|entry| !entry.is_reported && is_about(&entry.rejection));
        unreported.fold(None, |_, entry| {
            entry.is_reported = true;
            Some(entry.rejection.errno)
        })
    }

    /// Logs again those from before `before`. Pass the result to [`Self::oldest_logged`] once
    /// their data is committed.
    pub fn log_again(
        &self,
        before: Position,
        mut log: impl FnMut(&Rejection) -> Option<Position>,
    ) -> Vec<(OpId, Position)> {
        let entries = self.entries.lock();
        let old = entries.iter().filter(|(_, entry)| entry.logged_at < before);
        old.map_while(|(id, entry)| Some((*id, log(&entry.rejection)?))).collect()
    }

    pub fn oldest_logged(&self, renewed: Vec<(OpId, Position)>) -> Option<Position> {
        let mut entries = self.entries.lock();
        for (id, at) in renewed {
            entries.entry(id).and_modify(|entry| entry.logged_at = at);
        }
        entries.values().map(|entry| entry.logged_at).min()
    }
}
