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
mod handshake;
mod inodes;
mod invalidations;
mod ioctl;
mod isolated;
mod kernel_state;
mod listing;
mod locks;
mod measured;
mod mirror;
mod opening;
mod operations;
mod readers;
mod replies;
mod resent;
mod session;
mod signals;
mod state_log;
mod user_requests;
mod waits;
mod watchdog;
mod workers;
mod writing;
mod xattrs;

pub use self::attach::{Attachment, MountSpec};
pub use self::handshake::{Handshake, resend};
pub use self::invalidations::Invalidations;
pub use self::session::{Mounted, Unserved, mount, take_over};
pub use self::state_log::read_log;
