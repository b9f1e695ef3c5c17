//! A change that the origin has yet to get. These types are stored in the journal.

use std::ffi::OsString;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::attr::{AttrChange, NewNode, RenameMode};
use super::credentials::Credentials;
use super::lock::{LockKey, LockMode, LockSet};
use super::name::{Link, NodeId};
use super::ranges::END;
use super::{acl, spelling};

/// Operations that depend on each other have their ids in that order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct OpId(pub u64);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Op {
    pub id: OpId,
    pub node: NodeId,
    pub action: Action,
    pub who: Credentials,
    /// The mount already shows it. If not, its caller was waiting for the origin, and after a
    /// crash it is not repeated: the origin says whether it happened.
    pub is_deferred: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Action {
    Make {
        at: Link,
        what: NewNode,
        mode: u16,
    },
    Link(Link),
    Remove {
        at: Link,
        directory: bool,
    },
    /// `other` had the name `to`.
    Rename {
        from: Link,
        to: Link,
        mode: RenameMode,
        other: Option<NodeId>,
        directory: bool,
    },
    Set(AttrChange),
    Xattr {
        name: OsString,
        value: Option<Vec<u8>>,
    },
    /// This and the rest occur only under `journal=data`. The bytes are in the same entry.
    Write {
        range: Range<u64>,
        size_before: u64,
    },
    Resize {
        from: u64,
        to: u64,
    },
    Punch(Range<u64>),
    /// An fsync.
    Barrier,
}

impl Action {
    pub fn links(&self) -> SmallVec<[&Link; 2]> {
        match self {
            Action::Make { at, .. } | Action::Link(at) | Action::Remove { at, .. } => {
                [at].into_iter().collect()
            }
            Action::Rename { from, to, .. } => [from, to].into(),
            _ => SmallVec::new(),
        }
    }

    /// The part of its file that a change to data decides; `None` for other actions.
    pub fn touched(&self) -> Option<Range<u64>> {
        match self {
            Self::Write { range, size_before } => Some(range.start.min(*size_before)..range.end),
            Self::Resize { from, to } => Some(*from.min(to)..END),
            Self::Punch(range) => Some(range.clone()),
            _ => None,
        }
    }
}

impl Op {
    pub fn links(&self) -> SmallVec<[&Link; 2]> {
        self.action.links()
    }

    /// The nodes that it changes, their directories aside.
    pub fn subjects(&self) -> SmallVec<[NodeId; 4]> {
        match self.action {
            Action::Barrier => SmallVec::new(),
            Action::Rename { other, .. } => [self.node].into_iter().chain(other).collect(),
            _ => [self.node].into_iter().collect(),
        }
    }

    /// Its subjects and their directories, each once.
    pub fn involved(&self) -> SmallVec<[NodeId; 4]> {
        let mut ids = self.subjects();
        for link in self.links() {
            if !ids.contains(&link.dir) {
                ids.push(link.dir);
            }
        }
        ids
    }

    /// Whether it matters to its subjects if an attempt went through unnoticed.
    pub fn is_ambiguous_when_interrupted(&self) -> bool {
        matches!(self.action, Action::Make { .. } | Action::Rename { .. })
    }

    /// Whether it moves a directory to another.
    pub fn moves_directory(&self) -> bool {
        matches!(&self.action, Action::Rename { from, to, directory: true, .. } if from.dir != to.dir)
    }

    pub fn replaces(&self) -> bool {
        matches!(self.action, Action::Rename { other: Some(_), .. })
    }

    /// Whether it changes who has access to its node.
    pub fn changes_rights(&self) -> bool {
        match &self.action {
            Action::Set(change) => change.names_rights(),
            Action::Xattr { name, .. } => name == acl::ACCESS,
            _ => false,
        }
    }

    /// The locks that it needs while the origin does it.
    pub fn locks(&self) -> LockSet {
        let names =
            self.links().into_iter().map(|link| LockKey::Name(link.dir, spelling::key(&link.name)));
        let exclusive = self.subjects().into_iter().map(LockKey::Node).chain(names);
        let dated =
            self.links().into_iter().map(|link| (LockKey::Sending(link.dir), LockMode::Shared));
        exclusive.map(|key| (key, LockMode::Exclusive)).chain(dated).collect()
    }

    /// What decides its place among other operations. Those that share only a directory are
    /// independent. Moves of directories keep their order, since another order could put one
    /// inside itself.
    pub fn dependencies(&self) -> LockSet {
        let mut locks = self.locks();
        locks.extend(
            self.involved()
                .into_iter()
                .skip(self.subjects().len())
                .map(|dir| (LockKey::Node(dir), LockMode::Shared)),
        );
        if self.moves_directory() {
            locks.push((LockKey::Order, LockMode::Exclusive));
        }
        locks
    }
}
