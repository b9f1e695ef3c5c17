//! Names and attributes in the index: a header for each directory, and its entries packed in rows.
//!
//! These rows are only a cache. Any of them may be missing, which makes a listing incomplete, and
//! after an unclean stop none is believed until the origin has confirmed it.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering;

use fcache_store::StoreError;
use rustc_hash::FxHashMap;

use super::cache::NameCache;
use super::change::Change;
use super::node::{Node, State};
use super::row_key::{
    HEADER_KEY_LEN, MOST_ROW_BITS, PREFIX, RowKey, header_key, header_of, row_key,
};
use super::row_value::{Header, Row, decode_header, decode_row, encode_value};
use crate::types::{COOKIE_BITS, Link, Meta, Micros, Name, NodeId};

const ENTRIES_PER_ROW: usize = 96;

impl NameCache {
    /// A node as its row holds it. A row may outlive the journal entries of a change in a power
    /// cut, so it keeps nothing of pending work that the origin's stamp would not correct.
    pub(super) fn stored(&self, meta: &Meta) -> Meta {
        let mut row = Meta { names: Default::default(), pending: None, ..meta.clone() };
        if let Some(stamp) = meta.stamp.filter(|_| self.has_work(meta)) {
            (row.attr.mtime, row.attr.ctime) = (stamp.mtime, stamp.ctime);
            (row.xattrs, row.checked) = Default::default();
        }
        row
    }

    pub(super) fn header(&self, id: NodeId) -> Option<Header> {
        self.journal.usable().ok()?;
        decode_header(&self.journal.store().index.get(&header_key(id)).ok()??)
    }

    pub fn stored_root(&self) -> Option<Meta> {
        self.header(NodeId::ROOT)?.own
    }

    pub(super) fn has_rows_of_another(&self, id: NodeId, link: &Link) -> bool {
        self.header(id).is_some_and(|header| header.link.as_ref() != Some(link))
    }

    /// Ends the round and writes what changed in it. Returns whether that was anything.
    pub fn save_rows(&self) -> Result<bool, StoreError> {
        let mut dirs: FxHashMap<NodeId, Vec<u16>> = FxHashMap::default();
        let unsaved = self.unsaved.take();
        // Pinned files with no list would pass for those of format 1.
        let has_new_pins = self.pins.write().save(&self.journal.store().index)?;
        for key in &unsaved {
            match *key {
                RowKey::Header(dir) => _ = dirs.entry(dir).or_default(),
                RowKey::Entries(dir, top) => dirs.entry(dir).or_default().push(top),
                RowKey::Linked(id) => self.save_linked(id)?,
            }
        }
        for (id, entries) in &dirs {
            match self.get(*id).ok().filter(|dir| !dir.read().meta.is_orphan()) {
                Some(dir) => self.save_directory(&dir, entries)?,
                None if self.structure.lock().reaped.contains(id) => {
                    self.delete_rows(*id)?;
                    self.structure.lock().reaped.remove(id);
                }
                None => {}
            }
        }
        Ok(has_new_pins || !unsaved.is_empty())
    }

    /// Ends the round with no index to write to.
    pub fn save_nothing(&self) {
        self.unsaved.take();
        self.pins.write().mark_all_unsaved();
        self.structure.lock().reaped.clear();
    }

    fn delete_rows(&self, dir: NodeId) -> Result<(), StoreError> {
        let (index, mut keys) = (&self.journal.store().index, Vec::new());
        index.scan(&header_key(dir), &[], |key, _| {
            keys.push(key.to_vec());
            ControlFlow::Continue(())
        })?;
        keys.iter().try_for_each(|key| index.delete(key))
    }

    fn save_directory(&self, dir: &Node, changed: &[u16]) -> Result<(), StoreError> {
        let described = self.in_directory(dir, |state, directory| {
            let fitting = directory
                .len()
                .div_ceil(ENTRIES_PER_ROW)
                .next_power_of_two()
                .ilog2()
                .min(MOST_ROW_BITS) as u8;
            let kept = directory.row_bits.filter(|bits| (fitting..=fitting + 2).contains(bits));
            let header = Header {
                link: state.meta.names.first().cloned(),
                own: (dir.id == NodeId::ROOT).then(|| self.stored(&state.meta)),
                listed: directory.complete_at(),
                absent: directory.absent.iter().map(|(name, when)| (name.clone(), *when)).collect(),
                row_bits: kept.unwrap_or(fitting),
            };
            (header, kept.is_some())
        });
        let Ok((header, keeps_rows)) = described else { return Ok(()) };
        let bits = header.row_bits;
        let rows: BTreeSet<u16> = if keeps_rows {
            changed
                .iter()
                .map(|top| (u32::from(*top) >> (MOST_ROW_BITS - u32::from(bits))) as u16)
                .collect()
        } else {
            self.delete_rows(dir.id)?;
            (0..1u32 << bits).map(|row| row as u16).collect()
        };
        let (index, shift) = (&self.journal.store().index, COOKIE_BITS - u32::from(bits));
        for row in rows {
            let entries = self.in_directory(dir, |_, directory| {
                let entries = directory
                    .starting_at(u64::from(row) << shift)
                    .take_while(|(cookie, ..)| cookie >> shift == u64::from(row));
                entries.map(|(_, name, node)| (name.clone(), node.clone())).collect::<Vec<_>>()
            });
            let entries = entries.unwrap_or_default().into_iter().map(|(name, node)| {
                let stored = self.stored(&node.read().meta);
                Ok((name, self.entry_for(stored)?))
            });
            let entries = entries.collect::<Result<Row, StoreError>>()?;
            index.put_bulky(&row_key(dir.id, bits, row), &encode_value(&entries))?;
            self.parents.note_row(dir.id, &entries);
        }
        dir.write().directory_mut().row_bits = Some(bits);
        index.put(&header_key(dir.id), &encode_value(&header))
    }

    /// Deletes about half of the name rows: those of plain files first. Those of pins stay, and
    /// those that a successor would need for a working directory or an open file.
    pub fn shed_rows(&self) -> Result<(), StoreError> {
        let index = &self.journal.store().index;
        let (mut rows, mut total) = (Vec::new(), 0);
        index.scan(&[PREFIX], &[], |key, value| {
            let nodes: Vec<Meta> = if key.len() > HEADER_KEY_LEN {
                decode_row(value).into_iter().flatten().map(|(_, meta)| meta).collect()
            } else {
                decode_header(value).and_then(|header| header.own).into_iter().collect()
            };
            let own = header_of(key).and_then(|id| self.get(id).ok());
            let live: Vec<Node> =
                nodes.iter().filter_map(|meta| self.get(meta.id).ok()).chain(own).collect();
            let is_needed = |node: &Node| {
                let state = node.read();
                state.is_open() || (state.lookups > 0 && state.meta.is_directory())
            };
            let is_spared = self.settings.expects_successor() && live.iter().any(is_needed);
            if !nodes.iter().any(|meta| meta.pinned) && !is_spared {
                let leads_on = (key.len() == HEADER_KEY_LEN && nodes.is_empty())
                    || nodes.iter().any(Meta::is_directory);
                let checked = nodes.iter().map(|meta| meta.checked).max().unwrap_or(Micros::MAX);
                let live: Vec<NodeId> = live.iter().map(|node| node.id).collect();
                rows.push((leads_on, checked, key.to_vec(), value.len(), live));
                total += value.len();
            }
            ControlFlow::Continue(())
        })?;
        rows.sort_unstable();
        let mut freed = 0;
        for (.., key, bytes, live) in rows {
            if freed > total / 2 {
                break;
            }
            freed += bytes;
            index.delete(&key)?;
            let live = live.into_iter().filter_map(|id| self.get(id).ok());
            live.for_each(|node| node.write().named = State::SHED);
        }
        Ok(())
    }
}

impl Change<'_> {
    /// Merges a directory's rows into memory, unless that has been done.
    pub fn load(&mut self, dir: &Node) {
        if std::mem::replace(&mut self.state(dir).directory_mut().loaded, true) {
            return;
        }
        self.enqueue(dir);
        let header = self.tree.header(dir.id);
        let mut rows: Vec<Row> = Vec::new();
        if let Some(header) = &header {
            // A row that cannot be read is a missing one.
            let _ = self.tree.journal.store().index.scan(
                &[header_key(dir.id), vec![header.row_bits]].concat(),
                &[],
                |_, row| {
                    rows.extend(decode_row(row));
                    ControlFlow::Continue(())
                },
            );
        }
        let header = header.filter(|header| u32::from(header.row_bits) <= MOST_ROW_BITS);
        let whole = header.as_ref().filter(|header| rows.len() == 1 << header.row_bits);
        let directory = self.state(dir).directory_mut();
        directory.used.store(true, Ordering::Relaxed);
        (directory.listed, directory.row_bits) =
            whole.map_or((0, None), |header| (header.listed, Some(header.row_bits)));
        directory.absent = header.into_iter().flat_map(|header| header.absent).collect();
        for (name, meta) in rows.into_iter().flatten() {
            let directory = self.state(dir).directory_mut();
            // Only the journal can vouch for what the origin never had.
            if directory.get(&name).is_none() && meta.stamp.is_some() {
                match self.revive(dir, &name, meta) {
                    Some(node) => self.state(dir).directory_mut().insert(name, node),
                    None => self.state(dir).directory_mut().listed = 0,
                }
            }
        }
    }

    /// The node for a stored entry. `None` if only the origin can say which that is.
    fn revive(&mut self, dir: &Node, name: &Name, mut meta: Meta) -> Option<Node> {
        let link = Link { dir: dir.id, name: name.clone() };
        if let Ok(live) = self.tree.get(meta.id) {
            let trusted_since = self.tree.journal.store().trusted_since_ms().saturating_mul(1000);
            let own = &mut self.state(&live).meta;
            let identity = |meta: &Meta| meta.stamp.map(|stamp| stamp.file_key());
            let is_linked =
                meta.is_linked() && !own.is_orphan() && identity(own) == identity(&meta);
            // A name from before a crash, or one too many, waits until the origin reports it.
            let is_doubtful =
                meta.checked < trusted_since || own.attr.nlink as usize <= own.names.len();
            if own.names.contains(&link) {
                return Some(live);
            } else if is_linked && is_doubtful {
                self.mark_directory(dir, RowKey::of(&link));
                return None;
            } else if is_linked {
                own.names.push(link.clone());
                if let Some(pending) = &mut own.pending {
                    pending.origin_names.push(link);
                    self.track(dir);
                    self.edit(&live);
                }
                self.tree.note_new_name(self.state(&live));
                return Some(live);
            }
            // The id has gone to another node, or the entry is out of date.
            (meta.id, meta.content, meta.checked) =
                (self.new_id(&link, meta.attr.kind, None), None, 0);
            self.mark_directory(dir, RowKey::of(&link));
        }
        let mut meta = self.tree.follow_entry(meta);
        // Its last check may have been of another name.
        meta.expired |= meta.is_linked();
        meta.names.push(link);
        let node = self.insert(meta);
        self.structure.unsynced.restore(name, &mut node.write());
        Some(node)
    }

    pub(super) fn enqueue(&mut self, dir: &Node) {
        if !std::mem::replace(&mut self.state(dir).directory_mut().queued, true) {
            self.structure.loaded.push_back(dir.id);
        }
    }
}
