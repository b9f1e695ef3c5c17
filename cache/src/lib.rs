//! The caching engine of fcache, usable without a mount.
//!
//! [`Engine`] mirrors an origin directory through a cache on another disk. `docs/internals/architecture.md`
//! follows a read and a write down through its layers.

#![deny(unsafe_code)]

mod data;
mod engine;
mod fetch;
mod files;
mod journal;
mod maintenance;
mod names;
mod options;
mod origin;
mod pending;
mod resolver;
mod stats;
mod sys;
#[cfg(test)]
mod tests;
mod threads;
mod types;
mod writeback;

pub use data::{Backing, FileReport, Simulator};
pub use engine::{Backlog, Engine, Inheritance, Lookup, Rejected, Startup, Stuck};
pub use fcache_policy::{FileHeat, Heat, PolicyKind};
pub use files::{Entry, Handle, Kept, WriteMode};
pub use maintenance::{CheckReport, Pin, Rescued, Shortfall, Warmed, check, rescue};
pub use maintenance::{Label, RescueReport, check_journal, read_label, rescue_all};
pub use names::Kernel;
pub use options::{
    Amount, JournalMode, Locks, LogLevel, Mode, OptionError, OptionSpec, Options, Outage,
    PathRules, RulesError, ServiceOptions, Verify,
};
pub use origin::{Survey, Usage, survey};
pub use resolver::Custodian;
pub use stats::{Figure, Stats, Value};
pub use threads::Pool;
pub use types::{
    Attr, AttrChange, Caller, Error, FileLock, Kind, LockKind, LockOwner, NewNode, NewTime, NodeId,
    OpenError, RenameMode, Time, as_utf8, printable, size_text,
};
