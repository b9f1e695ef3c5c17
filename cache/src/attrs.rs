//! Attributes and symlink targets: reading them through the cache, and changing them.

use std::ffi::OsString;
use std::sync::Arc;

use crate::names::Node;
use crate::origin::{Feature, Target, Who};
use crate::parts::{Parts, as_either};
use crate::types::{
    Action, Attr, AttrChange, Caller, Credentials, Kind, LockKey, LockMode, Name, NewTime, Result,
    Time, Xattrs,
};
use crate::writeback::Needs;
use crate::{descriptors, namespace, revalidate, through, write, xattrs};

const SETUID: u16 = 0o4000;
pub const SETGID: u16 = 0o2000;

/// The mode after a write by an unprivileged user.
pub fn without_setid(attr: &Attr, writer: &Credentials) -> u16 {
    let keeps_setgid = attr.mode & 0o010 == 0 && writer.is_member(attr.gid);
    attr.mode & !SETUID & if keeps_setgid { u16::MAX } else { !SETGID }
}

pub fn set(
    parts: &Arc<Parts>,
    caller: &Caller,
    node: &Node,
    mut change: AttrChange,
    clear_setid: bool,
) -> Result<()> {
    namespace::check_writable(parts)?;
    revalidate::node(parts, caller, node)?;
    let attr = node.read().meta.attr;
    if let Some(size) = change.size.take() {
        // Resizing dates the file itself.
        change.mtime = change.mtime.filter(|time| *time != NewTime::Now);
        if change != AttrChange::default() {
            // Two steps cannot promise that a hurried call has changed nothing.
            caller.may_wait()?;
        }
        write::resize(parts, caller, node, size, clear_setid)?;
        if change == AttrChange::default() {
            return Ok(());
        }
    } else if clear_setid
        && change.mode.is_none()
        && change.uid.is_none()
        && change.gid.is_none()
        && attr.kind == Kind::File
    {
        return clear_setid_alone(parts, caller, node, change, attr);
    }
    if !defer(parts, caller, node, &change)? {
        set_now(parts, caller, node, &change, Some(caller.credentials()))?;
    }
    Ok(())
}

/// The kernel asks for this before some writes. The writer need not own the file.
fn clear_setid_alone(
    parts: &Arc<Parts>,
    caller: &Caller,
    node: &Node,
    change: AttrChange,
    attr: Attr,
) -> Result<()> {
    let mode = Some(without_setid(&attr, caller.credentials())).filter(|mode| *mode != attr.mode);
    let change = AttrChange { mode, ..change };
    if defer(parts, caller, node, &change)? {
        return Ok(());
    }
    let who = if mode.is_some() { None } else { Some(caller.credentials()) };
    set_now(parts, caller, node, &change, who)
        .or_else(|error| if mode.is_some() && error.is_denial() { Ok(()) } else { Err(error) })
}

/// Completes a change in the journal, if the mode allows that.
pub fn defer(
    parts: &Arc<Parts>,
    caller: &Caller,
    node: &Node,
    change: &AttrChange,
) -> Result<bool> {
    let state = node.read();
    let attr = state.meta.attr;
    let is_dirty = parts.settings.is_writeback()
        && (parts.names.has_unwritten(&state.meta) || state.meta.ops() > 0);
    let is_plain = attr.mode & (SETUID | SETGID) == 0 || attr.kind == Kind::Directory;
    let has_acl = !matches!(&state.meta.xattrs, Xattrs::Known(all) if all.iter().all(|(name, _)| xattrs::is_users(name)))
        && !matches!(state.meta.xattrs, Xattrs::Unsupported);
    let is_orphan = state.meta.is_orphan();
    drop(state);
    let names_owner = change.uid.is_some() || change.gid.is_some();
    let owner = AttrChange {
        uid: change.uid.filter(|uid| *uid != attr.uid),
        gid: change.gid.filter(|gid| *gid != attr.gid),
        ..AttrChange::default()
    };
    let dir_mode = change.mode.filter(|mode| attr.kind == Kind::Directory && *mode != attr.mode);
    let needs_op = owner != AttrChange::default() || dir_mode.is_some();
    let defers_names = parts.settings.defers_names();
    if !(defers_names || (is_dirty && !needs_op))
        || (names_owner && !is_plain)
        || parts.journal.is_bypassed()
    {
        return Ok(false);
    }
    // The origin rewrites ACLs with the mode, and drops capabilities with the owner.
    if has_acl && (names_owner || change.mode.is_some()) {
        xattrs::load(parts, caller, node)?;
        if xattrs::names(node)
            .iter()
            .any(|name| !xattrs::is_users(name) && name != "security.selinux")
        {
            return Ok(false);
        }
    }
    // Work below a directory that its owner cannot search would be refused later.
    let locks_out = dir_mode.is_some_and(|mode| mode & attr.mode & 0o100 == 0);
    if locks_out
        || (needs_op && is_orphan)
        || (owner != AttrChange::default() && !parts.features.has(Feature::Owners))
    {
        return Ok(false);
    }
    let action = needs_op.then_some(Action::Set(AttrChange { mode: dir_mode, ..owner }));
    namespace::defer_with(parts, caller, node, action, |meta| {
        let now = Time::now();
        let moment = |time| if let NewTime::At(time) = time { time } else { now };
        let attr = &mut meta.attr;
        let is_new_mode =
            change.mode.is_some_and(|mode| mode != attr.mode) && attr.kind != Kind::Directory;
        attr.mode = change.mode.unwrap_or(attr.mode);
        (attr.uid, attr.gid) = (change.uid.unwrap_or(attr.uid), change.gid.unwrap_or(attr.gid));
        (attr.atime, attr.mtime) =
            (change.atime.map_or(attr.atime, moment), change.mtime.map_or(attr.mtime, moment));
        attr.ctime = now;
        let pending = meta.pending.get_or_insert_default();
        pending.unsent.mode |= is_new_mode;
        pending.unsent.times |= change.atime.is_some() || change.mtime.is_some();
        pending.writer.get_or_insert_with(|| caller.credentials().clone());
    })
}

fn set_now(
    parts: &Parts,
    caller: &Caller,
    node: &Node,
    change: &AttrChange,
    who: Who,
) -> Result<()> {
    parts.may_ask(caller)?;
    let attr = node.read().meta.attr;
    if attr.kind == Kind::Directory && change.mode.is_some_and(|mode| mode & 0o100 == 0) {
        crate::writeback::drain_quietly(parts, caller, node.id)?;
    }
    let changing = through::begin(parts, caller, node, Needs::Everything)?;
    let stat = |target: Target| {
        as_either(None, || Some(caller.credentials()), |who| parts.origin.stat(target, who))
    };
    descriptors::at_target(parts, caller, node, |target| {
        changing.compare(&stat(target)?)?;
        let size = Some(node.read().meta.attr.size).filter(|_| attr.kind == Kind::File);
        let result = parts.origin.change(target, change, who);
        let stat = stat(target);
        descriptors::refresh_other_names(parts, node);
        let mut state = node.write();
        if change.mode.is_some() || change.uid.is_some() || change.gid.is_some() {
            xattrs::forget(&mut state.meta.xattrs);
        }
        match &stat {
            Ok(stat) if change.mtime.is_none() => through::absorb(parts, &mut state, stat),
            Ok(_) => changing.adopt(&mut state, &stat, size),
            Err(_) => state.meta.expired = true,
        }
        if let Ok(stat) = &stat {
            state.meta.attr.ctime = stat.attr.ctime;
        }
        if result.is_ok() && change.uid.is_some_and(|uid| uid != attr.uid) {
            parts.features.learn(Feature::Owners);
        }
        parts.names.save(&mut state);
        Ok(result?)
    })
}

pub fn read_link(parts: &Arc<Parts>, caller: &Caller, node: &Node) -> Result<OsString> {
    if let Some(target) = &node.read().meta.target {
        return Ok(target.to_os_string());
    }
    parts.may_ask(caller)?;
    let _guard = parts.enter(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
    let target = parts.at_path(caller, node, |path| {
        as_either(None, || Some(caller.credentials()), |who| parts.origin.read_link(path, who))
    })?;
    let mut state = node.write();
    state.meta.target = Some(Name::from(target.as_os_str()));
    state.meta.racy = state.meta.stamp.is_some_and(|stamp| stamp.is_racy());
    parts.names.mark(&mut state);
    Ok(target)
}
