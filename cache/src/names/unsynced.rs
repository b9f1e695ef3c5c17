//! The nodes that have left memory with a change of ours that the origin has not synced.
//!
//! An `fsync` must still reach the origin for them. Only a short hash of each is kept, which bounds
//! the set. A node that shares one with another is synced without need.

use rustc_hash::FxHashSet;
use xxhash_rust::xxh3::xxh3_64;

use super::node::State;
use crate::journal::encode;
use crate::types::{Meta, Name};

const KEY_BITS: u32 = 21;

#[derive(Default)]
pub struct Unsynced(FxHashSet<u32>);

impl Unsynced {
    /// For a node that leaves memory, where it had this name.
    pub fn remember(&mut self, name: &Name, state: &State) {
        if state.unsynced || state.created {
            self.0.insert(key(name, &state.meta));
        }
    }

    /// For one that comes in.
    pub fn restore(&self, name: &Name, state: &mut State) {
        state.unsynced |= !self.0.is_empty() && self.0.contains(&key(name, &state.meta));
    }
}

/// It is not the node's id, which may change if the index loses its row.
fn key(name: &Name, meta: &Meta) -> u32 {
    let hash = match meta.stamp.filter(|stamp| stamp.handle != 0 || meta.is_linked()) {
        Some(stamp) => xxh3_64(&stamp.file_key().to_le_bytes()),
        None => xxh3_64(&encode(&(name, (!meta.is_directory()).then_some(meta.attr.size)))),
    };
    (hash >> (64 - KEY_BITS)) as u32
}
