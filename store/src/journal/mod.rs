//! The journal: a preallocated ring of checksummed entries.
//!
//! Entries are written in order under one lock, so an entry that returned has no gap before it.
//! Space is reused only after both log headers durably name a later tail. A run appends only
//! after the log headers durably name it.

mod commit;
mod log;
mod position;
mod replay;
mod ring;

pub use log::{Journal, Replayed};
pub use position::Position;
pub(crate) use ring::{Found, create};
