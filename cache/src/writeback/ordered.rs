//! Sending a run of changes to data from the log, under `journal=data`.
//!
//! A run lies between two barriers or changes to names. Within it, files go out in parallel and
//! each file's writes are merged. Nothing after it starts until the origin has synced it all and
//! the journal durably says so.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fcache_store::{Extents, PAGE, Position};
use parking_lot::Mutex;

use super::pass::{Pass, announce_data};
use super::scheduler::report;
use super::send::{discharge, pass_bytes};
use crate::journal::{Record, decode};
use crate::parts::Parts;
use crate::threads::guarded;
use crate::types::{
    Action, Caller, Error, LockKey, LockMode, NodeId, Op, OpId, Result, Unsent, WritebackState,
    pieces, span,
};

const MOST_FILES_AT_ONCE: usize = 16;
/// A run's bytes are held in memory while they are merged.
const MOST_RUN_BYTES: u64 = 16 << 20;

type Logged = (Arc<Op>, Position);

pub fn send_run(parts: &Parts, first: OpId) -> Result<()> {
    let run = parts.backlog.take_run(first, pass_bytes(parts).min(MOST_RUN_BYTES));
    let mut files: BTreeMap<NodeId, Vec<Logged>> = BTreeMap::new();
    run.iter().for_each(|logged| files.entry(logged.0.node).or_default().push(logged.clone()));
    let (queue, done, failure) =
        (Mutex::new(files.iter()), Mutex::new(BTreeSet::new()), Mutex::new(None));
    let work = || {
        while let Some((node, ops)) = { queue.lock().next() } {
            if let Err(error) = guarded(|| send_file(parts, *node, ops, &done)) {
                *failure.lock() = Some((*node, error));
            }
        }
    };
    std::thread::scope(|scope| {
        (1..files.len().min(MOST_FILES_AT_ONCE)).for_each(|_| drop(scope.spawn(work)));
        work();
    });
    files
        .keys()
        .filter_map(|id| parts.names.get(*id).ok())
        .for_each(|node| discharge(parts, &node));
    let (ids, failure): (Vec<_>, _) =
        (run.iter().map(|(op, _)| op.id).collect(), failure.into_inner());
    let failures = parts.backlog.end_run(
        &ids,
        &done.into_inner(),
        failure.as_ref().map(|(_, error)| error.clone()),
    );
    failure.inspect(|(node, error)| report(parts, *node, error, failures));
    Ok(())
}

fn send_file(
    parts: &Parts,
    id: NodeId,
    ops: &[Logged],
    done: &Mutex<BTreeSet<OpId>>,
) -> Result<()> {
    let (node, ids): (_, Vec<OpId>) =
        (parts.names.get(id)?, ops.iter().map(|(op, _)| op.id).collect());
    let _guard = parts.enter(
        &Caller::daemon(),
        &[(LockKey::Node(id), LockMode::Shared), (LockKey::Sending(id), LockMode::Exclusive)],
    )?;
    let state = node.read();
    let is_gone = state.meta.origin_names().is_empty()
        && (state.handles == 0 || !parts.descriptors.has(&node));
    drop(state);
    if is_gone {
        // The origin has removed it, and nobody can read it any more.
        let mut state = node.write();
        let pending = state.meta.pending.get_or_insert_default();
        (pending.ops, pending.writeback) = (pending.ops - ids.len() as u32, WritebackState::Idle);
        done.lock().extend(&ids);
        return parts
            .journal
            .append(&ids.into_iter().map(Record::Done).collect::<Vec<_>>())
            .map(drop);
    }
    let mut pass = Pass::open(parts, &node, None)?;
    let sizes = ops.iter().filter_map(|(op, _)| match &op.action {
        Action::Write { range, .. } => Some(range.end),
        Action::Resize { to, .. } => Some(*to),
        _ => None,
    });
    let mut state = node.write();
    let is_last = state.meta.ops() as usize == ops.len();
    // A power cut may have undone a change of size that was not in the log.
    let last_size = is_last.then_some(state.meta.attr.size);
    let (least, most) = (sizes.chain(last_size))
        .fold((pass.size, pass.size), |(least, most), size| (least.min(size), most.max(size)));
    announce_data(parts, &mut state, least..=most);
    let (which, content) = (
        Unsent { times: is_last, mode: is_last && state.meta.unsent().mode },
        parts.data.get(state.meta.content),
    );
    drop(state);
    let written = (parts.journal.sync())
        .and_then(|()| apply(parts, &mut pass, ops))
        .and_then(|()| last_size.map_or(Ok(()), |size| pass.resize(size)));
    let cleaned = || {
        let mut ranges: Extents = ops.iter().filter_map(|(op, _)| op.action.touched()).collect();
        parts.backlog.touched_after(id, ids[ids.len() - 1], |later| ranges.remove(later));
        ranges
    };
    pass.finish(written, which, content.as_deref(), cleaned, &ids)?;
    done.lock().extend(&ids);
    let synced = parts.journal.sync();
    content.inspect(|content| parts.data.end_pass(content, true));
    synced
}

fn apply(parts: &Parts, pass: &mut Pass, ops: &[Logged]) -> Result<()> {
    let is_write = |(op, _): &Logged| matches!(op.action, Action::Write { .. });
    for group in ops.chunk_by(|one, next| is_write(one) && is_write(next)) {
        match &group[0].0.action {
            Action::Resize { to, .. } => pass.resize(*to)?,
            Action::Punch(range) => pass.zero(range.clone())?,
            _ => write_merged(parts, pass, group)?,
        }
    }
    Ok(())
}

fn write_merged(parts: &Parts, pass: &mut Pass, writes: &[Logged]) -> Result<()> {
    let range_of =
        |op: &Op| if let Action::Write { range, .. } = &op.action { range.clone() } else { 0..0 };
    let merged: Extents = writes.iter().map(|(op, _)| range_of(op)).collect();
    let mut buffers: BTreeMap<u64, Vec<u8>> =
        merged.iter().map(|run| (run.start, vec![0; (run.end - run.start) as usize])).collect();
    for (op, at) in writes {
        let (range, entry) =
            (range_of(op), parts.journal.store.journal.read(*at).map_err(|_| Error::Corrupt)?);
        let records = decode(&entry).unwrap_or_default();
        let Some(Record::Write(write)) = records.first() else { return Err(Error::Corrupt) };
        let bytes =
            write.pages.get(span(&range, range.start / PAGE * PAGE)).ok_or(Error::Corrupt)?;
        let (start, buffer) =
            buffers.range_mut(..=range.start).next_back().ok_or(Error::Corrupt)?;
        buffer[span(&range, *start)].copy_from_slice(bytes);
    }
    let unit = pass.write_bytes();
    for (start, buffer) in buffers {
        pieces(start..start + buffer.len() as u64, unit)
            .try_for_each(|piece| pass.write(piece.start, &buffer[span(&piece, start)]))?;
    }
    Ok(())
}
