//! Changes that complete in the journal and reach the origin later.

use std::borrow::Cow;

use crate::journal::Record;
use crate::names::{Change, Node};
use crate::parts::Parts;
use crate::types::{Action, Caller, LockKey, LockMode, Meta, Op, Result};
use crate::writeback::{self, effects};

/// Waits until the journal can take a change. False if it cannot.
pub fn has_room(parts: &Parts, caller: &Caller) -> Result<bool> {
    while !parts.journal.is_bypassed() {
        if parts.journal.has_room() {
            return Ok(true);
        }
        if !writeback::wait_for_room(parts, caller, 0)? {
            break;
        }
    }
    Ok(false)
}

/// Shows a change in the mount and logs it: an operation, an edit of the node, or both.
/// False, with nothing changed, if the journal cannot take it.
pub fn defer_with(
    parts: &Parts,
    caller: &Caller,
    node: &Node,
    action: Option<Action>,
    edit: impl FnOnce(&mut Meta),
) -> Result<bool> {
    if !has_room(parts, caller)? {
        return Ok(false);
    }
    let who = caller.credentials();
    let mut change = loop {
        let mut change = parts.names.change();
        if !change.state(node).changing {
            break change;
        }
        drop(change);
        parts.enter(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
    };
    change.track(node);
    edit(change.edit(node));
    match action {
        Some(action) => log(parts, &mut change, Op::new(parts, node.id, action, who))?,
        None => {
            parts.backlog.add(node.id, false);
            change.commit(Vec::new())?;
        }
    }
    Ok(true)
}

pub fn log(parts: &Parts, change: &mut Change, op: Op) -> Result<()> {
    let involved = effects::involved(parts, &op);
    effects::hold(change, &op, &involved);
    effects::show(parts, change, &op, true);
    let sequence = parts.backlog.sequence();
    let at = parts.journal.head();
    let logged = change.commit(vec![Record::Op(Cow::Borrowed(&op))]);
    parts.backlog.push(op, at, parts.settings.is_ordered());
    drop(sequence);
    for node in &involved {
        let state = node.read();
        let (has_unsent, is_orphan) = (state.meta.unsent().any(), state.meta.is_orphan());
        drop(state);
        if has_unsent {
            parts.backlog.add(node.id, false);
        }
        if is_orphan {
            reap(parts, change, node);
        }
    }
    logged
}

/// Gives up the data of a node with no name and no handle, and the operations that only served it.
pub fn reap(parts: &Parts, change: &mut Change, node: &Node) {
    change.edit(node);
    let state = change.state(node);
    let mut done = Vec::new();
    if state.handles == 0
        && state.meta.is_orphan()
        && state.meta.ops() > 0
        && !parts.settings.is_ordered()
    {
        let is_unborn = state.meta.stamp.is_none() && !state.meta.is_maybe_done();
        let is_plain = !state.meta.is_directory() && state.meta.attr.nlink == 0;
        for op in parts.backlog.cancel(node.id, is_unborn, is_plain) {
            effects::release(change, &op, &effects::involved(parts, &op));
            done.push(Record::Done(op.id));
        }
    }
    // A failure has bypassed the cache, and the journal then still holds the operations.
    let _ = change.commit(done);
    writeback::discharge(parts, node);
}
