//! The index: opaque rows in sled, and a log of them from which sled can be rebuilt.
//!
//! It holds nothing that the cache cannot lose. Opening it reads only what changed last, so each
//! row has a checksum of its own, and one that fails it is missing. Opening sled writes to its
//! folder, so an offline store reads a private copy until it is asked to change something. No lock
//! is held while a caller's closure runs.

mod database;
mod format1;
mod guarded;
mod log;
mod rows;
mod swap;
mod table;

#[cfg(feature = "sim")]
pub(crate) use guarded::files;
pub use rows::Index;
pub(crate) use table::Expect;
