//! Access to the origin: the only code that touches the slow directory.
//!
//! Calls block on the caller's thread. Paths are relative to the origin's root, which is the empty
//! path, and may have any length. No call follows a symlink or leaves the root, and none reaches a
//! filesystem that has taken the origin's place.

mod acting;
mod answers;
mod attributes;
mod calls;
mod channel;
mod faults;
mod file;
mod filesystem;
mod health;
mod listing;
mod locks;
mod place;
mod root;
mod sys;
#[cfg(test)]
mod tests;
mod throttle;
mod traits;
mod umask;

pub use self::answers::{OriginError, Usage};
pub use self::calls::{Origin, Special, Target};
pub use self::faults::Faults;
#[cfg(test)]
pub use self::faults::{Call, Verdict};
pub use self::file::OriginFile;
pub use self::locks::LockGuard;
