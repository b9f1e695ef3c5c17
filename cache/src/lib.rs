//! The caching engine of fcache, usable without a mount.
//!
//! [`Engine`] mirrors an origin directory through a cache on another disk. `docs/architecture.md`
//! follows a read and a write through its parts.

#![deny(unsafe_code)]

mod attrs;
mod capacity;
mod committer;
mod data;
mod descriptors;
mod engine;
mod extent;
mod handle;
mod journal;
mod keeper;
mod lookahead;
mod names;
mod namespace;
mod offline;
mod options;
mod origin;
mod parts;
mod read;
mod recovery;
mod revalidate;
mod stats;
#[cfg(test)]
mod tests;
mod threads;
mod through;
mod types;
mod warm;
mod write;
mod writeback;
mod xattrs;

pub use data::{Backing, FileReport, Simulator};
pub use engine::{Backlog, Engine, Entry, Lookup, Stuck};
pub use fcache_policy::{FileHeat, Heat, PolicyKind};
pub use handle::Handle;
pub use names::Kernel;
pub use offline::{CheckReport, Rescued, check, rescue};
pub use options::{
    Amount, JournalMode, LogLevel, Mode, OptionError, OptionSpec, Options, Outage, Verify,
};
pub use origin::Usage;
pub use stats::{Figure, Stats, Value};
pub use threads::Pool;
pub use types::{
    Attr, AttrChange, Caller, Error, Kind, NewNode, NewTime, NodeId, OpenError, RenameMode, Time,
    printable, size_text,
};
pub use warm::Warmed;
pub use write::WriteMode;
