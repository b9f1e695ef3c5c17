//! What the journal says. One entry is a list of records that take effect together.
//!
//! These types, and those that they hold, are an on-disk format in postcard encoding: fields
//! keep their order, and new variants go at the end.

use std::borrow::Cow;
use std::ops::Range;

use fcache_store::{Extents, FileId, Position};
use serde::{Deserialize, Serialize};

use super::format1::{Node1, Op1};
use crate::types::{Edit, Meta, NodeId, Op, OpId, Rejection, Time, Unwritten, Xattrs};

#[derive(Debug, Serialize, Deserialize)]
pub enum Record<'a> {
    /// Read as [`Record::Node`].
    Node1(Box<Node1>),
    /// The index describes this node again.
    Retired(NodeId),
    /// A file's maps in full. Unless it is the `first` since the node was tracked, it only
    /// repeats what earlier records say, so that those can be trimmed.
    File {
        id: FileId,
        first: bool,
        present: Cow<'a, Extents>,
        unwritten: Cow<'a, Unwritten>,
    },
    Edit(FileId, Cow<'a, Edit>),
    /// Logged before the data file is touched.
    Write(#[serde(borrow)] Write<'a>),
    /// The write logged at this position failed.
    Void(FileId, Position),
    /// The data file durably holds every write logged before this position.
    Synced(FileId, Position),
    /// Every earlier write to the file is committed; pages that the data file may lack are here.
    Carried(FileId, #[serde(borrow)] Vec<Page<'a>>),
    /// Read as [`Record::Op`].
    Op1(Box<Op1>),
    Done(OpId),
    /// A tracked node. The latest one holds.
    Node(Cow<'a, Meta>),
    /// A change that the origin has yet to get. The latest record of an id holds.
    Op(Cow<'a, Op>),
    /// A change that the origin has refused. The file with its data is logged as a node's is.
    Rejected(Cow<'a, Rejection>),
    /// That rejection was delivered or discarded.
    Dismissed(OpId),
    /// Under `journal=data`: the origin refuses this operation, with this errno.
    Refused(OpId, i32),
}

impl<'a> Record<'a> {
    /// Leaves out xattrs that are too large to be part of a pending change.
    pub fn node(meta: &'a Meta) -> Self {
        if meta.xattrs.fit_in_journal() {
            return Self::Node(Cow::Borrowed(meta));
        }
        let Meta { names, target, pending, .. } = meta;
        let (names, target, pending) = (names.clone(), target.clone(), pending.clone());
        Self::Node(Cow::Owned(Meta { names, target, pending, xattrs: Xattrs::Unknown, ..*meta }))
    }

    pub fn op(op: &'a Op) -> Self {
        Self::Op(Cow::Borrowed(op))
    }

    fn upgraded(self) -> Self {
        match self {
            Self::Node1(node) => Self::Node(Cow::Owned((*node).into())),
            Self::Op1(op) => Self::Op(Cow::Owned((*op).into())),
            current => current,
        }
    }
}

/// The most that an entry takes besides its records.
pub const ENTRY_OVERHEAD: u64 = 48;
/// The most that a range takes in a record, in a file of up to a few terabytes.
pub const RANGE_BYTES: u64 = 14;

/// The room that a value takes as an entry of its own.
pub fn entry_bytes(value: &(impl Serialize + ?Sized)) -> u64 {
    let size = postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default());
    ENTRY_OVERHEAD + size.expect("plain data always encodes") as u64
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Write<'a> {
    pub node: NodeId,
    pub file: FileId,
    pub range: Range<u64>,
    pub size_before: u64,
    pub time: Time,
    /// The checksum of each page of `range` once it is written.
    pub sums: Cow<'a, [u32]>,
    /// Those pages, whole, under `journal=data`; otherwise empty.
    #[serde(with = "serde_bytes")]
    pub pages: &'a [u8],
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Page<'a> {
    pub number: u64,
    #[serde(with = "serde_bytes")]
    pub bytes: &'a [u8],
}

pub fn encode(value: &(impl Serialize + ?Sized)) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(256)).expect("plain data always encodes")
}

pub fn decode(entry: &[u8]) -> Option<Vec<Record<'_>>> {
    let records: Vec<Record> = postcard::from_bytes(entry).ok()?;
    Some(records.into_iter().map(Record::upgraded).collect())
}

/// The most that a [`Record::Done`] takes.
pub const DONE_BYTES: u64 = 11;
