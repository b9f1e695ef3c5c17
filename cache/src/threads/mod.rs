//! Thread pools, and the ways in which threads wait for each other.

mod activity;
mod pool;
mod signal;

pub use self::activity::{Active, Activity};
pub use self::pool::Pool;
pub use self::signal::{Bell, Outcome, guarded};
