//! The progress bar of long commands. It is drawn on standard error only if
//! that is a terminal, and leaves no trace.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use crate::control::Progress;
use crate::output;

const WITH_BYTES: &str = "{prefix} {wide_bar} {binary_bytes}/{binary_total_bytes} {binary_bytes_per_sec} {eta} left {msg}";
const WITH_PATHS: &str = "{prefix} {wide_bar} {pos}/{len} {per_sec} {eta} left";

/// One line that shows how far a command is.
pub struct Bar(ProgressBar);

impl Bar {
    /// A bar that measures bytes.
    pub fn of_bytes(activity: &'static str) -> Self {
        Bar::new(activity, WITH_BYTES, 0)
    }

    /// A bar that counts up to `paths`.
    pub fn of_paths(activity: &'static str, paths: usize) -> Self {
        Bar::new(activity, WITH_PATHS, paths as u64)
    }

    fn new(activity: &'static str, template: &str, length: u64) -> Self {
        let style = ProgressStyle::with_template(template).expect("the templates are constants");
        let bar = ProgressBar::with_draw_target(Some(length), ProgressDrawTarget::stderr());
        let bar = bar.with_style(style).with_prefix(activity);
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(200));
        }
        Bar(bar)
    }

    /// Shows a report from the daemon.
    pub fn show(&self, progress: Progress) {
        let (done, total, note) = match progress {
            Progress::Mounted | Progress::Pausing => return,
            Progress::Draining { bytes, operations } => {
                // Writers may add pending changes during the drain.
                let length = self.0.length().unwrap_or_default();
                let total = length.max(self.0.position() + bytes);
                let note = (operations > 0).then(|| output::counted(operations, "operation"));
                (total - bytes, total, note.unwrap_or_default())
            }
            Progress::Warming(tally) => {
                let note = format!("{}/{} files", tally.files, tally.total_files);
                (tally.bytes, tally.total_bytes, note)
            }
        };
        self.0.set_length(total);
        self.0.set_position(done);
        self.0.set_message(note);
    }

    /// Counts one path as done.
    pub fn advance(&self) {
        self.0.inc(1);
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
