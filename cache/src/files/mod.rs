//! File operations: what POSIX means by each call. A change is submitted to the pending changes,
//! and goes to the origin at once if they send it back.

mod attributes;
mod copy;
mod directories;
mod extent;
mod forecast;
mod handle;
mod heat;
mod locks;
mod namespace;
mod preload;
mod read;
mod retry;
mod save;
mod stream;
mod submitter;
mod takeover;
mod write;
mod xattrs;

pub use self::attributes::Attributes;
pub use self::copy::copy_range;
pub use self::directories::{Directories, Entry};
pub use self::forecast::Forecast;
pub use self::handle::{Handle, Handles};
pub use self::heat::HeatRecorder;
pub use self::locks::Locks;
pub use self::namespace::Namespace;
pub use self::read::Reads;
pub use self::retry::Retries;
pub use self::save::Kept;
pub use self::submitter::Submitter;
pub use self::takeover::Takeover;
pub use self::write::{WriteMode, Writes};
