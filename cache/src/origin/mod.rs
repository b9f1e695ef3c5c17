//! Access to the origin: the only code that touches the slow directory.
//!
//! Calls block on the caller's thread. Paths are relative to the origin's root, which is the empty
//! path, and may have any length. No call follows a symlink or leaves the root, and none reaches a
//! filesystem that has taken the origin's place.

mod abilities;
mod acting;
mod adopt;
mod answers;
mod attributes;
mod calls;
mod faults;
mod file;
mod file_locks;
mod filesystem;
mod health;
mod learned;
mod listing;
mod locks;
mod mounts;
mod place;
mod root;
mod stat;
mod state;
mod survey;
#[cfg(test)]
mod tests;
mod throttle;
mod traits;
mod umask;
mod volume;
mod volumes;

pub use self::adopt::Provenance;
pub use self::answers::{OriginError, Usage};
pub use self::calls::{Special, Target};
pub use self::faults::Faults;
#[cfg(test)]
pub use self::faults::{Call, Verdict};
pub use self::file::OriginFile;
pub use self::learned::Learned;
pub use self::locks::LockGuard;
pub use self::mounts::MountAlarm;
pub use self::state::Origin;
pub use self::survey::{Survey, survey};
#[cfg(test)]
pub use self::traits::Traits;
