//! The caching engine of fcache, usable without a mount.
//!
//! [`Engine`] mirrors an origin directory through a cache on another disk. `docs/architecture.md`
//! follows a read and a write through its parts.

#![deny(unsafe_code)]

mod acl;
mod attr;
mod attrs;
mod blocks;
mod caller;
mod capacity;
mod committer;
mod descriptors;
mod engine;
mod error;
mod extent;
mod features;
mod gates;
mod handle;
mod keeper;
mod ledger;
mod lookahead;
mod names;
mod offline;
mod options;
mod origin;
mod parts;
mod pool;
mod read;
mod record;
mod recovery;
mod revalidate;
mod sets;
mod settings;
mod signal;
mod stats;
#[cfg(test)]
mod tests;
mod text;
mod through;
mod tree;
mod trust;
mod unsaved;
mod warm;
mod write;
mod writeback;
mod xattrs;

pub use attr::{Attr, AttrChange, Kind, NewTime, RenameMode, Time};
pub use blocks::{Backing, FileReport};
pub use caller::Caller;
pub use engine::{Backlog, Engine, Entry, Lookup, Stuck};
pub use error::{Error, OpenError};
pub use fcache_policy::{FileHeat, Heat, PolicyKind};
pub use handle::Handle;
pub use names::NewNode;
pub use offline::{CheckReport, Rescued, check, rescue};
pub use options::{
    Amount, JournalMode, LogLevel, Mode, OptionError, OptionSpec, Options, Outage, Verify,
};
pub use origin::Usage;
pub use pool::Pool;
pub use sets::Simulator;
pub use stats::{Figure, Stats, Value};
pub use text::{printable, size_text};
pub use tree::{Kernel, NodeId};
pub use warm::Warmed;
pub use write::WriteMode;
