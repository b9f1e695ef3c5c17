//! From the cache to the origin: pending changes as they fall due, and the changes that a caller
//! waits for. Each call is made as the user whose change it is, and a refusal is final.
//!
//! A job is either an operation, which is replayed, or a node, whose data and unsent attributes go
//! out in passes. The origin syncs each step before the journal calls it done, and the journal
//! durably announces each step before it starts.

mod attributes;
mod bursts;
mod conflict;
mod direct;
mod direct_attributes;
mod direct_data;
mod direct_names;
mod execute;
mod inspection;
mod modes;
mod ordered;
mod pass;
mod replay;
mod scheduler;
mod send;
mod sender;

pub use self::bursts::Bursts;
#[cfg(test)]
pub use self::bursts::PAUSE;
pub use self::direct::Direct;
pub use self::direct_data::{DataChange, DirectFile};
pub use self::direct_names::DirectNames;
pub use self::execute::Executor;
pub use self::replay::Replayer;
pub use self::scheduler::Scheduler;
pub use self::sender::Sender;
