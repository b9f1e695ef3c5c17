//! What the locks that order work on the origin are taken on.

use smallvec::SmallVec;

use super::name::NodeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum LockKey {
    /// Shared to fetch or write back, exclusive to change the node on the origin.
    Node(NodeId),
    /// A name in a directory, by what all its spellings share.
    Name(NodeId, u64),
    /// Opening one node's descriptor for reading.
    Opening(NodeId),
    /// Write-back of one node. A change of name shares its directory's, or a slow pass would
    /// leave the origin with older times and the cache with an older link count.
    Sending(NodeId),
    /// The same by inode number, since a bind mount shows one file as two nodes.
    Inode(u64),
    /// Shared while a path through a directory is in use, exclusive while the directory moves.
    Path(NodeId),
    /// One change to a file that goes through the log to the origin before it returns.
    Logging(NodeId),
    /// One change to the locks that programs hold on a file.
    Locking(NodeId),
    /// Orders pending operations; it is never locked.
    Order,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockMode {
    Shared,
    Exclusive,
}

pub type LockSet = SmallVec<[(LockKey, LockMode); 4]>;
