//! The thin front of the engine: it finds the nodes that a call names, and passes the call down.

mod admin;
mod open;
mod operations;
mod placement;
#[cfg(test)]
mod probes;
mod rejected;
mod service;
mod startup;

pub use self::admin::{Backlog, Stuck};
pub use self::operations::{Engine, Lookup};
pub use self::rejected::Rejected;
#[cfg(test)]
pub use self::startup::Seams;
pub use self::startup::{Inheritance, Startup};
