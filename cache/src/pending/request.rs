//! A change that a caller asks for, and what it needs of a volume.

use std::ffi::OsStr;
use std::ops::Range;

use rustix::thread::CapabilitySet;

use crate::types::{
    Action, AttrChange, Credentials, Features, Kind, Meta, NewNode, PUNCH_HOLE, Time, acl,
    is_user_xattr, spelling,
};

/// FAT holds no larger file.
const SMALL_FILE_LIMIT: u64 = u32::MAX as u64;

/// A change that a caller asks for, to one node.
#[derive(Clone, Debug)]
pub enum Request<'a> {
    /// To the directory.
    Make {
        name: &'a OsStr,
        what: &'a NewNode,
        mode: u16,
    },
    /// A link, a removal or a rename. It `is_doubtful` if only the origin can say what becomes
    /// of the node that loses a name by it.
    Name {
        action: &'a Action,
        is_doubtful: bool,
        /// It takes the name of a file that is open.
        replaces_open: bool,
    },
    /// With no size.
    Attributes(AttrChange),
    /// Has the origin given the mtime that the kernel keeps under `writeback_cache`.
    Date(Option<Time>),
    Xattr {
        name: &'a OsStr,
        value: Option<&'a [u8]>,
        flags: i32,
    },
    Write {
        offset: u64,
        data: &'a [u8],
        append: bool,
    },
    Resize(u64),
    Allocate {
        range: Range<u64>,
        mode: i32,
    },
}

impl Request<'_> {
    /// Whether it sets a mode, an owner or an access ACL.
    pub fn changes_rights(&self) -> bool {
        match self {
            Self::Attributes(change) => change.names_rights(),
            Self::Xattr { name, .. } => *name == acl::ACCESS,
            _ => false,
        }
    }

    /// What a volume must be known to do for this change by `who` to `node` to be deferred.
    pub fn features(&self, node: &Meta, who: &Credentials) -> Features {
        let when = |holds: bool, features| if holds { features } else { Features::empty() };
        let attr = &node.attr;
        let privilege =
            when(who.uid != attr.uid && who.has(CapabilitySet::FOWNER), Features::PRIVILEGE);
        let reaching = |end: u64| {
            when(end > SMALL_FILE_LIMIT && attr.size <= SMALL_FILE_LIMIT, Features::LARGE_FILES)
        };
        match self {
            Self::Make { name, what, .. } => {
                spelling::features(name)
                    | match what.kind() {
                        Kind::File | Kind::Directory => Features::empty(),
                        Kind::Symlink => Features::SYMLINKS,
                        Kind::Fifo => Features::FIFOS,
                        Kind::Socket => Features::SOCKETS,
                        Kind::CharDevice | Kind::BlockDevice => Features::DEVICES,
                    }
            }
            Self::Name { action: Action::Link(at), .. } => {
                Features::HARD_LINKS | spelling::features(&at.name) | privilege
            }
            Self::Name {
                action: Action::Rename { to, other, directory, .. },
                replaces_open,
                ..
            } => {
                let name = if other.is_some() {
                    Features::REPLACING
                } else {
                    spelling::features(&to.name)
                };
                let kind = if *directory { Features::DIRECTORY_RENAMES } else { Features::RENAMES };
                name | kind | when(*replaces_open, Features::REPLACING_OPEN_FILES)
            }
            Self::Name { .. } => Features::REMOVALS,
            Self::Attributes(change) => {
                let new = change.rights_of(*attr);
                when(new.mode != attr.mode, Features::MODES)
                    | when(
                        (new.uid, new.gid) != (attr.uid, attr.gid),
                        if who.has(CapabilitySet::CHOWN) {
                            Features::OWNERS
                        } else {
                            Features::GROUPS
                        },
                    )
                    | when(attr.kind == Kind::Symlink, Features::SYMLINK_ATTRIBUTES)
                    | privilege
            }
            Self::Xattr { name, .. } if acl::is_acl(name) => Features::ACLS | privilege,
            Self::Xattr { name, .. } => when(is_user_xattr(name), Features::XATTRS) | privilege,
            Self::Date(_) => Features::empty(),
            Self::Write { offset, data, .. } => reaching(offset + data.len() as u64),
            Self::Resize(size) => reaching(*size),
            Self::Allocate { mode, .. } => when(*mode == PUNCH_HOLE, Features::HOLES),
        }
    }

    /// The name that it adds to a directory.
    pub fn new_name(&self) -> Option<&OsStr> {
        match self {
            Self::Make { name, .. } => Some(name),
            Self::Name { action: Action::Link(at) | Action::Rename { to: at, .. }, .. } => {
                Some(&at.name)
            }
            _ => None,
        }
    }
}
