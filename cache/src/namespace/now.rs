//! Links, removals and renames that the origin makes before they return.
//!
//! One that affects unwritten data is logged first, and counts as done only once the origin has
//! synced it. If a crash or an outage leaves it in doubt, write-back finds out what happened.

use std::borrow::Cow;
use std::sync::Arc;

use crate::journal::Record;
use crate::names::Node;
use crate::parts::Parts;
use crate::types::{Action, Caller, Error, Op, Result};
use crate::writeback::{self, Needs, effects, execute, settle};

pub fn perform(parts: &Arc<Parts>, caller: &Caller, node: &Node, action: Action) -> Result<()> {
    parts.may_ask(caller)?;
    let op = Op { is_deferred: false, ..Op::new(parts, node.id, action, caller.credentials()) };
    let involved = effects::involved(parts, &op);
    settle(parts, caller, &op.involved(), Needs::Names)?;
    if op.links().windows(2).any(|ends| ends[0].dir != ends[1].dir) {
        // While a move above either end is pending, the origin may have one inside the other.
        let above =
            |dir: &Node| std::iter::successors(Some(dir.clone()), |dir| parts.names.parent(dir));
        let is_directory =
            |id| parts.names.get(id).is_ok_and(|node| node.read().meta.is_directory());
        if op.subjects().into_iter().any(is_directory) {
            let dirs: Vec<_> = involved.iter().flat_map(above).map(|dir| dir.id).collect();
            settle(parts, caller, &dirs, Needs::Names)?;
        }
    }
    writeback::settle_log(parts, caller)?;
    let _guard = parts.enter(caller, &op.locks())?;
    parts.journal.sync_ends();

    let subjects: Vec<&Node> =
        involved.iter().filter(|node| op.subjects().contains(&node.id)).collect();
    let mut change = parts.names.change();
    let (mut is_owed, mut moves_directory) = (false, false);
    for node in &subjects {
        let state = change.state(node);
        state.changing = true;
        let is_rename = matches!(op.action, Action::Rename { .. });
        // Files below a directory may become dirty while it moves.
        moves_directory |= is_rename && state.meta.is_directory();
        is_owed |= parts.names.has_work(&state.meta)
            || (is_rename && state.meta.is_directory() && state.meta.pending.is_some());
    }
    let is_logged =
        is_owed || (moves_directory && parts.journal.has_room() && !parts.journal.is_bypassed());
    let op = Arc::new(op);
    let mut result = Ok(());
    if is_logged {
        effects::hold(&mut change, &op, &involved);
        let at = parts.journal.head();
        result = change.commit(vec![Record::Op(Cow::Borrowed(&op))]);
        parts.backlog.push_running(op.clone(), at);
    } else {
        effects::hold_names(&mut change, &op, &involved);
    }
    drop(change);

    if is_owed {
        result = result.and_then(|()| parts.journal.sync());
    }
    // Data that is written after a rename must not find it undone by a power cut.
    let syncs =
        is_owed || (parts.settings.is_writeback() && matches!(op.action, Action::Rename { .. }));
    let landed = result.and_then(|()| execute(parts, caller, &op, syncs));

    let mut change = parts.names.change();
    let now = parts.names.tick();
    for node in &subjects {
        let state = change.state(node);
        (state.changing, state.leaving, state.changed) = (false, false, now);
    }
    if is_logged && matches!(landed, Err(Error::Offline)) {
        effects::set_maybe_done(&mut change, &op, &involved, true);
        parts.backlog.fail_op(op.id, Error::Offline);
        parts.backlog.hasten_ops(vec![op.id]);
        return Err(Error::Offline);
    }
    match &landed {
        Ok(_) => {
            effects::land(parts, &mut change, &op);
            effects::show(parts, &mut change, &op, false);
        }
        Err(error) if error.is_denial() => {}
        Err(_) => effects::expire(&mut change, &involved),
    }
    if is_logged {
        effects::release(&mut change, &op, &involved);
    } else {
        effects::release_names(&mut change, &op, &involved);
    }
    for (node, stat) in landed.iter().flat_map(|landed| &landed.stats) {
        crate::through::absorb_unlogged(parts, change.state(node), stat);
    }
    // The origin has the change, so the caller is told so even if the cache has just failed.
    let _ = change.commit(is_logged.then_some(Record::Done(op.id)).into_iter().collect());
    if is_logged {
        parts.backlog.finish_op(op.id);
    }
    drop(change);
    subjects.iter().for_each(|node| writeback::discharge(parts, node));
    if is_owed {
        // Others may use the old name from now on, after which the origin could not tell.
        parts.journal.sync_ends();
    }
    landed.map(drop)
}
