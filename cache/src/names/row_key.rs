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
