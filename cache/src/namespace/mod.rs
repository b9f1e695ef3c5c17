//! Changes to names. Under `exclusive` writeback they complete in the journal; otherwise, and
//! whenever the origin might refuse one, the origin makes it before it returns.

mod deferred;
mod make;
mod now;

use std::ffi::OsStr;
use std::sync::Arc;

use rustix::io::Errno;

pub use self::deferred::{defer_with, reap};
pub use self::make::{create, make, tmpfile};
use crate::names::Node;
use crate::origin::Feature;
use crate::parts::Parts;
use crate::types::{Action, Caller, Link, RenameMode, Result};
use crate::writeback::{Needs, settle};
use crate::{revalidate, write};

/// Every filesystem with hard links allows this many.
const SURELY_ALLOWED_LINKS: u32 = 1000;

pub fn check_writable(parts: &Parts) -> Result<()> {
    if parts.origin.traits().read_only { Err(Errno::ROFS.into()) } else { Ok(()) }
}

pub fn link_to(dir: &Node, name: &OsStr) -> Link {
    Link { dir: dir.id, name: name.into() }
}

/// Defers an action if `is_safe` and the mode allow it, and otherwise has the origin do it.
fn perform(
    parts: &Arc<Parts>,
    caller: &Caller,
    node: &Node,
    action: Action,
    is_safe: bool,
) -> Result<()> {
    if is_safe
        && parts.settings.defers_names()
        && defer_with(parts, caller, node, Some(action.clone()), |_| {})?
    {
        return Ok(());
    }
    now::perform(parts, caller, node, action)
}

/// Whether the file has one name that we know, and others. Losing that name cannot be deferred:
/// the origin's work on the file must come first, and its other names would show a stale count.
fn outlives_its_names(parts: &Arc<Parts>, caller: &Caller, node: &Node) -> Result<bool> {
    let state = node.read();
    let is_in_use = state.handles > 0 || parts.names.has_work(&state.meta);
    let names = state.meta.names.clone();
    drop(state);
    // Its handles and its data must not be left with a name that someone else has removed.
    for link in names.iter().filter(|_| is_in_use && names.len() > 1) {
        let _ = revalidate::name(parts, caller, &parts.names.get(link.dir)?, &link.name)?;
    }
    let meta = &node.read().meta;
    Ok(meta.is_linked() && meta.names.len() == 1)
}

fn check_empty(parts: &Arc<Parts>, caller: &Caller, dir: &Node) -> Result<()> {
    if parts.settings.defers_names() {
        revalidate::listing(parts, caller, dir)?;
        if !parts.names.children(dir, 0, 1)?.is_empty() {
            return Err(Errno::NOTEMPTY.into());
        }
    }
    Ok(())
}

fn check_kind(node: &Node, directory: bool) -> Result<()> {
    match (node.read().meta.is_directory(), directory) {
        (true, false) => Err(Errno::ISDIR.into()),
        (false, true) => Err(Errno::NOTDIR.into()),
        _ => Ok(()),
    }
}

/// Fails a call that cannot wait before it does any work, unless it may be deferred.
pub(super) fn begin(parts: &Parts, caller: &Caller) -> Result<()> {
    check_writable(parts)?;
    if parts.settings.defers_names() { Ok(()) } else { parts.may_ask(caller) }
}

pub fn link(
    parts: &Arc<Parts>,
    caller: &Caller,
    node: &Node,
    dir: &Node,
    name: &OsStr,
) -> Result<()> {
    begin(parts, caller)?;
    make::check_free(parts, caller, dir, name)?;
    let state = node.read();
    let (is_orphan, has_unsent_mode) = (state.meta.is_orphan(), state.meta.unsent().mode);
    let is_safe =
        parts.features.has(Feature::HardLinks) && state.meta.attr.nlink < SURELY_ALLOWED_LINKS;
    drop(state);
    check_kind(node, false).map_err(|_| Errno::PERM)?;
    if is_orphan || has_unsent_mode {
        // A file that gets its first name appears whole, and the right to link may rest on the mode.
        settle(parts, caller, &[node.id], Needs::Everything)?;
    }
    perform(parts, caller, node, Action::Link(link_to(dir, name)), is_safe && !is_orphan)?;
    parts.features.learn(Feature::HardLinks);
    Ok(())
}

pub fn remove(
    parts: &Arc<Parts>,
    caller: &Caller,
    dir: &Node,
    name: &OsStr,
    directory: bool,
) -> Result<()> {
    begin(parts, caller)?;
    let mut node = revalidate::existing(parts, caller, dir, name)?;
    let lives_on = outlives_its_names(parts, caller, &node)?;
    if lives_on {
        settle(parts, caller, &[node.id], Needs::Everything)?;
        node = revalidate::existing(parts, caller, dir, name)?;
    }
    check_kind(&node, directory)?;
    if directory {
        check_empty(parts, caller, &node)?;
    }
    perform(parts, caller, &node, Action::Remove { at: link_to(dir, name), directory }, !lives_on)
}

pub fn rename(
    parts: &Arc<Parts>,
    caller: &Caller,
    from: (&Node, &OsStr),
    to: (&Node, &OsStr),
    mode: RenameMode,
) -> Result<()> {
    begin(parts, caller)?;
    let mut is_safe = matches!(mode, RenameMode::Replace | RenameMode::NoReplace);
    let find = || {
        Ok::<_, crate::Error>((
            revalidate::existing(parts, caller, from.0, from.1)?,
            revalidate::name(parts, caller, to.0, to.1)?.ok(),
        ))
    };
    let (mut node, mut other) = find()?;
    if let Some(replaced) = &other {
        let lives_on = outlives_its_names(parts, caller, replaced)?;
        is_safe &= !lives_on;
        let is_deferred = is_safe && parts.settings.defers_names() && !parts.journal.is_bypassed();
        // The new file's data must be safe before the old file's is gone.
        let mut first: Vec<_> = (!is_deferred).then_some(node.id).into_iter().collect();
        first.extend(lives_on.then_some(replaced.id));
        if mode != RenameMode::NoReplace && !first.is_empty() {
            settle(parts, caller, &first, Needs::Everything)?;
            (node, other) = find()?;
        }
        let content = node.read().meta.content;
        if let Some(file) = parts.data.get(content).filter(|_| is_deferred)
            && parts.data.carry(&file).is_err()
        {
            caller.may_wait()?;
            parts.data.commit_file(&file)?;
        }
    }
    let is_directory = node.read().meta.is_directory();
    match (&other, mode) {
        (None, RenameMode::Exchange) => return Err(Errno::NOENT.into()),
        (Some(_), RenameMode::NoReplace) => return Err(Errno::EXIST.into()),
        (Some(other), _) if other.id == node.id => return Ok(()),
        (Some(other), RenameMode::Replace | RenameMode::Whiteout) => {
            check_kind(other, is_directory)?;
            if is_directory {
                check_empty(parts, caller, other)?;
            }
        }
        _ => {}
    }
    if is_directory && is_below(parts, to.0, &node) {
        return Err(Errno::INVAL.into());
    }
    let action = Action::Rename {
        from: link_to(from.0, from.1),
        to: link_to(to.0, to.1),
        mode,
        other: other.map(|other| other.id),
        directory: is_directory,
    };
    perform(parts, caller, &node, action, is_safe)
}

fn is_below(parts: &Parts, dir: &Node, top: &Node) -> bool {
    std::iter::successors(Some(dir.clone()), |dir| parts.names.parent(dir))
        .any(|dir| dir.id == top.id)
}

/// Makes a directory's names safe: in the journal where they were deferred, else on the origin.
pub fn sync(parts: &Parts, caller: &Caller, dir: &Node) -> Result<()> {
    caller.may_wait()?;
    let defers = parts.settings.defers_names();
    if !defers {
        settle(parts, caller, &[dir.id], Needs::Names)?;
    }
    let state = dir.read();
    let asks_origin = !state.meta.is_orphan() && (!defers || state.unsynced || state.created);
    drop(state);
    if asks_origin {
        let changed = dir.read().changed;
        parts.at_path(caller, dir, |path| {
            Ok(parts.origin.sync_directory(path, Some(caller.credentials()))?)
        })?;
        let mut state = dir.write();
        state.unsynced &= state.changed != changed;
        state.created = false;
    }
    match write::commit(parts) {
        Err(_) if dir.read().meta.ops() == 0 && !defers => Ok(()),
        committed => committed,
    }
}
