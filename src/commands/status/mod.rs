//! `fcache status`: one mount or all, for people, scripts or Prometheus. A
//! mount that cannot be asked does not hide the others.

mod command;
mod glance;
mod prometheus;
mod report;
mod unmounted;

pub use self::command::{Args, every_mount, run};
