//! Admission, eviction, temperature and stream detection for fcache.
//!
//! Nothing here does I/O or reads a clock, and nothing here bears on correctness: a wrong
//! answer costs speed. Each set of the cache has one [`Ranking`], which runs one policy.

#![forbid(unsafe_code)]

mod access;
mod ghosts;
mod kind;
mod policies;
mod queues;
mod ranking;
mod streams;
mod temperature;
mod tracker;

pub use access::{Access, Hint, Tick};
pub use kind::{PolicyKind, Tunables, UnknownPolicy};
pub use queues::{Fingerprint, Slot, push_sparingly};
pub use ranking::Ranking;
pub use streams::Streams;
pub use tracker::{FileHeat, Heat, HeatShard, HeatTracker};
