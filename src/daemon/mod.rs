//! The process behind a mount. It opens the cache, mounts, and answers commands
//! until the kernel ends the session or a signal arrives. Then it drains if it
//! should, commits, and exits. Or it hands the live mount to another daemon, by way
//! of its standby. Only the plan is made before the fork.
//!
//! It never looks into its own mount: if it were killed meanwhile, it would wait for
//! its own answer for ever, and keep the cache locked.

mod brief;
mod life;
mod panics;
mod plan;
mod process;
mod record;
mod rejected;
mod requests;
mod scope;
mod standby;
mod standby_link;
mod start;
mod succession;
mod terms;
mod vacancy;

pub use self::plan::Plan;
pub use self::process::utab;
pub use self::standby::run as stand_by;
pub use self::start::{run, take_over};
