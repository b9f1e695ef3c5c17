//! Counting the use of files, for their temperatures and for the estimated hit rates.

use std::ops::Range;
use std::sync::Arc;

use derive_new::new;
use fcache_policy::{Access, HeatTracker};

use crate::data::DataCache;
use crate::names::{NameCache, Node};
use crate::options::{Mode, Settings};
use crate::threads::Activity;
use crate::types::NodeId;

#[derive(new)]
pub struct HeatRecorder {
    settings: Arc<Settings>,
    activity: Arc<Activity>,
    data: Arc<DataCache>,
    names: Arc<NameCache>,
    tracker: Arc<HeatTracker>,
}

impl HeatRecorder {
    /// The caller does not hold the node's lock.
    pub fn record(&self, node: &Node, range: &Range<u64>, is_write: bool) {
        let (options, matched) = (self.settings.get(), self.names.matched(node));
        if options.hot_track {
            let len = range.end - range.start;
            self.tracker.record(node.id.0, range.start, len, is_write, self.activity.uptime_ms());
        }
        let access = match matched.mode(options.mode) {
            _ if matched.excluding_line().is_some() => return,
            _ if !is_write => Access::Read,
            Mode::Writethrough | Mode::Writeback => Access::Write,
            Mode::Writearound | Mode::Cleaner => return,
        };
        self.data.sample(node.id, range, access, || node.read().meta.attr.size);
    }

    /// Counts one read for an open whose reads the kernel serves by itself.
    pub fn record_open(&self, node: NodeId) {
        if self.settings.get().hot_track {
            self.tracker.record(node.0, 0, 1, false, self.activity.uptime_ms());
        }
    }

    /// A new file does not inherit the heat of one that had its id.
    pub fn forget(&self, node: NodeId) {
        self.tracker.forget(node.0);
    }
}
