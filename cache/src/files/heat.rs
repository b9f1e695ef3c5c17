//! Counting the use of files, for `fcache heat`.

use std::ops::Range;
use std::sync::Arc;

use derive_new::new;
use fcache_policy::HeatTracker;

use crate::options::Settings;
use crate::threads::Activity;
use crate::types::NodeId;

#[derive(new)]
pub struct HeatRecorder {
    settings: Arc<Settings>,
    activity: Arc<Activity>,
    tracker: Arc<HeatTracker>,
}

impl HeatRecorder {
    pub fn record(&self, node: NodeId, range: &Range<u64>, is_write: bool) {
        if self.settings.get().hot_track {
            self.tracker.record(
                node.0,
                range.start,
                range.end - range.start,
                is_write,
                self.activity.uptime_ms(),
            );
        }
    }

    /// A new file does not inherit the heat of one that had its id.
    pub fn forget(&self, node: NodeId) {
        self.tracker.forget(node.0);
    }
}
