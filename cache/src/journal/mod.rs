//! The journal: durable records, in a ring that never overflows.

mod format1;
mod log;
mod record;
mod space;

pub use self::format1::{Node1, ROW_MARK};
pub use self::log::{Journal, Reservation};
pub use self::record::{
    DONE_BYTES, ENTRY_OVERHEAD, Page, RANGE_BYTES, Record, Write, decode, encode, entry_bytes,
};
pub use self::space::{Allowance, Lag, Purpose};
