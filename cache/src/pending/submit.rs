//! The one door by which a change becomes pending.

use super::changes::PendingChanges;
use super::flush::Waiting;
use super::request::Request;
use super::route::Route;
use super::submission::{Attempt, Submission, Submitted};
use super::tasks::Needs;
use crate::types::{Action, Edit, Error, Result, overlap};

impl PendingChanges {
    /// Routes a change and, if it may be deferred, logs it. For that it waits for room as long as
    /// write-back makes any. If there is none, the change is routed again as one that cannot be
    /// logged, so the origin first gets all that the change must not overtake.
    pub fn submit(&self, submission: &Submission) -> Result<Submitted> {
        let Submission { caller, node, .. } = *submission;
        let is_reachable = self.clear_path(submission)?;
        let (mut can_log, mut has_flushed, mut waiting) =
            (submission.is_expected && is_reachable, false, None);
        loop {
            let route = self.route_of(submission, &node.read(), can_log);
            let attempt = match route {
                Route::Refuse(errno) => return Err(errno.into()),
                Route::Now(needs) => return Ok(Submitted::Now(needs)),
                Route::LoadXattrs => return Ok(Submitted::NeedsXattrs),
                Route::FlushFirst if has_flushed => return Ok(Submitted::Now(Needs::Everything)),
                Route::FlushFirst => {
                    self.flush(caller, &[node.id], Needs::Everything)?;
                    has_flushed = true;
                    continue;
                }
                Route::Defer | Route::ThroughLog => caller.attempt_change(
                    || self.attempt(submission),
                    |attempt| matches!(attempt, Attempt::Done(_)),
                ),
            };
            // A writer is noted before there is room for their bytes.
            if attempt.is_err() && !node.read().meta.writers().is_empty() {
                self.release_writers(&mut node.write());
            }
            match attempt {
                Ok(Attempt::Done(made)) if route == Route::Defer => {
                    return Ok(Submitted::Deferred(made));
                }
                Ok(Attempt::Done(_)) => return Ok(Submitted::Logged),
                Ok(Attempt::Busy) => return Ok(Submitted::Busy),
                Ok(Attempt::Again) => {}
                Err(Error::Full) => {
                    let bytes = if let Request::Write { data, .. } = submission.request {
                        data.len() as u64
                    } else {
                        0
                    };
                    can_log = self.wait_for_room(
                        caller,
                        bytes,
                        waiting.get_or_insert_with(Waiting::new),
                    )?;
                }
                Err(Error::Bypassed) => can_log = false,
                Err(error @ Error::Corrupt) => return Err(self.names.locate(error, node)),
                Err(error) => return Err(error),
            }
        }
    }

    fn attempt(&self, submission: &Submission) -> Result<Attempt> {
        match submission.request {
            Request::Make { name, what, mode } => self.defer_make(submission, name, what, mode),
            Request::Name { action, .. } => self.defer_name(submission, action),
            Request::Attributes(ref change) => self.defer_attributes(submission, change),
            Request::Date(mtime) => self.defer_date(submission, mtime),
            Request::Xattr { name, value, .. } => self.defer_xattr(submission, name, value),
            Request::Write { offset, data, append } => {
                self.defer_write(submission, offset, data, append)
            }
            Request::Resize(to) => self.defer_reshape(submission, |from| {
                (Edit::Resize { from, to }, Action::Resize { from, to }, to)
            }),
            Request::Allocate { ref range, .. } => self.defer_reshape(submission, |size| {
                let hole = overlap(range, &(0..size));
                (Edit::Punch(hole.clone()), Action::Punch(hole), size)
            }),
        }
    }
}
