//! Sending a node's unwritten data and unsent attributes, from the data file.

use super::pass::{Pass, Sent, announce, announce_data, is_ours, prefer_surviving_name};
use crate::data::{CachedFile, Plan};
use crate::descriptors;
use crate::names::Node;
use crate::origin::{OriginFile, Target, Who};
use crate::parts::{Parts, as_either};
use crate::types::{Caller, Kind, LockKey, LockMode, Meta, NodeId, Result, Unsent, pieces, span};

const MOST_PASS_BYTES: u64 = 64 << 20;

/// A small cache gets room back in small steps.
pub fn pass_bytes(parts: &Parts) -> u64 {
    let rate = parts.settings.get().migration_threshold;
    (parts.data.sets.capacity() / 8)
        .min(if rate == 0 { u64::MAX } else { rate })
        .clamp(256 << 10, MOST_PASS_BYTES)
}

fn has_own_work(parts: &Parts, meta: &Meta) -> bool {
    meta.unsent().any() || meta.is_being_written() || parts.names.has_unwritten(meta)
}

/// Drops a node's task if it has nothing left to send.
pub fn discharge(parts: &Parts, node: &Node) {
    let state = node.read();
    // The id of a collected node may be another's by now.
    if !state.collected && !has_own_work(parts, &state.meta) {
        parts.backlog.discharge(node.id);
    }
}

/// One turn of a node's task.
pub fn take_turn(parts: &Parts, id: NodeId, is_needed: bool) -> Result<()> {
    let Ok(node) = parts.names.get(id) else {
        parts.backlog.finish_node(id, false, true);
        return Ok(());
    };
    let state = node.read();
    // A deleted file is sent only to make room, for as long as it is open.
    if state.meta.is_orphan() && has_own_work(parts, &state.meta) && !is_needed {
        parts.backlog.postpone(id);
        return Ok(());
    }
    drop(state);
    let turn = parts.enter(
        &Caller::daemon(),
        &[(LockKey::Node(id), LockMode::Shared), (LockKey::Sending(id), LockMode::Exclusive)],
    )?;
    // A deleted file may be closed for good in the middle of the pass.
    let is_moot = || {
        let state = node.read();
        state.meta.is_orphan() && !has_own_work(parts, &state.meta)
    };
    let completed_lap =
        pass(parts, &node, None, 0).or_else(|error| is_moot().then_some(true).ok_or(error))?;
    descriptors::close_if_unused(parts, &node);
    drop(turn);
    let state = node.read();
    parts.backlog.finish_node(id, has_own_work(parts, &state.meta), completed_lap);
    Ok(())
}

/// Sends all the data that a node has now, on behalf of one of its operations.
pub fn send_all(parts: &Parts, node: &Node) -> Result<()> {
    // The first lap may have begun before the call.
    let mut laps = 0;
    loop {
        laps += u32::from(pass(parts, node, None, 1)?);
        if laps == 2 || !parts.names.has_unwritten(&node.read().meta) {
            return Ok(());
        }
    }
}

/// One pass over a node with its gate held, on behalf of `own_ops` of its operations. Returns
/// whether the pass completed a lap over the file.
pub fn pass(parts: &Parts, node: &Node, made: Option<OriginFile>, own_ops: u32) -> Result<bool> {
    let state = node.read();
    if !has_own_work(parts, &state.meta) || state.meta.stamp.is_none() {
        return Ok(!has_own_work(parts, &state.meta));
    }
    let has_data = parts.names.has_unwritten(&state.meta);
    drop(state);
    parts.journal.usable()?;
    if !has_data {
        return send_attributes(parts, node, own_ops);
    }
    let mut pass = Pass::open(parts, node, made)?;
    let mut state = node.write();
    let (size, has_other_ops) = (state.meta.attr.size, state.meta.ops() > own_ops);
    // In an ordered log, the data of operations goes out only with them.
    let Some(file) = parts
        .data
        .get(state.meta.content)
        .filter(|_| !(has_other_ops && parts.settings.is_ordered()))
    else {
        return Ok(false);
    };
    let plan = parts.data.plan(&file, pass_bytes(parts));
    if plan.is_first {
        parts.backlog.start_lap(node.id);
    }
    let least = plan.cut.unwrap_or(size).min(size).min(pass.size);
    announce_data(parts, &mut state, least..=size.max(pass.size));
    // A mode may only follow the operations before it, such as a change of owner.
    let mode = state.meta.unsent().mode && plan.is_last && !has_other_ops;
    // The final mtime on a half-written file would pass it off as whole to a backup.
    let which = Unsent { mode, times: plan.is_last && plan.dirty.bytes() == file.dirty_bytes() };
    drop(state);
    let written = parts
        .data
        .commit_file(&file)
        .and_then(|()| parts.journal.sync())
        .and_then(|()| write(parts, &mut pass, &file, &plan, size));
    let cleaned = || plan.dirty.iter().chain(plan.zeroed.iter()).collect();
    let result =
        pass.finish(written, which, Some(&file), cleaned, &[]).and_then(|()| parts.journal.sync());
    parts.data.end_pass(&file, result.is_ok());
    result.map(|()| plan.is_last)
}

fn write(parts: &Parts, pass: &mut Pass, file: &CachedFile, plan: &Plan, size: u64) -> Result<()> {
    pass.resize(plan.cut.map_or(pass.size, |cut| cut.min(pass.size)))?;
    plan.zeroed.iter().try_for_each(|range| pass.zero(range))?;
    let (unit, verify, mut buf) = (pass.write_bytes(), parts.settings.get().verify, Vec::new());
    for piece in plan.dirty.iter().flat_map(|run| pieces(run, unit)) {
        buf.resize((piece.end - piece.start) as usize, 0);
        for run in parts.data.read_dirty(file, piece.clone(), &mut buf, verify)?.iter() {
            pass.write(run.start, &buf[span(&run, piece.start)])?;
        }
    }
    pass.resize(if plan.is_last { size } else { pass.size.max(plan.zeroed.end()) })
}

/// Sends times and mode alone. If none of its names leads to our node any more, they are dropped.
fn send_attributes(parts: &Parts, node: &Node, own_ops: u32) -> Result<bool> {
    let writer = node.read().meta.pending.as_ref().and_then(|pending| pending.writer.clone());
    let sent = descriptors::at_target(parts, &Caller::daemon(), node, |target| {
        let stat = || as_either(None, || writer.as_ref(), |who| parts.origin.stat(target, who));
        let before = stat()?;
        let mut state = node.write();
        if parts.names.has_unwritten(&state.meta) || state.meta.ops() > own_ops {
            return Ok(None);
        }
        if !is_ours(parts, &state.meta, &before) {
            return Err(rustix::io::Errno::NOENT.into());
        }
        parts.backlog.start_lap(node.id);
        let has_moved = state.meta.stamp.is_some_and(|stamp| stamp.ctime != before.attr.ctime);
        if state.meta.attr.kind == Kind::File {
            if has_moved && !state.meta.is_being_written() {
                let known = state.meta.attr;
                parts.names.drop_content(&mut state, known);
            }
            announce(parts, &mut state, before.attr.size..=before.attr.size);
        }
        let (which, kind) = (state.meta.unsent(), state.meta.attr.kind);
        drop(state);
        // Recovery must not take the new times for someone else's change.
        parts.journal.sync()?;
        let sent = Sent::send(parts, node, target, which)?;
        descriptors::refresh_other_names(parts, node);
        let is_synced = sync_attributes(parts, target, kind, writer.as_ref())?;
        Ok(Some((sent, is_synced, stat()?)))
    });
    let is_lost =
        sent.as_ref().is_err_and(|error| error.is_absence() || error.is(rustix::io::Errno::STALE));
    if is_lost && prefer_surviving_name(parts, node, writer.as_ref())? {
        return send_attributes(parts, node, own_ops);
    }
    let mut state = node.write();
    match sent {
        Ok(None) => return Ok(false),
        Ok(Some((sent, is_synced, stat))) => {
            sent.record(parts, &mut state, &stat);
            state.unsynced |= !is_synced;
            state.note_if_unsynced();
        }
        Err(_) if is_lost && !parts.names.has_unwritten(&state.meta) => {
            let pending = state.meta.pending.get_or_insert_default();
            (pending.unsent, pending.writeback) = Default::default();
            state.meta.expired = true;
        }
        Err(error) => return Err(error),
    }
    parts.names.save(&mut state);
    parts.journal.mark_end();
    Ok(true)
}

/// Has the origin sync a node's attributes. False if the node cannot be opened for that.
fn sync_attributes(parts: &Parts, target: Target, kind: Kind, writer: Who) -> Result<bool> {
    match (target, kind) {
        (Target::Path(path), Kind::Directory) => parts.origin.sync_directory(path, writer)?,
        (Target::Path(path), Kind::File) => {
            match as_either(None, || writer, |who| parts.origin.open(path, false, who)) {
                Err(error) if error.is_denial() => return Ok(false),
                opened => opened?.sync()?,
            }
        }
        _ => return Ok(false),
    }
    Ok(true)
}
