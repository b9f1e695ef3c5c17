//! `fcache top`: a live view. A thread of its own asks the daemon, so the keys
//! work however slowly that answers, and every way out restores the terminal.

mod command;
mod history;
mod view;

pub use self::command::{Args, run};
