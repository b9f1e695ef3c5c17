//! `fcache doctor`: checks a set-up, and says what to change. It only reads the origin, and only
//! from a child process, so that a silent one cannot hold it.

mod boot;
mod cache;
mod command;
mod findings;
mod kernel;
mod origin;
mod probe;

pub use self::command::{Args, run};
pub use self::probe::answer as answer_probe;
