//! What an operation does to the tree: to what the mount shows, and to where the origin has things.

use crate::names::{Change, NameCache, Node};
use crate::types::{Action, Credentials, Link, NodeId, Op, RenameMode, Time};

pub fn involved(names: &NameCache, op: &Op) -> Vec<Node> {
    op.involved().into_iter().filter_map(|id| names.get(id).ok()).collect()
}

fn named<'a>(op: &'a Op, involved: &'a [Node]) -> impl Iterator<Item = (&'a Node, &'a Link)> {
    op.links()
        .into_iter()
        .filter_map(|link| Some((involved.iter().find(|dir| dir.id == link.dir)?, link)))
}

pub fn hold_names(change: &mut Change, op: &Op, involved: &[Node]) {
    named(op, involved).for_each(|(dir, link)| change.hold_name(dir, &link.name));
}

pub fn release_names(change: &mut Change, op: &Op, involved: &[Node]) {
    named(op, involved).for_each(|(dir, link)| change.release_name(dir, &link.name));
}

/// Keeps the nodes of a logged operation tracked, and its names from being revalidated.
pub fn hold(change: &mut Change, op: &Op, involved: &[Node]) {
    hold_names(change, op, involved);
    for node in involved {
        change.track(node);
        if change.state(node).note_if_unsynced() {
            change.edit(node);
        }
        let pending = change.state(node).meta.pending.get_or_insert_default();
        pending.ops += 1;
        if op.changes_rights() {
            pending.rights_ops = (pending.rights_ops.0 + 1, op.who.uid);
        }
        pending.replacing += u32::from(op.replaces() && node.id == op.node);
    }
}

pub fn release(change: &mut Change, op: &Op, involved: &[Node]) {
    release_names(change, op, involved);
    for node in involved {
        let is_subject = op.subjects().contains(&node.id);
        let meta = if is_subject { change.edit(node) } else { &mut change.state(node).meta };
        if let Some(pending) = &mut meta.pending {
            pending.ops -= 1;
            pending.rights_ops.0 -= u32::from(op.changes_rights());
            let replaced = u32::from(op.replaces() && node.id == op.node);
            pending.replacing = pending.replacing.saturating_sub(replaced);
            pending.maybe_done &= !(is_subject && op.is_ambiguous_when_interrupted());
        }
    }
}

/// Says whether the operation may have happened without our knowing.
pub fn set_maybe_done(change: &mut Change, op: &Op, involved: &[Node], maybe_done: bool) {
    for node in involved.iter().filter(|node| op.subjects().contains(&node.id)) {
        let Some(pending) = &mut change.state(node).meta.pending else { continue };
        if op.is_ambiguous_when_interrupted() {
            pending.maybe_done = maybe_done;
        } else if let Action::Remove { at, .. } = &op.action {
            // The origin is reached by the first name, and any other is there in either case.
            pending.origin_names.sort_by_key(|link| link == at);
        }
    }
}

/// The origin refused what the cache expected to work, so the cache may be out of date.
pub fn expire(names: &NameCache, change: &mut Change, nodes: &[Node]) {
    for node in nodes {
        let state = change.state(node);
        state.meta.expired = true;
        if state.meta.is_directory() && state.meta.stamp.is_some() {
            names.forget_attr(state);
            change.expire_listing(node);
        }
    }
}

/// Dates a directory whose names have changed, and counts its subdirectories.
pub fn date_directory(
    names: &NameCache,
    change: &mut Change,
    dir: &Node,
    more_subdirectories: i32,
    deferred_by: Option<&Credentials>,
) {
    let (now, tick) = (Time::now(), names.tick());
    let meta = change.edit(dir);
    (meta.attr.mtime, meta.attr.ctime) = (now, now);
    if meta.attr.nlink >= 2 {
        meta.attr.nlink = meta.attr.nlink.saturating_add_signed(more_subdirectories).max(2);
    }
    if let Some(pending) = &mut meta.pending {
        (pending.unsent.times, pending.times_by) = (deferred_by.is_some(), None);
        pending.dated_by = deferred_by.cloned();
    }
    if deferred_by.is_none() {
        // The origin has dated it by its own clock.
        meta.expired = true;
        meta.stamp.iter_mut().for_each(|stamp| (stamp.mtime, stamp.ctime) = Default::default());
        let state = change.state(dir);
        (state.changed, state.unsynced) = (tick, true);
    }
}

/// Makes the mount show the operation's changes to names.
pub fn show(names: &NameCache, change: &mut Change, op: &Op, is_deferred: bool) {
    let Ok(node) = names.get(op.node) else { return };
    let mut name = |node: &Node, link: &Link, gains: bool, keeps_count: bool| {
        let Ok(dir) = names.get(link.dir) else { return };
        if gains {
            change.attach(&dir, &link.name, node)
        } else {
            change.detach(&dir, &link.name, node)
        }
        let (meta, step) = (change.edit(node), if gains { 1 } else { -1 });
        let is_directory = meta.is_directory();
        meta.attr.ctime = Time::now();
        if !keeps_count {
            meta.attr.nlink = if is_directory {
                0
            } else {
                meta.attr.nlink.saturating_add_signed(step).max(meta.names.len() as u32)
            };
        }
        date_directory(
            names,
            change,
            &dir,
            if is_directory { step } else { 0 },
            is_deferred.then_some(&op.who),
        );
    };
    match &op.action {
        Action::Make { at, .. } => name(&node, at, true, true),
        Action::Link(at) => name(&node, at, true, false),
        Action::Remove { at, .. } => {
            name(&node, at, false, false);
            // What it replaced was to go too, so its data need not get there first.
            let meta = change.edit(&node);
            if let Some(pending) = meta.pending.as_mut().filter(|_| meta.names.is_empty()) {
                pending.replacing = 0;
            }
        }
        Action::Rename { from, to, mode, other, directory } => {
            let (other, swaps) =
                (other.and_then(|other| names.get(other).ok()), *mode == RenameMode::Exchange);
            other.iter().for_each(|other| name(other, to, false, swaps));
            name(&node, from, false, true);
            name(&node, to, true, true);
            other.iter().filter(|_| swaps).for_each(|other| name(other, from, true, true));
            if *directory && other.is_some() && !is_deferred {
                // A cloud drive may have merged the two.
                change.expire_listing(&node);
            }
            if let Some(dir) = names.get(from.dir).ok().filter(|_| *mode == RenameMode::Whiteout) {
                change.expire_listing(&dir);
            }
        }
        _ => {}
    }
}

/// Records that the origin has made the operation's changes to names.
pub fn land(names: &NameCache, change: &mut Change, op: &Op) {
    let Ok(node) = names.get(op.node) else { return };
    match &op.action {
        Action::Make { at, .. } | Action::Link(at) => change.set_origin_name(&node, at, true),
        Action::Remove { at, .. } => change.set_origin_name(&node, at, false),
        Action::Rename { from, to, mode, other, .. } => {
            change.set_origin_name(&node, from, false);
            change.set_origin_name(&node, to, true);
            if let Some(other) = other.and_then(|other| names.get(other).ok()) {
                change.set_origin_name(&other, to, false);
                change.set_origin_name(&other, from, *mode == RenameMode::Exchange);
            }
        }
        _ => {}
    }
}

/// Whether the mount has the names that the operation expects.
pub fn fits_names(names: &NameCache, change: &mut Change, op: &Op) -> bool {
    let mut has = |link: &Link, expected: Option<NodeId>| {
        names.get(link.dir).is_ok_and(|dir| {
            !change.state(&dir).meta.is_orphan()
                && change.child(&dir, &link.name).map(|node| node.id) == expected
        })
    };
    match &op.action {
        Action::Link(at) => has(at, None),
        Action::Remove { at, .. } => has(at, Some(op.node)),
        Action::Rename { from, to, other, .. } => has(from, Some(op.node)) && has(to, *other),
        _ => true,
    }
}

/// Has the kernel look the operation's names up again.
pub fn forget_names(names: &NameCache, change: &mut Change, op: &Op, involved: &[Node]) {
    for (dir, link) in named(op, involved) {
        names.tell_kernel(change.state(dir), |kernel| kernel.forget_name(dir.id, &link.name));
    }
}
