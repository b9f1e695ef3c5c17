//! Temperatures in the index: one row for each shard of the tracker.
//!
//! The index holds nodes by directory, so each file is saved with the id of its directory. A row
//! that cannot be read is a missing one.

use std::ops::ControlFlow;
use std::sync::Arc;

use derive_new::new;
use fcache_policy::{HeatShard, HeatTracker};
use fcache_store::StoreError;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::journal::Journal;
use crate::names::{NameCache, Node};
use crate::threads::Activity;
use crate::types::NodeId;

/// The key is this and the shard's number.
const PREFIX: u8 = b'h';

#[derive(Serialize, Deserialize)]
struct Row {
    shard: HeatShard,
    /// One for each of the shard's files.
    directories: Vec<Option<NodeId>>,
}

/// The rows whose keys begin with `prefix`.
fn rows(journal: &Journal, prefix: &[u8]) -> Vec<Row> {
    let mut rows = Vec::new();
    if journal.usable().is_ok() {
        let _ = journal.store().index.scan(prefix, &[], |_, value| {
            rows.extend(postcard::from_bytes::<Row>(value));
            ControlFlow::Continue(())
        });
    }
    rows
}

fn directories_by_file(rows: &[Row]) -> FxHashMap<NodeId, NodeId> {
    let pairs = rows.iter().flat_map(|row| row.shard.files().zip(&row.directories));
    pairs.filter_map(|(file, dir)| Some((NodeId(file), (*dir)?))).collect()
}

/// A tracker with the temperatures that were saved last.
pub fn restored_heat(journal: &Journal) -> HeatTracker {
    let shards: Vec<_> = rows(journal, &[PREFIX]).into_iter().map(|row| row.shard).collect();
    HeatTracker::restored(&shards)
}

#[derive(Clone, new)]
pub struct SavedHeat {
    activity: Arc<Activity>,
    journal: Arc<Journal>,
    names: Arc<NameCache>,
    tracker: Arc<HeatTracker>,
}

impl SavedHeat {
    /// Writes the shards that have changed. Returns whether that was any.
    pub(super) fn save_rows(&self) -> Result<bool, StoreError> {
        let (index, mut has_changed) = (&self.journal.store().index, false);
        for shard in self.tracker.take_unsaved(self.activity.uptime_ms()) {
            let key = [PREFIX, shard.number()];
            let old = rows(&self.journal, &key);
            match (shard.is_empty(), old.is_empty()) {
                (true, true) => continue,
                (true, false) => index.delete(&key)?,
                (false, _) => index.put_bulky(&key, &self.encode(shard, &old))?,
            }
            has_changed = true;
        }
        Ok(has_changed)
    }

    /// A file that is not in memory keeps the directory that it has in the `old` rows.
    fn encode(&self, shard: HeatShard, old: &[Row]) -> Vec<u8> {
        let known = directories_by_file(old);
        let directory = |id| match self.names.get(id) {
            Ok(node) => node.read().meta.names.first().map(|link| link.dir),
            Err(_) => known.get(&id).copied(),
        };
        let directories = shard.files().map(NodeId).map(directory).collect();
        postcard::to_stdvec(&Row { shard, directories }).expect("plain data always encodes")
    }

    /// Returns a function that finds a tracked file in memory, or else in its saved directory.
    pub fn finder(&self) -> impl Fn(NodeId) -> Option<Node> {
        let directories =
            std::cell::LazyCell::new(|| directories_by_file(&rows(&self.journal, &[PREFIX])));
        move |id| {
            self.names.referenced(id).ok().or_else(|| {
                let dir = self.names.find(*directories.get(&id)?).ok()?;
                self.names.in_directory(&dir, |_, _| ()).and_then(|()| self.names.get(id)).ok()
            })
        }
    }
}
