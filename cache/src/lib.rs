//! The caching engine of fcache, usable without a mount.

#![deny(unsafe_code)]

mod attr;
mod options;
mod origin;
mod pool;

pub use attr::{Attr, AttrChange, Credentials, Kind, NewTime, RenameMode, Time};
pub use options::{Amount, JournalMode, LogLevel, Mode, OptionError, OptionSpec, Options, Outage, Verify};
pub use origin::{Call, Faults, Usage, Verdict};
pub use pool::Pool;
mod sets;
pub use sets::Simulator;
pub use fcache_policy::{FileHeat, Heat, PolicyKind};
