//! Which blocks are cached, how much room they take, and which leave next. No I/O happens here.
//!
//! A block's set is (hash of its file + its index) modulo the number of sets. Only the total is a
//! limit: while the cache has free room any set may grow. Once it is full, each set's budget is an
//! equal share of the room that held blocks leave, and victims come from sets that are over it.
//!
//! Each set has its own lock, and no two are ever held at once.

mod estimator;
mod key;
#[cfg(test)]
mod retention_tests;
mod set;
mod simulator;
mod table;
#[cfg(test)]
mod tests;

pub use self::key::{BlockIndex, BlockKey, Standing};
pub use self::simulator::Simulator;
pub use self::table::{Demand, Room, Sets};
