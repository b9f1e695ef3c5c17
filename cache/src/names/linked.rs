//! How the index holds a file with several names.
//!
//! Such a file can change while some of its directories are not in memory, and their entries then
//! fall behind. So it has a header of its own, which all of them defer to. Only that names its
//! cached data: an entry that has lost the header cannot show new bytes under old rights.

use fcache_store::StoreError;

use super::cache::NameCache;
use super::row_key::header_key;
use super::row_value::{Header, encode_value};
use crate::types::{Meta, NodeId};

impl NameCache {
    /// What the index knows of the node that a directory's entry stands for.
    pub(super) fn follow_entry(&self, entry: Meta) -> Meta {
        let key = |meta: &Meta| meta.stamp.map(|stamp| (stamp.file_key(), meta.attr.kind));
        let own = entry.is_linked().then(|| self.header(entry.id)?.own).flatten();
        own.filter(|own| key(own) == key(&entry)).unwrap_or(entry)
    }

    /// Makes a directory's entry of a node that is about to be stored.
    pub(super) fn entry_for(&self, stored: Meta) -> Result<Meta, StoreError> {
        if !stored.is_linked() {
            return Ok(stored);
        }
        // Format 1 had no such headers, and the index may have shed this one.
        if self.header(stored.id).is_none() {
            self.save_linked(stored.id)?;
        }
        Ok(Meta { content: None, ..stored })
    }

    /// Writes a file's header, or deletes it if the file no longer has several names.
    pub(super) fn save_linked(&self, id: NodeId) -> Result<(), StoreError> {
        let (index, node) = (&self.journal.store().index, self.get(id).ok());
        let meta = node.map(|node| node.read().meta.clone());
        match meta.filter(|meta| !meta.is_orphan()) {
            // It has been given the id since.
            Some(meta) if meta.is_directory() => Ok(()),
            Some(meta) if meta.is_linked() => {
                let own = Some(self.stored(&meta));
                let header = Header { link: None, own, listed: 0, absent: Vec::new(), row_bits: 0 };
                index.put_bulky(&header_key(id), &encode_value(&header))
            }
            _ => index.delete(&header_key(id)),
        }
    }
}
