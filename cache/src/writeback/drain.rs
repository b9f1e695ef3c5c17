//! Waiting for write-back: for some nodes, for a tree, or for room.

use std::time::{Duration, Instant};

use super::agenda::{Needs, Task};
use super::watch::Progress;
use super::{effects, send};
use crate::capacity;
use crate::journal::Record;
use crate::names::Node;
use crate::parts::Parts;
use crate::revalidate::POLL;
use crate::types::{Caller, Error, NodeId, Result};

/// Returns once the origin has the nodes' work so far. Fails at once if it is away.
pub fn settle(parts: &Parts, caller: &Caller, nodes: &[NodeId], needs: Needs) -> Result<()> {
    if !parts.backlog.owes(nodes, needs) {
        return Ok(());
    }
    parts.may_ask(caller)?;
    let moment = Instant::now();
    wait(parts, parts.backlog.want(nodes, false, needs, moment), moment, |_, _| {
        parts.may_ask(caller)
    })
}

/// Under `journal=data`, a change that bypasses the log must not overtake it.
pub fn settle_log(parts: &Parts, caller: &Caller) -> Result<()> {
    if !parts.settings.is_ordered() {
        return Ok(());
    }
    let moment = Instant::now();
    wait(parts, parts.backlog.want(&[], true, Needs::Names, moment), moment, |_, _| {
        parts.may_ask(caller)
    })
}

fn wait(
    parts: &Parts,
    mut tasks: Vec<Task>,
    moment: Instant,
    mut go_on: impl FnMut(&[Task], Duration) -> Result<()>,
) -> Result<()> {
    loop {
        match parts.backlog.watch(&mut tasks, moment, POLL) {
            Progress::Done => return Ok(()),
            Progress::Failed(node, error) => {
                return Err(parts
                    .names
                    .get(node)
                    .map_or(error.clone(), |node| parts.locate(error, &node)));
            }
            Progress::Waiting { last_success } => {
                parts.activity.running()?;
                go_on(&tasks, last_success.max(moment).elapsed())?;
            }
        }
    }
}

/// The tracked nodes at or below `top`. A deleted file that is still open is owed to nobody.
fn tracked_under(parts: &Parts, top: NodeId) -> Vec<NodeId> {
    let is_owed = |node: &Node| {
        let meta = &node.read().meta;
        !meta.is_orphan() || meta.ops() > 0
    };
    let tracked = parts.names.tracked().into_iter().filter(is_owed);
    tracked
        .filter(|node| top == NodeId::ROOT || parts.names.is_under(node, top))
        .map(|node| node.id)
        .collect()
}

/// Returns once all that was written below `top` is on the origin. `progress` gets the bytes
/// and operations that are left, and may end the wait.
pub fn drain(parts: &Parts, top: NodeId, progress: &mut dyn FnMut(u64, u64) -> bool) -> Result<()> {
    let (moment, nodes) = (Instant::now(), tracked_under(parts, top));
    if nodes.len() > 64 {
        // One sync for all, in place of one for each pass. A failure shows in the passes.
        let _ = parts.data.commit();
    }
    let tasks = parts.backlog.want(&nodes, top == NodeId::ROOT, Needs::Everything, moment);
    wait(parts, tasks, moment, |tasks, stalled| {
        let is_away = parts.origin.is_offline()
            || parts.backlog.failures().iter().any(|(_, error)| matches!(error, Error::Offline));
        if is_away && stalled >= parts.settings.get().origin_timeout {
            return Err(Error::Offline);
        }
        let ops = tasks.iter().filter(|task| matches!(task, Task::Op(_))).count() as u64;
        let content = |id: &NodeId| parts.data.get(parts.names.get(*id).ok()?.read().meta.content);
        let bytes = match top {
            NodeId::ROOT => parts.data.dirty_bytes(),
            _ => nodes.iter().filter_map(content).map(|file| file.dirty_bytes()).sum(),
        };
        if progress(bytes, ops) { Ok(()) } else { Err(Error::Abandoned) }
    })?;
    // A node that someone else has removed loses its unsent attributes, but not its task.
    parts.names.tracked().iter().for_each(|node| send::discharge(parts, node));
    Ok(())
}

pub fn drain_quietly(parts: &Parts, caller: &Caller, top: NodeId) -> Result<()> {
    settle(parts, caller, &tracked_under(parts, top), Needs::Everything)
}

/// Waits a moment for room in the cache and the journal. False if waiting cannot help: `bytes`
/// will never fit, or write-back has got nowhere for `origin_timeout`.
pub fn wait_for_room(parts: &Parts, caller: &Caller, bytes: u64) -> Result<bool> {
    caller.may_wait()?;
    parts.activity.running()?;
    capacity::refresh(parts);
    let is_journal_full = parts.journal.is_fuller_than(60);
    if is_journal_full {
        parts.keeper.ring();
    }
    let room = parts.data.sets.capacity().saturating_sub(parts.data.pinned_bytes());
    if parts.journal.is_bypassed() || (bytes > 0 && bytes + 2 * fcache_store::PAGE > room) {
        return Ok(false);
    }
    Ok(match parts.backlog.press() {
        Some(stalled) => stalled < parts.settings.get().origin_timeout,
        None => {
            std::thread::sleep(Duration::from_millis(u64::from(is_journal_full) * 5));
            is_journal_full
        }
    })
}

/// Sends a change that was logged on its way through to the origin. If the origin refuses it,
/// it is taken back, so that it neither lands later nor stops the log.
pub fn write_through_log(parts: &Parts, caller: &Caller, node: &Node) -> Result<()> {
    let result = settle(parts, caller, &[node.id], Needs::Names);
    if let Err(Error::At { .. }) = result {
        let mut change = parts.names.change();
        change.state(node);
        let ops = parts.backlog.cancel_data(node.id);
        if !ops.is_empty() {
            ops.iter().for_each(|op| effects::release(&mut change, op, std::slice::from_ref(node)));
            let meta = change.edit(node);
            let content = meta.content.take();
            meta.pending.get_or_insert_default().unsent.times = false;
            meta.expired = true;
            let known = meta.attr;
            parts.names.outdate_pages(change.state(node), &known);
            change.commit(ops.iter().map(|op| Record::Done(op.id)).collect())?;
            drop(change);
            parts.data.discard(content);
            parts.journal.sync()?;
        }
    }
    result
}
