//! The journal: durable records, in a ring that never overflows.

mod log;
mod record;

pub use self::log::Journal;
pub use self::record::{Page, Record, Write, decode, encode};
