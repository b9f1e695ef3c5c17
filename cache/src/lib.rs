//! The caching engine of fcache, usable without a mount.

#![deny(unsafe_code)]

mod attr;

pub use attr::{Attr, AttrChange, Credentials, Kind, NewTime, RenameMode, Time};
