//! `fcache warm`: fetches ahead of need.

mod command;
mod list;

pub use command::{Args, run};
