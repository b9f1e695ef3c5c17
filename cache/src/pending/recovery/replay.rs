//! Folding the records of the journal into the state that they describe.

use fcache_store::{FileId, Position, Stop, Store, StoreError};
use rustc_hash::{FxHashMap, FxHashSet};

use super::file::{History, Judged, is_sane};
use super::recovered::Recovered;
use crate::data::Contents;
use crate::journal::{Record, decode};
use crate::types::{Action, NodeId, WritebackState};

#[derive(Default)]
struct Replay {
    state: Recovered,
    histories: FxHashMap<FileId, History>,
}

impl Replay {
    fn entry(&mut self, at: Position, entry: &[u8]) {
        match decode(entry).filter(|records| records.iter().all(is_sane)) {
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
                if !meta.xattrs.fit_in_journal() {
                    meta.xattrs.forget();
                }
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
            Record::Rejected(rejection) => {
                state.next_op = state.next_op.max(rejection.id.0.saturating_add(1));
                state.rejections.insert(rejection.id, rejection.into_owned());
            }
            Record::Dismissed(id) => drop(state.rejections.remove(&id)),
            Record::Refused(id, errno) => drop(state.refusals.insert(id, errno)),
            Record::Node1(_) | Record::Op1(_) => unreachable!("decoding upgrades them"),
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

    fn finish(
        mut self,
        store: &Store,
        still_open: &FxHashSet<NodeId>,
    ) -> Result<Recovered, StoreError> {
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
            let Judged { contents, size, repairs, is_judged } =
                history.finish(store, id, stop, meta.attr.size)?;
            meta.attr.size = size;
            state.files.insert(id, contents);
            state.repairs.insert(id, repairs);
            state.judged.extend(is_judged.then_some(meta.id));
        }
        for rejection in state.rejections.values_mut() {
            let Some(kept) = &mut rejection.data else { continue };
            let Some((id, history)) = self.histories.remove_entry(&kept.file) else { continue };
            let Judged { contents, size, repairs, is_judged } =
                history.finish(store, id, stop, kept.attr.size)?;
            kept.attr.size = size;
            state.files.insert(id, contents);
            state.repairs.insert(id, repairs);
            state.judged_rejections.extend(is_judged.then_some(rejection.id));
        }
        state.refusals.retain(|id, _| state.ops.contains_key(id));
        state.drop_unreachable(still_open);
        Ok(state)
    }
}

/// Replays the journal; with `salvage`, also what lies beyond damage. `still_open` are the files
/// that the kernel has open on a mount that is being taken over.
pub fn recover(
    store: &Store,
    salvage: bool,
    still_open: &FxHashSet<NodeId>,
) -> Result<Recovered, StoreError> {
    let mut replay = Replay::default();
    let each = |at, entry: &[u8]| replay.entry(at, entry);
    let replayed = if salvage { store.journal.salvage(each) } else { store.journal.replay(each) }?;
    replay.state.damage = replayed.damage.or(replay.state.damage);
    replay.finish(store, still_open)
}
