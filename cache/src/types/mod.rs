//! Plain types that every layer shares. They do no I/O on the cache or the origin.

mod abilities;
mod accounts;
pub mod acl;
mod attr;
mod caller;
mod credentials;
mod edit;
mod error;
mod file_lock;
mod limits;
mod lock;
mod meta;
mod name;
mod op;
mod opener;
mod origin_path;
mod pending;
mod process;
mod ranges;
mod rejection;
pub mod spelling;
mod stamp;
mod stat;
mod text;
pub mod trust;
mod xattrs;

pub use self::abilities::{Abilities, Features, VolumeId};
pub use self::attr::{
    Attr, AttrChange, Kind, MAY_READ, MAY_SEARCH, MAY_WRITE, NewNode, NewTime, PUNCH_HOLE,
    RenameMode, SETGID, SETUID, Time,
};
pub use self::caller::Caller;
pub use self::credentials::{Credentials, FILE_CAPABILITIES};
pub use self::edit::{Edit, Seal, Unwritten};
pub use self::error::{Error, OpenError, Opened, Result};
pub use self::file_lock::{FileLock, LockKind, LockOwner};
pub use self::limits::MemoryLimits;
pub use self::lock::{LockKey, LockMode, LockSet};
pub use self::meta::Meta;
pub use self::name::{COOKIE_BITS, Cookie, FIRST_COOKIE, Link, Links, Name, NodeId, cookie};
pub use self::op::{Action, Op, OpId};
pub use self::opener::{Opener, Opening};
pub use self::origin_path::OriginPath;
pub use self::pending::{MOST_WRITERS, PassBounds, Pending, Unsent, WritebackState};
pub use self::ranges::{END, checked_range, overlap, page_range, pieces, span, units, widen};
pub use self::rejection::{KeptData, RejectedChange, Rejection};
pub use self::stamp::Stamp;
pub use self::stat::{FileFlags, Stat};
pub use self::text::{as_utf8, marked_name, printable, size_text};
pub use self::trust::{Micros, Trust};
pub use self::xattrs::{CAPABILITIES, PartialXattrs, Xattrs, is_trusted_xattr, is_user_xattr};
