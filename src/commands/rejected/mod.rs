//! `fcache rejected`: the changes that the mount accepted and the origin then refused.

mod command;
mod destination;
mod list;
mod save;

pub use self::command::{Args, run};
