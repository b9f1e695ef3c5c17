//! The index: opaque rows in sled.
//!
//! It holds nothing that the cache cannot lose, so the answer to any doubt is to start empty.
//! Opening sled writes to its folder, so an offline store reads a private copy until it is asked
//! to change something. No lock is held while a caller's closure runs.

mod database;
mod rows;

#[cfg(feature = "sim")]
pub(crate) use database::files;
pub(crate) use rows::Expect;
pub use rows::Index;
