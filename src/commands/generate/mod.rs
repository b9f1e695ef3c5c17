//! `fcache generate`: man pages and shell completions, from the definitions of
//! the commands and the table of options.

mod command;
mod completions;

pub use self::command::{Args, run};
