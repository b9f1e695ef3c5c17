//! Pending changes: all that the mount has accepted and the origin still lacks.
//!
//! A change comes in by one door, [`PendingChanges::submit`]. Write-back pulls jobs from the
//! [`Queue`] and hands back each outcome: done, to be tried again, unknown, or rejected. Every
//! transition changes the name cache, the data cache, the queue and the journal together, in room
//! that was reserved beforehand. Nothing here does I/O on the origin.

mod begin_pass;
mod changes;
mod complete_op;
mod complete_pass;
mod conflict;
mod defer_data;
mod defer_metadata;
mod dependents;
mod effects;
mod flush;
mod graph;
mod queue;
mod reach;
mod recovery;
mod reject;
mod rejected;
mod rejections;
mod request;
mod restore;
mod route;
mod submission;
mod submit;
mod tasks;
mod undo;
mod watch;

pub use self::changes::PendingChanges;
pub use self::complete_op::NodeStats;
pub use self::complete_pass::{Announced, Outgoing};
pub use self::dependents::Cause;
pub use self::queue::{Job, LoggedOp, Pace, Queue};
pub use self::recovery::{Recovered, Repair, recover};
pub use self::rejected::Listed;
pub use self::request::Request;
#[cfg(test)]
pub use self::route::{Inode, Route, Rules, route};
pub use self::submission::{Submission, Submitted};
pub use self::tasks::{Needs, Task};
