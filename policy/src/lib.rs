//! Admission, eviction, temperature and stream detection for fcache.

#![forbid(unsafe_code)]

mod kind;

pub use kind::{PolicyKind, Tunables, UnknownPolicy};
