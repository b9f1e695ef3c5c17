//! The adapter between the kernel's FUSE protocol and the engine: the only code that knows fuser.
//!
//! Every request gets exactly one answer, whatever the origin or a panic does, because a caller
//! whose request has been read cannot even be killed. The threads that read requests never wait for
//! the origin.

mod attach;
mod attributes;
mod buffers;
mod capabilities;
mod dispatch;
mod failure;
mod files;
mod inodes;
mod invalidations;
mod ioctl;
mod listing;
mod measured;
mod mirror;
mod operations;
mod replies;
mod session;
mod watchdog;
mod workers;
mod xattrs;

pub use self::attach::MountSpec;
pub use self::invalidations::Invalidations;
pub use self::session::{Unmounter, mount};
