//! Reading the journal back: the tracked nodes, their files' maps, and the pending operations.
//!
//! This changes nothing on the disk; [`Recovered::settle`] does that. So a mount, a check and a
//! rescue all see the same state, and a crash during recovery only repeats it.

mod file;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::path::PathBuf;

use fcache_store::{FileId, PAGE, Position, Stop, Store, StoreError, page_sum};
use rustc_hash::FxHashMap;

pub use self::file::Repair;
use self::file::{History, Outcome};
use crate::data::Contents;
use crate::journal::{Record, decode, encode};
use crate::types::{Action, Link, Meta, NodeId, Op, OpId, Stamp, WritebackState, marked_name};

#[derive(Default)]
pub struct Recovered {
    pub nodes: FxHashMap<NodeId, Meta>,
    pub files: FxHashMap<FileId, Contents>,
    pub ops: BTreeMap<OpId, (Op, Position)>,
    /// Pages whose data file or sum is not yet what the maps say.
    pub repairs: FxHashMap<FileId, BTreeMap<u64, Repair>>,
    /// Nodes whose state the journal must be told, since it does not follow from the records alone.
    pub judged: Vec<NodeId>,
    /// Entries that were once safe could not be read.
    pub damage: Option<String>,
    pub next_op: u64,
}

#[derive(Default)]
struct Replay {
    state: Recovered,
    histories: FxHashMap<FileId, History>,
}

impl Replay {
    fn entry(&mut self, at: Position, entry: &[u8]) {
        match decode(entry).filter(|records| records.iter().all(file::is_sane)) {
            Some(records) => records.into_iter().for_each(|record| self.record(at, record)),
            None => {
                self.state.damage = Some(format!("the journal entry at {} makes no sense", at.0))
            }
        }
    }

    fn record(&mut self, at: Position, record: Record) {
        let state = &mut self.state;
        match record {
            Record::Node(meta) => {
                let mut meta = meta.into_owned();
                meta.pending.get_or_insert_default();
                state.nodes.insert(meta.id, meta);
            }
            Record::Retired(id) => {
                let content = state.nodes.remove(&id).and_then(|meta| meta.content);
                content.inspect(|content| drop(self.histories.remove(content)));
            }
            Record::File { id, first, present, unwritten } => {
                if first || !self.histories.contains_key(&id) {
                    self.histories.insert(
                        id,
                        History::new(Contents {
                            present: present.into_owned(),
                            unwritten: unwritten.into_owned(),
                        }),
                    );
                }
            }
            Record::Op(op) => {
                state.next_op = state.next_op.max(op.id.0.saturating_add(1));
                state.ops.insert(op.id, (op.into_owned(), at));
            }
            Record::Done(id) => {
                state.next_op = state.next_op.max(id.0.saturating_add(1));
                state.ops.remove(&id);
            }
            Record::Write(write) => {
                if let Some(meta) =
                    state.nodes.get_mut(&write.node).filter(|meta| meta.content == Some(write.file))
                {
                    meta.note_data_change(write.size_before.max(write.range.end), write.time);
                    meta.attr.blocks = meta.attr.blocks.max(1);
                }
                self.histories.entry(write.file).and_modify(|history| history.write(at, &write));
            }
            Record::Void(id, position) => {
                state.ops.retain(|_, (_, at)| *at != position);
                let voided = self.histories.get_mut(&id).and_then(|history| history.void(position));
                if let Some((meta, size)) =
                    voided.and_then(|(node, size)| Some((state.nodes.get_mut(&node)?, size)))
                {
                    meta.attr.size = size;
                }
            }
            Record::Edit(id, edit) => {
                self.histories.entry(id).and_modify(|history| history.edit(at, edit.into_owned()));
            }
            Record::Synced(id, before) => {
                self.histories.entry(id).and_modify(|history| history.synced(before));
            }
            Record::Carried(id, pages) => {
                self.histories.entry(id).and_modify(|history| history.carried(at, &pages));
            }
        }
    }

    fn finish(mut self, store: &Store) -> Result<Recovered, StoreError> {
        let (stop, mut state) = (store.last_stop(), std::mem::take(&mut self.state));
        for (op, at) in state
            .ops
            .values()
            .filter(|(op, _)| matches!(op.action, Action::Write { .. }) && stop != Stop::Clean)
        {
            let entry = store.journal.read(*at)?;
            if let Some(Record::Write(write)) = decode(&entry)
                .unwrap_or_default()
                .first()
                .filter(|_| state.nodes.contains_key(&op.node))
            {
                self.histories.entry(write.file).and_modify(|history| history.restore(write));
            }
        }
        for meta in state.nodes.values_mut() {
            let pending = meta.pending.get_or_insert_default();
            pending.logged_at = store.journal.tail();
            if stop == Stop::PowerCut && pending.writeback == WritebackState::Unsynced {
                pending.writeback = WritebackState::MaybeUndone;
            }
            let Some((id, history)) = meta.content.and_then(|id| self.histories.remove_entry(&id))
            else {
                continue;
            };
            let Outcome { contents, size, repairs, is_judged } =
                history.finish(store, id, stop, meta.attr.size)?;
            meta.attr.size = size;
            state.files.insert(id, contents);
            state.repairs.insert(id, repairs);
            state.judged.extend(is_judged.then_some(meta.id));
        }
        state.drop_unreachable();
        Ok(state)
    }
}

impl Recovered {
    /// Replays the journal; with `salvage`, also what lies beyond damage.
    pub fn read(store: &Store, salvage: bool) -> Result<Self, StoreError> {
        let mut replay = Replay::default();
        let each = |at, entry: &[u8]| replay.entry(at, entry);
        let replayed =
            if salvage { store.journal.salvage(each) } else { store.journal.replay(each) }?;
        replay.state.damage = replayed.damage.or(replay.state.damage);
        replay.finish(store)
    }

    /// Forgets files that were deleted while open, and names whose directory is unknown. A node
    /// with unwritten data that is left with no name at all gets one in the root.
    fn drop_unreachable(&mut self) {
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
                });
            }
        }
        let nodes = &self.nodes;
        self.ops.retain(|_, (op, _)| op.involved().iter().all(|id| nodes.contains_key(id)));
        let involved: rustc_hash::FxHashSet<NodeId> =
            self.ops.values().flat_map(|(op, _)| op.involved()).collect();
        let replacing: rustc_hash::FxHashSet<NodeId> =
            self.ops.values().filter(|(op, _)| op.replaces()).map(|(op, _)| op.node).collect();
        for meta in
            self.nodes.values_mut().filter(|meta| meta.is_orphan() && !replacing.contains(&meta.id))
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

    /// Whether the origin is owed anything.
    pub fn has_work(&self) -> bool {
        let has_attributes = self.nodes.values().any(|meta| meta.unsent().any());
        has_attributes
            || !self.ops.is_empty()
            || self.files.values().any(|contents| !contents.unwritten.is_empty())
    }

    /// Whether the work is that of an ordered log, if that can be told.
    pub fn is_ordered(&self) -> Option<bool> {
        let is_data =
            |op: &Op| op.action.touched().is_some() || matches!(op.action, Action::Barrier);
        if self.ops.values().any(|(op, _)| is_data(op)) {
            return Some(true);
        }
        self.files.values().any(|contents| !contents.unwritten.is_empty()).then_some(false)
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

    /// Makes the data files agree with the maps, then logs what was decided. After damage, it
    /// logs everything and trims the journal past the damage.
    pub fn settle(&self, store: &Store) -> Result<(), StoreError> {
        self.mend(store)?;
        let (journal, start) = (&store.journal, store.journal.head());
        let mut nodes: Vec<&Meta> =
            self.judged.iter().filter_map(|id| self.nodes.get(id)).collect();
        if self.damage.is_some() {
            nodes = self.nodes.values().collect();
            for (op, at) in self.ops.values() {
                let is_write = matches!(op.action, Action::Write { .. });
                journal.append(&[&if is_write {
                    journal.read(*at)?
                } else {
                    encode(&[Record::Op(Cow::Borrowed(op))][..])
                }])?;
            }
        }
        for meta in nodes {
            let maps = meta.content.and_then(|id| self.files.get_key_value(&id)).map(
                |(id, Contents { present, unwritten })| Record::File {
                    id: *id,
                    first: true,
                    present: Cow::Borrowed(present),
                    unwritten: Cow::Borrowed(unwritten),
                },
            );
            journal.append(&[&encode(
                &[Record::Node(Cow::Borrowed(meta))].into_iter().chain(maps).collect::<Vec<_>>(),
            )])?;
        }
        if self.damage.is_some() { journal.trim(start) } else { journal.sync() }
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
