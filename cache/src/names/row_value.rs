//! The values of the index's name rows. These types are an on-disk format in postcard encoding.

use serde::{Deserialize, Serialize};

use crate::journal::{Node1, ROW_MARK, encode};
use crate::types::{Link, Meta, Micros, Name};

#[derive(Serialize, Deserialize)]
pub struct Header<M = Meta> {
    /// The name that holds this id.
    pub link: Option<Link>,
    /// A node that no one entry can hold: the root, or a file with several names.
    pub own: Option<M>,
    pub listed: Micros,
    pub absent: Vec<(Name, Micros)>,
    pub row_bits: u8,
}

pub type Row<M = Meta> = Vec<(Name, M)>;

pub fn encode_value(value: &impl Serialize) -> Vec<u8> {
    encode(&(ROW_MARK, value))
}

pub fn decode_header(value: &[u8]) -> Option<Header> {
    if let Some(value) = value.strip_prefix(&ROW_MARK) {
        return postcard::from_bytes(value).ok();
    }
    let Header::<Node1> { link, own, listed, absent, row_bits } =
        postcard::from_bytes(value).ok()?;
    Some(Header { link, own: own.map(Meta::from), listed, absent, row_bits })
}

pub fn decode_row(value: &[u8]) -> Option<Row> {
    if let Some(value) = value.strip_prefix(&ROW_MARK) {
        return postcard::from_bytes(value).ok();
    }
    let row: Row<Node1> = postcard::from_bytes(value).ok()?;
    Some(row.into_iter().map(|(name, node)| (name, node.into())).collect())
}
