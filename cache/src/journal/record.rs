//! What the journal says. One entry is a list of records that take effect together.
//!
//! These types, and those that they hold, are an on-disk format in postcard encoding: fields
//! keep their order, and new variants go at the end.

use std::borrow::Cow;
use std::ops::Range;

use fcache_store::{Extents, FileId, Position};
use serde::{Deserialize, Serialize};

use crate::types::{Edit, Meta, NodeId, Op, OpId, Time, Unwritten};

#[derive(Debug, Serialize, Deserialize)]
pub enum Record<'a> {
    /// A tracked node in full. The latest one holds.
    Node(Cow<'a, Meta>),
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
    /// Every earlier write to the file is confirmed; pages that the data file may lack are here.
    Carried(FileId, #[serde(borrow)] Vec<Page<'a>>),
    /// A change that the origin has yet to get. The latest record of an id holds.
    Op(Cow<'a, Op>),
    Done(OpId),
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
    postcard::from_bytes(entry).ok()
}
