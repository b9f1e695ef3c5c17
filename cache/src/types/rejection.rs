//! A change that the mount accepted and the origin later refused. These types are stored in the
//! journal. They name files by path, since the nodes have gone back to what the origin has.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use fcache_store::FileId;
use serde::{Deserialize, Serialize};

use super::attr::{Attr, AttrChange, Kind, NewNode};
use super::credentials::Credentials;
use super::name::NodeId;
use super::op::OpId;
use super::pending::WritebackState;
use super::stamp::Stamp;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rejection {
    /// Rejections that depend on each other have their ids in that order.
    pub id: OpId,
    pub node: NodeId,
    /// The node's file on the origin, if it had one.
    pub stamp: Option<Stamp>,
    pub who: Credentials,
    /// The origin's answer to this change, or to the one that it depends on.
    pub errno: i32,
    /// From the mount's root, once all earlier rejected changes are made.
    #[serde(with = "path_bytes")]
    pub path: PathBuf,
    pub change: RejectedChange,
    pub data: Option<Box<KeptData>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum RejectedChange {
    Make {
        what: NewNode,
        mode: u16,
    },
    Link {
        #[serde(with = "path_bytes")]
        from: PathBuf,
    },
    Remove {
        directory: bool,
    },
    Rename {
        #[serde(with = "path_bytes")]
        to: PathBuf,
        replaces: bool,
        /// The file that it replaces, if the origin had that.
        stamp: Option<Stamp>,
    },
    Set(AttrChange),
    Xattr {
        name: OsString,
        value: Option<Vec<u8>>,
    },
    Write,
}

/// The unwritten data of a file, with what its node said of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeptData {
    pub file: FileId,
    /// Where the mount last showed it.
    #[serde(with = "path_bytes")]
    pub path: PathBuf,
    pub attr: Attr,
    pub writeback: WritebackState,
    pub writers: Vec<Credentials>,
    pub overrides_mode: bool,
}

impl RejectedChange {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Make { what: NewNode::Directory, .. } => "mkdir",
            Self::Make { what: NewNode::Symlink(_), .. } => "symlink",
            Self::Make { what, .. } if what.kind() == Kind::File => "create",
            Self::Make { .. } => "mknod",
            Self::Link { .. } => "link",
            Self::Remove { directory: true, .. } => "rmdir",
            Self::Remove { .. } => "unlink",
            Self::Rename { .. } => "rename",
            Self::Set(change) if change.names_owner() => "chown",
            Self::Set(AttrChange { mode: Some(_), .. }) => "chmod",
            Self::Set(_) => "utimes",
            Self::Xattr { value: Some(_), .. } => "setxattr",
            Self::Xattr { .. } => "removexattr",
            Self::Write => "write",
        }
    }
}

impl Rejection {
    /// The path by which the user knows it.
    pub fn shown_path(&self) -> &Path {
        self.data.as_ref().map_or(&self.path, |data| &data.path)
    }

    /// The names that it makes, takes or uses.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        let other = match &self.change {
            RejectedChange::Link { from: other } | RejectedChange::Rename { to: other, .. } => {
                Some(other.as_path())
            }
            _ => None,
        };
        [self.path.as_path()].into_iter().chain(other)
    }

    pub fn is_under(&self, top: &Path) -> bool {
        self.paths().chain([self.shown_path()]).any(|path| path.starts_with(top))
    }
}

/// serde takes a path only if it is UTF-8.
mod path_bytes {
    use std::ffi::OsString;
    use std::path::{Path, PathBuf};

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
        path.as_os_str().serialize(serializer)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(deserializer: D) -> Result<PathBuf, D::Error> {
        OsString::deserialize(deserializer).map(PathBuf::from)
    }
}
