//! Attributes, symlink targets and xattrs: reading them through the cache, and changing them.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rustix::io::Errno;

use crate::attr::{Attr, AttrChange, Credentials, Kind, NewTime, Time};
use crate::caller::Caller;
use crate::error::{Error, Result};
use crate::features::Feature;
use crate::gates::{Gate, Use};
use crate::options::Outage;
use crate::parts::{Parts, as_either};
use crate::tree::{Name, Node, Xattrs};
use crate::writeback::{Action, Needs};
use crate::{descriptors, names, revalidate, through, write};

const SETUID: u16 = 0o4000;
pub const SETGID: u16 = 0o2000;
pub const DEFAULT_ACL: &str = "system.posix_acl_default";
/// Every filesystem with xattrs has room for this many bytes of them.
const SURELY_FITTING_XATTRS: usize = 1024;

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
    names::check_writable(parts)?;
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
fn defer(parts: &Arc<Parts>, caller: &Caller, node: &Node, change: &AttrChange) -> Result<bool> {
    let state = node.read();
    let attr = state.meta.attr;
    let is_dirty = parts.settings.is_writeback()
        && (parts.tree.has_unwritten(&state.meta) || state.meta.ops() > 0);
    let is_plain = attr.mode & (SETUID | SETGID) == 0 || attr.kind == Kind::Directory;
    let has_acl = !matches!(&state.meta.xattrs, Xattrs::Known(all) if all.iter().all(|(name, _)| is_users(name)))
        && !matches!(state.meta.xattrs, Xattrs::Unsupported);
    let is_nameless = state.meta.is_nameless();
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
        || parts.ledger.is_bypassed()
    {
        return Ok(false);
    }
    // The origin rewrites ACLs with the mode, and drops capabilities with the owner.
    if has_acl && (names_owner || change.mode.is_some()) {
        load_xattrs(parts, caller, node)?;
        if xattr_names(node).iter().any(|name| !is_users(name) && name != "security.selinux") {
            return Ok(false);
        }
    }
    // Work below a directory that its owner cannot search would be refused later.
    let locks_out = dir_mode.is_some_and(|mode| mode & attr.mode & 0o100 == 0);
    if locks_out
        || (needs_op && is_nameless)
        || (owner != AttrChange::default() && !parts.features.has(Feature::Owners))
    {
        return Ok(false);
    }
    let action = needs_op.then_some(Action::Set(AttrChange { mode: dir_mode, ..owner }));
    names::defer_with(parts, caller, node, action, |meta| {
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
    who: crate::origin::Who,
) -> Result<()> {
    parts.may_ask(caller)?;
    let attr = node.read().meta.attr;
    if attr.kind == Kind::Directory && change.mode.is_some_and(|mode| mode & 0o100 == 0) {
        crate::writeback::drain_quietly(parts, caller, node.id)?;
    }
    let changing = through::begin(parts, caller, node, Needs::Everything)?;
    let stat = |target: crate::origin::Target| {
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
            forget_xattrs(&mut state.meta.xattrs);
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
        parts.tree.save(&mut state);
        Ok(result?)
    })
}

pub fn read_link(parts: &Arc<Parts>, caller: &Caller, node: &Node) -> Result<OsString> {
    if let Some(target) = &node.read().meta.target {
        return Ok(target.to_os_string());
    }
    parts.may_ask(caller)?;
    let _turn = parts.enter(caller, &[(Gate::Node(node.id), Use::Shared)])?;
    let target = parts.at_path(caller, node, |path| {
        as_either(None, || Some(caller.credentials()), |who| parts.origin.read_link(path, who))
    })?;
    let mut state = node.write();
    state.meta.target = Some(Name::from(target.as_os_str()));
    state.meta.racy = state.meta.stamp.is_some_and(|stamp| stamp.is_racy());
    parts.tree.mark(&mut state);
    Ok(target)
}

fn is_users(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b"user.")
}

fn forget_xattrs(xattrs: &mut Xattrs) {
    if !matches!(xattrs, Xattrs::Unsupported) {
        *xattrs = Xattrs::Unknown;
    }
}

/// Fetches all of a node's xattrs, unless they are known.
pub fn load_xattrs(parts: &Parts, caller: &Caller, node: &Node) -> Result<()> {
    if node.read().meta.xattrs.are_current() {
        return Ok(());
    }
    // What a whole filesystem lacks, its root lacks.
    let lacks_them = matches!(
        parts.tree.get(crate::tree::NodeId::ROOT)?.read().meta.xattrs,
        Xattrs::Unsupported
    );
    let (xattrs, _turn) = if lacks_them {
        (Xattrs::Unsupported, None)
    } else {
        parts.may_ask(caller)?;
        let turn = parts.enter(caller, &[(Gate::Node(node.id), Use::Shared)])?;
        let all = descriptors::at_target(parts, caller, node, |target| {
            as_either(None, || Some(caller.credentials()), |who| parts.origin.xattrs(target, who))
        });
        let xattrs = match all {
            Err(error) if error.is(Errno::OPNOTSUPP) => Xattrs::Unsupported,
            all => Xattrs::Known(all?.into()),
        };
        (xattrs, Some(turn))
    };
    let mut state = node.write();
    if !state.meta.xattrs.are_current() {
        state.meta.xattrs = xattrs;
        parts.tree.mark(&mut state);
    }
    Ok(())
}

/// Other users need a node's ACL to be let at what is cached of it, and during an outage it
/// would be too late to ask. A failure leaves that as it was.
pub fn prepare_for_outage(parts: &Parts, caller: &Caller, node: &Node) {
    let options = parts.settings.get();
    if options.on_outage == Outage::Serve && options.allow_other != Some(false) {
        let _ = load_xattrs(parts, caller, node);
    }
}

/// Loads a node's xattrs, or settles for stale ones, or with `is_dispensable` for none, if the
/// origin is away.
pub fn revalidate_xattrs(
    parts: &Arc<Parts>,
    caller: &Caller,
    node: &Node,
    is_dispensable: bool,
) -> Result<()> {
    match load_xattrs(parts, &caller.hurried(), node) {
        Err(Error::WouldWait | Error::Offline) => {
            let has_answer = is_dispensable || matches!(node.read().meta.xattrs, Xattrs::Stale(_));
            let node = node.clone();
            revalidate::ask(parts, caller, has_answer, move |parts, caller| {
                load_xattrs(parts, caller, &node)
            })
        }
        loaded => loaded,
    }
}

pub fn xattr_names(node: &Node) -> Vec<OsString> {
    match &node.read().meta.xattrs {
        Xattrs::Known(all) | Xattrs::Stale(all) => {
            all.iter().map(|(name, _)| name.clone()).collect()
        }
        _ => Vec::new(),
    }
}

pub fn xattr(parts: &Arc<Parts>, caller: &Caller, node: &Node, name: &OsStr) -> Result<Vec<u8>> {
    // The kernel asks for capabilities before it writes, and that must not stop at an outage.
    let is_dispensable = name == "security.capability";
    let is_asked_by_kernel = is_dispensable || name.as_bytes().starts_with(b"system.posix_acl_");
    if !is_dispensable {
        revalidate::node(parts, caller, node)?;
    }
    loop {
        revalidate_xattrs(parts, caller, node, is_dispensable)?;
        return match &node.read().meta.xattrs {
            Xattrs::Known(all) | Xattrs::Stale(all) => all
                .iter()
                .find(|(own, _)| own == name)
                .map(|(_, value)| value.clone())
                .ok_or(Errno::NODATA.into()),
            Xattrs::Unsupported if !is_asked_by_kernel => Err(Errno::OPNOTSUPP.into()),
            Xattrs::Unknown if !is_dispensable => continue,
            _ => Err(Errno::NODATA.into()),
        };
    }
}

pub fn set_xattr(
    parts: &Arc<Parts>,
    caller: &Caller,
    node: &Node,
    name: &OsStr,
    value: Option<&[u8]>,
    flags: i32,
) -> Result<()> {
    names::check_writable(parts)?;
    if parts.settings.defers_names()
        && is_users(name)
        && parts.features.has(Feature::Xattrs)
        && defer_xattr(parts, caller, node, name, value, flags)?
    {
        return Ok(());
    }
    parts.may_ask(caller)?;
    // Later writes drop capabilities, and a later mode rewrites ACLs.
    let needs = if is_users(name) && !node.read().meta.unsent().mode {
        Needs::Names
    } else {
        Needs::Everything
    };
    let changing = through::begin(parts, caller, node, needs)?;
    descriptors::at_target(parts, caller, node, |target| {
        // The kernel drops capabilities on behalf of a writer who could not.
        let is_kernels = value.is_none() && name == "security.capability";
        let who = Some(caller.credentials()).filter(|_| !is_kernels);
        let stat =
            || as_either(None, || Some(caller.credentials()), |who| parts.origin.stat(target, who));
        changing.compare(&stat()?)?;
        let result = parts.origin.set_xattr(target, name, value, flags, who);
        let stat = stat();
        let mut state = node.write();
        forget_xattrs(&mut state.meta.xattrs);
        match stat {
            Ok(stat) => through::absorb(parts, &mut state, &stat),
            Err(_) => state.meta.expired = true,
        }
        if result.is_ok() && is_users(name) {
            parts.features.learn(Feature::Xattrs);
        }
        Ok(result?)
    })
}

fn defer_xattr(
    parts: &Arc<Parts>,
    caller: &Caller,
    node: &Node,
    name: &OsStr,
    value: Option<&[u8]>,
    flags: i32,
) -> Result<bool> {
    load_xattrs(parts, caller, node)?;
    let state = node.read();
    let Xattrs::Known(all) = &state.meta.xattrs else { return Ok(false) };
    let exists = all.iter().any(|(own, _)| own == name);
    if exists && flags & libc::XATTR_CREATE != 0 {
        return Err(Errno::EXIST.into());
    }
    if !exists && (value.is_none() || flags & libc::XATTR_REPLACE != 0) {
        return Err(Errno::NODATA.into());
    }
    let others = all.iter().filter(|(own, _)| own != name).cloned();
    let all: Box<[_]> =
        others.chain(value.map(|value| (name.to_owned(), value.to_vec()))).collect();
    let bytes: usize = all.iter().map(|(name, value)| name.len() + value.len() + 16).sum();
    // The right to set it may rest on a mode that the origin does not have yet.
    if bytes > SURELY_FITTING_XATTRS
        || name == "user."
        || state.meta.unsent().mode
        || state.meta.is_nameless()
    {
        return Ok(false);
    }
    drop(state);
    let action = Action::Xattr { name: name.into(), value: value.map(<[u8]>::to_vec) };
    names::defer_with(parts, caller, node, Some(action), |meta| {
        (meta.xattrs, meta.attr.ctime) = (Xattrs::Known(all), Time::now());
    })
}
