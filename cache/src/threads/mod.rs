//! Thread pools, and the ways in which threads wait for each other.

mod activity;
mod descriptors;
mod parallel;
mod pool;
mod signal;

pub use self::activity::{Active, Activity};
pub use self::descriptors::descriptor_share;
pub use self::parallel::{descend_in_parallel, in_parallel};
pub use self::pool::Pool;
pub use self::signal::{Bell, Outcome, POLL, guarded};
