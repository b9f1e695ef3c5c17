//! From the origin to the cache: checks of names and attributes, misses, and fetching ahead.
//!
//! Every call is made with the rights of the user whom it is for.

mod attributes;
mod fetcher;
mod lookahead;
mod lookup;
mod readahead;
mod reader;
mod revalidate;
mod walks;
mod writable;

pub use self::fetcher::Fetcher;
pub use self::lookahead::Lookahead;
pub use self::lookup::Found;
pub use self::readahead::Readahead;
pub use self::reader::{READ_ATTEMPTS, demand};
pub use self::revalidate::Revalidator;
pub use self::walks::Walks;
