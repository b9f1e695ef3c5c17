//! Bursts of writes that go straight to a remote origin, with one stamp at their end.
//!
//! A stat after each write would wait for the origin's client to deliver it. So a node's stamp stays
//! behind while writes follow one another. The new stamp also vouches for whatever someone else
//! changed meanwhile, unless the size gives that away, so a burst ends as soon as its writer pauses.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use derive_new::new;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::io::Errno;

use crate::names::{NameCache, Node, NodeKey, State};
use crate::origin::{Origin, OriginFile};
use crate::resolver::Resolver;
use crate::threads::{Activity, Pool};
use crate::types::{Error, LockKey, LockMode};

/// Writes that are further apart than this are in separate bursts.
pub const PAUSE: Duration = Duration::from_millis(50);

#[derive(new)]
pub struct Bursts {
    activity: Arc<Activity>,
    names: Arc<NameCache>,
    origin: Arc<Origin>,
    resolver: Arc<Resolver>,
    pool: Arc<Pool>,
    /// Taken after a node's lock.
    #[new(default)]
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    open: FxHashMap<NodeKey, Burst>,
    /// A thread is looking for pauses.
    is_watched: bool,
}

struct Burst {
    node: Node,
    /// The descriptor of the last write, whose handle ends the burst before it closes that.
    file: Weak<OriginFile>,
    last_write: Instant,
    is_ending: bool,
}

impl Bursts {
    /// Notes a write through `file` that has left the node with this `size`. The caller lets go of
    /// the node and then calls `start_watching`.
    pub(super) fn extend(&self, node: &Node, state: &mut State, file: &Arc<OriginFile>, size: u64) {
        (state.is_in_burst, state.meta.attr.size) = (true, size);
        self.names.save(state);
        let (file, last_write) = (Arc::downgrade(file), Instant::now());
        let burst = Burst { node: node.clone(), file, last_write, is_ending: false };
        self.table.lock().open.insert(node.key(), burst);
    }

    /// Has a thread look for pauses. A pool that can start none does that on the caller's thread.
    pub(super) fn start_watching(self: &Arc<Self>) {
        let is_watched = std::mem::replace(&mut self.table.lock().is_watched, true);
        if !is_watched {
            let own = self.clone();
            self.pool.spawn(move || own.watch());
        }
    }

    /// The descriptor of a node's burst, if it is in one.
    pub(super) fn file_of(&self, node: &Node) -> Option<Arc<OriginFile>> {
        node.read().is_in_burst.then(|| self.table.lock().open.get(&node.key())?.file.upgrade())?
    }

    /// Takes the stamp that ends a node's burst. This holds no writer up, and so may be overtaken
    /// by another change, which leaves the burst open.
    pub(super) fn try_to_end(&self, node: &Node) {
        let changed = node.read().changed;
        let (Ok(_active), true) = (self.activity.begin(), node.read().is_in_burst) else { return };
        let file = self.file_of(node);
        if let Some(file) = file.as_ref().filter(|file| file.traits().guesses_dates()) {
            // Unlike a stat, this must not cross a change that sets the mtime.
            let guard = self.origin.try_lock(&[(LockKey::Node(node.id), LockMode::Shared)]);
            if guard.is_none() || !node.read().is_in_burst {
                return;
            }
            file.hold_new_mtime();
        }
        let stat = file.as_ref().map_or(Err(Errno::BADF.into()), |file| {
            self.resolver.refresh_other_names(node, file.opener());
            file.stamp(false).map_err(Error::from)
        });
        let mut state = node.write();
        if state.is_in_burst && !state.changing && state.changed == changed {
            let size = Some(state.meta.attr.size);
            self.names.adopt_change(&mut state, &stat, size);
            state.changed = self.names.tick();
            self.table.lock().open.remove(&node.key());
        }
        // Closing the last reference to a descriptor may wait for the origin.
        drop(state);
    }

    /// Ends each burst whose writer has paused, until none is left.
    fn watch(self: Arc<Self>) {
        loop {
            std::thread::sleep(PAUSE / 2);
            let mut table = self.table.lock();
            if table.open.is_empty() || self.activity.running().is_err() {
                table.is_watched = false;
                return;
            }
            let is_due =
                |burst: &&mut Burst| !burst.is_ending && burst.last_write.elapsed() >= PAUSE;
            let begin_ending = |burst: &mut Burst| {
                burst.is_ending = true;
                burst.node.clone()
            };
            let due: Vec<Node> = table.open.values_mut().filter(is_due).map(begin_ending).collect();
            drop(table);
            for node in due {
                let own = self.clone();
                self.pool.spawn(move || own.end_paused(&node));
            }
        }
    }

    fn end_paused(&self, node: &Node) {
        self.try_to_end(node);
        let (state, mut table) = (node.read(), self.table.lock());
        match table.open.get_mut(&node.key()) {
            Some(burst) if state.is_in_burst => burst.is_ending = false,
            _ => drop(table.open.remove(&node.key())),
        }
    }
}
