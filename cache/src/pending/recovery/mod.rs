//! Reading the journal back: the tracked nodes, their files' maps, the pending operations
//! and the rejections.
//!
//! This changes nothing on the disk; [`Recovered::commit`] does that. So a mount, a check and a
//! rescue all see the same state, and a crash during recovery only repeats it.

mod file;
mod recovered;
mod replay;

pub use self::file::Repair;
pub use self::recovered::Recovered;
pub use self::replay::recover;
