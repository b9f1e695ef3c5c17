//! Which row of the index holds a name.

use crate::types::{COOKIE_BITS, Link, NodeId, cookie};

pub const MOST_ROW_BITS: u32 = 16;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct RowKey {
    pub(super) dir: NodeId,
    /// The top bits of an entry's cookie; `None` for the header alone.
    pub(super) entry: Option<u16>,
}

impl RowKey {
    pub fn header(dir: NodeId) -> Self {
        Self { dir, entry: None }
    }

    pub fn of(link: &Link) -> Self {
        Self {
            dir: link.dir,
            entry: Some((cookie(&link.name) >> (COOKIE_BITS - MOST_ROW_BITS)) as u16),
        }
    }
}
