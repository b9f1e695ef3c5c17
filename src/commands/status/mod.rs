//! `fcache status`: one mount or all, for people, scripts or Prometheus. A
//! mount that cannot be asked does not hide the others.

mod command;
mod glance;
mod prometheus;
mod report;

pub use self::command::{Args, run};
