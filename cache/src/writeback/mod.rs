//! Write-back: bringing the origin up to date with what the journal holds.
//!
//! The [`Backlog`] says what is due. A task is either an operation, which is replayed, or a
//! node, whose data and unsent attributes go out in passes. The origin syncs each step before
//! the journal calls it done, and the journal durably announces each step before it starts.

mod agenda;
mod backlog;
mod conflict;
mod drain;
pub mod effects;
mod graph;
mod ordered;
mod pass;
mod replay;
mod scheduler;
mod send;
mod watch;

pub use self::agenda::Needs;
pub use self::backlog::Backlog;
pub use self::drain::{drain, drain_quietly, settle, settle_log, wait_for_room, write_through_log};
pub use self::replay::{execute, resume_all};
pub use self::scheduler::schedule;
pub use self::send::discharge;
