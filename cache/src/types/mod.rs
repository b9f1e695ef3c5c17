//! Plain types that every layer shares. They do no I/O on the cache or the origin.

pub mod acl;
mod attr;
mod caller;
mod edit;
mod error;
mod lock;
mod meta;
mod op;
mod ranges;
mod stat;
mod text;
pub mod trust;

pub use self::attr::{Attr, AttrChange, Credentials, Kind, NewNode, NewTime, RenameMode, Time};
pub use self::caller::Caller;
pub use self::edit::{Edit, Seal, Unwritten};
pub use self::error::{Error, OpenError, Result};
pub use self::lock::{LockKey, LockMode, LockSet};
pub use self::meta::{
    COOKIE_BITS, Cookie, FIRST_COOKIE, Link, Meta, Name, NodeId, Pending, Stamp, Unsent,
    WritebackState, Xattrs, cookie,
};
pub use self::op::{Action, Op, OpId};
pub use self::ranges::{END, overlap, page_range, pieces, span, units, widen};
pub use self::stat::Stat;
pub use self::text::{marked_name, printable, size_text};
pub use self::trust::{Micros, Trust};
