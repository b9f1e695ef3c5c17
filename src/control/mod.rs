//! The channel between the commands and a mount's daemon: lines of JSON over a
//! Unix socket, one request per connection.
//!
//! It does not pass through the mount, so it works when that is read-only or
//! its origin hangs. Each end checks who the other is: a daemon serves only
//! root and its own user, and a command believes only the mount's owner.

mod address;
mod client;
mod locate;
mod protocol;
mod server;
pub mod user;

pub use client::Connection;
pub use locate::{Place, is_fcache};
pub use protocol::{
    Export, Figure, HeatReport, HeatRow, PinRow, Progress, Rejection, Reply, Request, Retried,
    Status, Tally, Value, WarmReport,
};
pub use server::{Client, Listener};
