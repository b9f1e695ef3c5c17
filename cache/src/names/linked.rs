//! How the index holds a file with several names.
//!
//! Such a file can change while some of its directories are not in memory, and their entries then
//! fall behind. So it has a header of its own, which all of them defer to. Only that names its
//! cached data: an entry that has lost the header cannot show new bytes under old rights.
//!
//! A name that the origin reports for the first time leads to the id that the file's handle gives.
//! If the file has another id, as one that was made in the mount may, a second header there says so.

use fcache_store::StoreError;

use super::cache::NameCache;
use super::row_key::header_key;
use super::row_value::{Header, encode_value};
use crate::types::{Meta, NodeId};

impl NameCache {
    /// What the index knows of the node that a directory's entry stands for.
    pub(super) fn follow_entry(&self, entry: Meta) -> Meta {
        self.linked_at(entry.id, &entry).filter(|own| own.id == entry.id).unwrap_or(entry)
    }

    /// The same for a file that is not in memory, under a name that is new.
    pub(super) fn follow_handle(&self, seen: Meta) -> Meta {
        let own = self.linked_at(seen.id, &seen).and_then(|found| match found.id == seen.id {
            true => Some(found),
            false => self.linked_at(found.id, &seen).filter(|own| own.id == found.id),
        });
        own.filter(|own| !self.nodes.contains_key(&own.id)).unwrap_or(seen)
    }

    /// What the header for `id` holds, if that is the same file as `like`.
    fn linked_at(&self, id: NodeId, like: &Meta) -> Option<Meta> {
        let key = |meta: &Meta| meta.stamp.map(|stamp| (stamp.file_key(), meta.attr.kind));
        like.is_linked().then(|| self.header(id)?.own)?.filter(|own| key(own) == key(like))
    }

    /// Makes a directory's entry of a node that is about to be stored.
    pub(super) fn entry_for(&self, stored: Meta) -> Result<Meta, StoreError> {
        if !stored.is_linked() {
            return Ok(stored);
        }
        // Format 1 had no such headers, and the index may have shed this one.
        if self.linked_at(stored.id, &stored).is_none_or(|own| own.id != stored.id) {
            self.save_linked(stored.id)?;
        }
        Ok(Meta { content: None, ..stored })
    }

    /// Writes a file's headers, or deletes them if the file no longer has several names.
    pub(super) fn save_linked(&self, id: NodeId) -> Result<(), StoreError> {
        let index = &self.journal.store().index;
        let put = |id, own| {
            let (own, absent) = (Some(own), Vec::new());
            let header = Header { link: None, own, listed: 0, absent, row_bits: 0 };
            index.put_bulky(&header_key(id), &encode_value(&header))
        };
        let meta = self.get(id).ok().map(|node| node.read().meta.clone());
        match meta.filter(|meta| !meta.is_orphan()) {
            // It has been given the id since.
            Some(meta) if meta.is_directory() => Ok(()),
            Some(meta) if meta.is_linked() => {
                let own = self.stored(&meta);
                if let Some(other) = id_of_handle(&own).filter(|id| self.header(*id).is_none()) {
                    put(other, Meta { content: None, pinned: false, ..own.clone() })?;
                }
                put(id, own)
            }
            _ => {
                let own_at = |id| self.header(id)?.own;
                let other = own_at(id).filter(|own| own.id == id).as_ref().and_then(id_of_handle);
                let other = other.filter(|other| own_at(*other).is_some_and(|own| own.id == id));
                other.into_iter().chain([id]).try_for_each(|id| index.delete(&header_key(id)))
            }
        }
    }
}

/// The id that a file's handle gives, unless the file has that one.
fn id_of_handle(meta: &Meta) -> Option<NodeId> {
    let stamp = meta.stamp.filter(|stamp| stamp.handle != 0)?;
    Some(NodeId::of_key(stamp.file_key())).filter(|id| *id != meta.id)
}
