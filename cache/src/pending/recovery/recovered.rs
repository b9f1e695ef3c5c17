//! What recovery has found, and making the disk agree with it.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::path::PathBuf;

use fcache_store::{FileId, PAGE, Position, Stop, Store, StoreError, page_sum};
use rustc_hash::{FxHashMap, FxHashSet};

use super::file::Repair;
use crate::data::Contents;
use crate::journal::{ENTRY_OVERHEAD, Record, encode};
use crate::types::{
    Action, FileFlags, Link, Meta, NodeId, Op, OpId, Rejection, Stamp, VolumeId, WritebackState,
    marked_name,
};

#[derive(Default)]
pub struct Recovered {
    pub nodes: FxHashMap<NodeId, Meta>,
    pub files: FxHashMap<FileId, Contents>,
    pub ops: BTreeMap<OpId, (Op, Position)>,
    pub rejections: BTreeMap<OpId, Rejection>,
    /// The operations at which an ordered log has stopped, with the origin's errno.
    pub refusals: BTreeMap<OpId, i32>,
    /// Pages whose data file or sum is not yet what the maps say.
    pub repairs: FxHashMap<FileId, BTreeMap<u64, Repair>>,
    /// Nodes whose state the journal must be told, since it does not follow from the records alone.
    pub judged: Vec<NodeId>,
    pub judged_rejections: Vec<OpId>,
    /// Entries that were once safe could not be read.
    pub damage: Option<String>,
    pub next_op: u64,
}

impl Recovered {
    /// Forgets files that were deleted while open, unless they are `still_open`, and names whose directory is unknown. A node
    /// with unwritten data that is left with no name at all gets one in the root.
    pub(super) fn drop_unreachable(&mut self, still_open: &FxHashSet<NodeId>) {
        let is_rooted = |link: &Link, side: fn(&Meta) -> Option<&Link>| {
            let mut dirs =
                std::iter::successors(Some(link.dir), |dir| Some(side(self.nodes.get(dir)?)?.dir));
            dirs.by_ref().take(self.nodes.len() + 1).any(|dir| dir == NodeId::ROOT)
                && self.nodes.contains_key(&NodeId::ROOT)
        };
        let is_known = |link: &Link| {
            is_rooted(link, |meta| meta.names.first().or(meta.origin_names().first()))
                || self.nodes.get(&link.dir).is_some_and(Meta::is_orphan)
        };
        let strays: Vec<(NodeId, Link)> = (self.nodes.values())
            .flat_map(|meta| {
                meta.names
                    .iter()
                    .chain(meta.origin_names())
                    .filter(|link| !is_known(link))
                    .map(|link| (meta.id, link.clone()))
            })
            .collect();
        for (id, link) in strays {
            let Some(meta) = self.nodes.get_mut(&id) else { continue };
            meta.names.retain(|own| *own != link);
            meta.pending.get_or_insert_default().origin_names.retain(|own| *own != link);
            let has_data = meta
                .content
                .and_then(|id| self.files.get(&id))
                .is_some_and(|contents| !contents.unwritten.is_empty());
            if meta.names.is_empty() && has_data {
                // Write-back finds no such file, and so makes a conflict copy.
                let name = marked_name(&link.name, &format!(".{:x}", id.0), 200);
                meta.names.push(Link { dir: NodeId::ROOT, name: name.into() });
                let pending = meta.pending.get_or_insert_default();
                (pending.origin_names, pending.writeback) =
                    (meta.names.clone(), WritebackState::Idle);
                meta.stamp.get_or_insert(Stamp {
                    size: 0,
                    mtime: meta.attr.mtime,
                    ctime: meta.attr.ctime,
                    identity: 1,
                    handle: 0,
                    volume: VolumeId::UNKNOWN,
                    flags: FileFlags::empty(),
                });
            }
        }
        let nodes = &self.nodes;
        self.ops.retain(|_, (op, _)| op.involved().iter().all(|id| nodes.contains_key(id)));
        let involved: FxHashSet<NodeId> =
            self.ops.values().flat_map(|(op, _)| op.involved()).collect();
        let replacing: FxHashSet<NodeId> =
            self.ops.values().filter(|(op, _)| op.replaces()).map(|(op, _)| op.node).collect();
        let is_needed = |id: &NodeId| replacing.contains(id) || still_open.contains(id);
        for meta in self.nodes.values_mut().filter(|meta| meta.is_orphan() && !is_needed(&meta.id))
        {
            meta.content.take().inspect(|content| drop(self.files.remove(content)));
            let pending = meta.pending.get_or_insert_default();
            pending.unsent = Default::default();
            if !involved.contains(&meta.id) {
                pending.writeback = WritebackState::Idle;
            }
        }
        self.repairs.retain(|id, _| self.files.contains_key(id));
    }

    /// Whether the cache holds anything that the origin lacks.
    pub fn has_work(&self) -> bool {
        let has_attributes = self.nodes.values().any(|meta| meta.unsent().any());
        has_attributes
            || !self.ops.is_empty()
            || !self.rejections.is_empty()
            || self.files.values().any(|contents| !contents.unwritten.is_empty())
    }

    /// Whether the work is that of an ordered log, if that can be told.
    pub fn is_ordered(&self) -> Option<bool> {
        let is_data =
            |op: &Op| op.action.touched().is_some() || matches!(op.action, Action::Barrier);
        if self.ops.values().any(|(op, _)| is_data(op)) {
            return Some(true);
        }
        let mut files = self.nodes.values().filter_map(|meta| self.files.get(&meta.content?));
        files.any(|contents| !contents.unwritten.is_empty()).then_some(false)
    }

    /// A node's paths in the mount.
    pub fn paths(&self, meta: &Meta) -> Vec<PathBuf> {
        let path = |link: &Link| {
            let links =
                std::iter::successors(Some(link), |link| self.nodes.get(&link.dir)?.names.first());
            let names: Vec<_> = links.take(self.nodes.len()).map(|link| &*link.name).collect();
            names.into_iter().rev().collect()
        };
        meta.names.iter().map(path).collect()
    }

    /// Makes the data files agree with the maps, then logs what was decided. After damage, or if
    /// the journal is too full to work in, it is replaced by one that holds only what is needed.
    pub fn commit(&mut self, store: &Store) -> Result<(), StoreError> {
        self.mend(store)?;
        let journal = &store.journal;
        let nodes = self
            .judged
            .iter()
            .filter_map(|id| self.nodes.get(id))
            .map(|meta| self.node_entry(meta));
        let rejections = self.judged_rejections.iter().filter_map(|id| self.rejections.get(id));
        let entries: Vec<_> =
            nodes.chain(rejections.map(|own| self.rejection_entry(own))).collect();
        let bytes: u64 = entries.iter().map(|entry| entry.len() as u64 + ENTRY_OVERHEAD).sum();
        let (used, capacity) = (journal.head().0 - journal.tail().0 + bytes, journal.capacity());
        if self.damage.is_some() || used > capacity / 8 * 7 {
            match self.replace_journal(store) {
                // The disk has no room for a second journal, and the first will do.
                Err(cause)
                    if cause.is_full() && self.damage.is_none() && used + 2 * PAGE < capacity => {}
                replaced => return replaced,
            }
        }
        entries.iter().try_for_each(|entry| journal.append(&[entry]).map(drop))?;
        journal.sync()
    }

    fn replace_journal(&mut self, store: &Store) -> Result<(), StoreError> {
        let mut ops: Vec<_> = self.ops.values().collect();
        ops.sort_by_key(|(_, at)| *at);
        let op_entry = |(op, at): &&(Op, Position)| match op.action {
            Action::Write { .. } => store.journal.read(*at),
            _ => Ok(encode(&[Record::op(op)][..])),
        };
        let mut entries = ops.iter().map(op_entry).collect::<Result<Vec<_>, _>>()?;
        let ids: Vec<OpId> = ops.iter().map(|(op, _)| op.id).collect();
        // The maps come after the writes, whose effect they include.
        entries.extend(self.nodes.values().map(|meta| self.node_entry(meta)));
        entries.extend(self.rejections.values().map(|rejection| self.rejection_entry(rejection)));
        entries.extend(
            self.refusals.iter().map(|(id, errno)| encode(&[Record::Refused(*id, *errno)][..])),
        );
        for (id, at) in ids.into_iter().zip(store.replace_journal(&entries)?) {
            self.ops.entry(id).and_modify(|(_, logged_at)| *logged_at = at);
        }
        for pending in self.nodes.values_mut().flat_map(|meta| &mut meta.pending) {
            pending.logged_at = store.journal.tail();
        }
        Ok(())
    }

    fn node_entry(&self, meta: &Meta) -> Vec<u8> {
        self.entry_with_maps(Record::node(meta), meta.content)
    }

    fn rejection_entry(&self, rejection: &Rejection) -> Vec<u8> {
        self.entry_with_maps(
            Record::Rejected(Cow::Borrowed(rejection)),
            rejection.data.as_ref().map(|data| data.file),
        )
    }

    fn entry_with_maps(&self, owner: Record, file: Option<FileId>) -> Vec<u8> {
        let maps = file.and_then(|id| self.files.get_key_value(&id)).map(
            |(id, Contents { present, unwritten })| Record::File {
                id: *id,
                first: true,
                present: Cow::Borrowed(present),
                unwritten: Cow::Borrowed(unwritten),
            },
        );
        encode(&[owner].into_iter().chain(maps).collect::<Vec<_>>())
    }

    fn mend(&self, store: &Store) -> Result<(), StoreError> {
        for (id, repairs) in &self.repairs {
            for (page, repair) in repairs {
                match repair {
                    Repair::Sum(sum) => store.data.write_sums(*id, *page, &[*sum])?,
                    Repair::Page(bytes) => store.data.write(
                        *id,
                        *page,
                        bytes,
                        &[page_sum(*id, *page, &bytes[..PAGE as usize])],
                    )?,
                }
            }
        }
        if store.last_stop() == Stop::Clean {
            Ok(())
        } else {
            store.data.sync(&self.files.keys().copied().collect::<Vec<_>>())
        }
    }
}
