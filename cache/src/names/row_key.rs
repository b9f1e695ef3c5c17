//! Which row of the index holds a name or a node.

use crate::types::{COOKIE_BITS, Link, NodeId, cookie};

pub const PREFIX: u8 = b'n';
pub const HEADER_KEY_LEN: usize = 9;
pub const MOST_ROW_BITS: u32 = 16;

pub fn header_key(id: NodeId) -> Vec<u8> {
    [&[PREFIX][..], &id.0.to_be_bytes()].concat()
}

pub fn row_key(dir: NodeId, bits: u8, row: u16) -> Vec<u8> {
    [&header_key(dir)[..], &[bits], &row.to_be_bytes()].concat()
}

/// The node whose header has this key, if it is a header's.
pub fn header_of(key: &[u8]) -> Option<NodeId> {
    Some(NodeId(u64::from_be_bytes(key.get(1..)?.try_into().ok()?)))
}

/// The directory whose entries have this key, unless it is a header's.
pub fn directory_of_row(key: &[u8]) -> Option<NodeId> {
    header_of(key.get(..HEADER_KEY_LEN).filter(|_| key.len() > HEADER_KEY_LEN)?)
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum RowKey {
    /// A directory's header alone.
    Header(NodeId),
    /// The row of a directory for the cookies with these top bits.
    Entries(NodeId, u16),
    /// The header of a file with several names.
    Linked(NodeId),
}

impl RowKey {
    pub fn of(link: &Link) -> Self {
        Self::Entries(link.dir, (cookie(&link.name) >> (COOKIE_BITS - MOST_ROW_BITS)) as u16)
    }
}
