//! The process behind a mount. It opens the cache, mounts, and answers commands
//! until the kernel ends the session or a signal arrives. Then it drains if it
//! should, commits, and exits. Nothing here runs before the fork.
//!
//! It never looks into its own mount: if it were killed meanwhile, it would wait for
//! its own answer for ever, and keep the cache locked.

mod life;
mod plan;
mod process;
mod rejected;
mod requests;

pub use self::plan::Plan;
pub use self::process::{run, utab};
