//! The thin front of the engine: it finds the nodes that a call names, and passes the call down.

mod admin;
mod open;
mod operations;
#[cfg(test)]
mod probes;
mod rejected;

pub use self::admin::{Backlog, Stuck};
#[cfg(test)]
pub use self::open::Seams;
pub use self::operations::{Engine, Lookup};
pub use self::rejected::Rejected;
