//! Taking a deferred operation back, so that the mount shows the origin's names again.

use crate::names::{Change, NameCache, Node, State};
use crate::types::{Action, Kind, Link, Meta, Op, SETGID, SETUID, Time};

/// Undoes [`effects::show`]. `exists` says whether the origin has a node or will get it.
pub fn undo(names: &NameCache, change: &mut Change, op: &Op, exists: impl Fn(&Meta) -> bool) {
    let Ok(node) = names.get(op.node) else { return };
    let mut name = |node: &Node, link: &Link, gains: bool, keeps_count: bool| {
        let Ok(dir) = names.get(link.dir) else { return };
        if gains && !exists(&change.state(node).meta) {
            return;
        }
        let was_orphan = change.state(node).meta.is_orphan();
        if gains {
            change.attach(&dir, &link.name, node)
        } else {
            change.detach(&dir, &link.name, node)
        }
        let (meta, step) = (change.edit(node), if gains { 1 } else { -1 });
        let is_directory = meta.is_directory();
        if !keeps_count {
            meta.attr.nlink =
                meta.attr.nlink.saturating_add_signed(step * if is_directory { 2 } else { 1 });
        }
        if gains && was_orphan && !keeps_count {
            revive(names, change, node);
        }
        let meta = change.edit(&dir);
        if is_directory && meta.attr.nlink >= 2 {
            meta.attr.nlink = meta.attr.nlink.saturating_add_signed(step).max(2);
        }
        // The origin must not date a directory for a change that it has refused.
        if let Some(pending) = meta.pending.as_mut().filter(|pending| pending.times_by.is_none()) {
            pending.unsent.times = false;
            meta.stamp.iter_mut().for_each(|stamp| stamp.mtime = Time::default());
        }
        let state = change.state(&dir);
        state.version = state.version.wrapping_add(1);
        names.tell_kernel(state, |kernel| kernel.forget_data(dir.id));
    };
    match &op.action {
        Action::Make { at, .. } => {
            name(&node, at, false, true);
            change.edit(&node).attr.nlink = 0;
            change.state(&node).displaced = true;
        }
        Action::Link(at) => name(&node, at, false, false),
        Action::Remove { at, .. } => name(&node, at, true, false),
        Action::Rename { from, to, other, .. } => {
            name(&node, to, false, true);
            name(&node, from, true, true);
            other
                .and_then(|other| names.get(other).ok())
                .inspect(|other| name(other, to, true, false));
        }
        // A set-id bit that follows was meant for the new owner.
        Action::Set(set) if set.names_owner() => change.edit(&node).attr.mode &= !(SETUID | SETGID),
        Action::Xattr { .. } => change.edit(&node).xattrs.forget(),
        _ => {}
    }
    names.forget_attr(change.state(&node));
}

/// A node gets its name back. What was unwritten went with the name, as its user wanted.
fn revive(names: &NameCache, change: &mut Change, node: &Node) {
    let state = change.state(node);
    state.displaced = false;
    if state.meta.is_directory() {
        change.revive_directory(node);
    } else if state.meta.attr.kind == Kind::File && !names.has_unwritten(&state.meta) {
        revert_data(names, state);
    }
}

/// Has a file show the size and time of the origin's version, and none of its cached data.
pub fn revert_data(names: &NameCache, state: &mut State) {
    let (known, stamp) = (state.meta.attr, state.meta.stamp);
    state.meta.attr.size = stamp.map_or(0, |stamp| stamp.size);
    state.meta.attr.mtime = stamp.map_or(known.mtime, |stamp| stamp.mtime);
    state.meta.expired = true;
    names.drop_content(state, known);
    names.forget_attr(state);
}
