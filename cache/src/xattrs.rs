//! Extended attributes: all of a node's are cached together.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rustix::io::Errno;

use crate::attrs::{self, SETGID};
use crate::names::Node;
use crate::options::Outage;
use crate::origin::Feature;
use crate::parts::{Parts, as_either};
use crate::types::{
    Action, AttrChange, Caller, Error, Kind, LockKey, LockMode, NodeId, Result, Time, Xattrs, acl,
};
use crate::writeback::Needs;
use crate::{descriptors, namespace, revalidate, through};

/// Every filesystem with xattrs has room for this many bytes of them.
const SURELY_FITTING_BYTES: usize = 1024;

pub fn is_users(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b"user.")
}

pub fn forget(xattrs: &mut Xattrs) {
    if !matches!(xattrs, Xattrs::Unsupported) {
        *xattrs = Xattrs::Unknown;
    }
}

/// Fetches all of a node's xattrs, unless they are known.
pub fn load(parts: &Parts, caller: &Caller, node: &Node) -> Result<()> {
    if node.read().meta.xattrs.are_current() {
        return Ok(());
    }
    // What a whole filesystem lacks, its root lacks.
    let lacks_them =
        matches!(parts.names.get(NodeId::ROOT)?.read().meta.xattrs, Xattrs::Unsupported);
    let (xattrs, _guard) = if lacks_them {
        (Xattrs::Unsupported, None)
    } else {
        parts.may_ask(caller)?;
        let turn = parts.enter(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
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
        parts.names.mark(&mut state);
    }
    Ok(())
}

/// Other users need a node's ACL to be let at what is cached of it, and during an outage it
/// would be too late to ask. A failure leaves that as it was.
pub fn prepare_for_outage(parts: &Parts, caller: &Caller, node: &Node) {
    let options = parts.settings.get();
    if options.on_outage == Outage::Serve && options.allow_other != Some(false) {
        let _ = load(parts, caller, node);
    }
}

/// Loads a node's xattrs, or settles for stale ones, or with `is_dispensable` for none, if the
/// origin is away.
pub fn refresh(
    parts: &Arc<Parts>,
    caller: &Caller,
    node: &Node,
    is_dispensable: bool,
) -> Result<()> {
    match load(parts, &caller.nonblocking(), node) {
        Err(Error::WouldWait | Error::Offline) => {
            let has_answer = is_dispensable || matches!(node.read().meta.xattrs, Xattrs::Stale(_));
            let node = node.clone();
            revalidate::ask(parts, caller, has_answer, move |parts, caller| {
                load(parts, caller, &node)
            })
        }
        loaded => loaded,
    }
}

pub fn names(node: &Node) -> Vec<OsString> {
    match &node.read().meta.xattrs {
        Xattrs::Known(all) | Xattrs::Stale(all) => {
            all.iter().map(|(name, _)| name.clone()).collect()
        }
        _ => Vec::new(),
    }
}

pub fn get(parts: &Arc<Parts>, caller: &Caller, node: &Node, name: &OsStr) -> Result<Vec<u8>> {
    // The kernel asks for capabilities before it writes, and that must not stop at an outage.
    let is_dispensable = name == "security.capability";
    let is_asked_by_kernel = is_dispensable || acl::is_acl(name);
    if !is_dispensable {
        revalidate::node(parts, caller, node)?;
    }
    loop {
        refresh(parts, caller, node, is_dispensable)?;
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

pub fn set(
    parts: &Arc<Parts>,
    caller: &Caller,
    node: &Node,
    name: &OsStr,
    value: Option<&[u8]>,
    flags: i32,
) -> Result<()> {
    namespace::check_writable(parts)?;
    if defer_plain_acl(parts, caller, node, name, value)?
        || defer(parts, caller, node, name, value, flags)?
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
        forget(&mut state.meta.xattrs);
        match stat {
            Ok(stat) => through::absorb(parts, &mut state, &stat),
            Err(_) => state.meta.expired = true,
        }
        if let Some(feature) = feature_of(name).filter(|_| result.is_ok() && value.is_some()) {
            parts.features.learn(feature);
        }
        Ok(result?)
    })
}

/// What the origin needs for an xattr that may be deferred.
fn feature_of(name: &OsStr) -> Option<Feature> {
    let is_named = is_users(name) && name != "user.";
    is_named.then_some(Feature::Xattrs).or(acl::is_acl(name).then_some(Feature::Acls))
}

/// The mode that an access ACL gives a node.
fn mode_under(access: &acl::Access, caller: &Caller, node: &Node) -> u16 {
    let attr = node.read().meta.attr;
    let dropped = if caller.credentials().is_member(attr.gid) { 0 } else { SETGID };
    attr.mode & !0o777 & !dropped | access.permissions
}

/// `cp -a` gives every file an ACL that only repeats its mode, and takes the default ACL from
/// every directory. On a node with no ACL that is a chmod, or nothing.
fn defer_plain_acl(
    parts: &Arc<Parts>,
    caller: &Caller,
    node: &Node,
    name: &OsStr,
    value: Option<&[u8]>,
) -> Result<bool> {
    if !(acl::is_acl(name) && parts.settings.is_writeback() && parts.features.has(Feature::Acls)) {
        return Ok(false);
    }
    load(parts, caller, node)?;
    if names(node).iter().any(|own| own == name) {
        return Ok(false);
    }
    let Some(value) = value else { return Ok(parts.settings.defers_names()) };
    let Some(access) =
        acl::Access::parse(value).filter(|access| access.is_plain && name == acl::ACCESS)
    else {
        return Ok(false);
    };
    let mode = Some(mode_under(&access, caller, node));
    attrs::defer(parts, caller, node, &AttrChange { mode, ..AttrChange::default() })
}

fn defer(
    parts: &Arc<Parts>,
    caller: &Caller,
    node: &Node,
    name: &OsStr,
    value: Option<&[u8]>,
    flags: i32,
) -> Result<bool> {
    if !(parts.settings.defers_names()
        && feature_of(name).is_some_and(|feature| parts.features.has(feature)))
    {
        return Ok(false);
    }
    load(parts, caller, node)?;
    let access = value.filter(|_| name == acl::ACCESS).map(acl::Access::parse);
    let mode = access.iter().flatten().map(|access| mode_under(access, caller, node)).next();
    let state = node.read();
    let (Xattrs::Known(all), attr) = (&state.meta.xattrs, state.meta.attr) else {
        return Ok(false);
    };
    let exists = all.iter().any(|(own, _)| own == name);
    if exists && flags & libc::XATTR_CREATE != 0 {
        return Err(Errno::EXIST.into());
    }
    if !exists && (value.is_none() || flags & libc::XATTR_REPLACE != 0) {
        return Err(Errno::NODATA.into());
    }
    let kept = value.filter(|_| !access.iter().flatten().any(|access| access.is_plain));
    let others = all.iter().filter(|(own, _)| own != name).cloned();
    let all: Box<[_]> = others.chain(kept.map(|value| (name.to_owned(), value.to_vec()))).collect();
    let bytes: usize = all.iter().map(|(name, value)| name.len() + value.len() + 16).sum();
    let is_directory = attr.kind == Kind::Directory;
    let is_doubtful = access.is_some_and(|access| access.is_none())
        || (name == acl::DEFAULT && !is_directory)
        // Work below a directory that its owner cannot search would be refused later.
        || (is_directory && mode.is_some_and(|mode| mode & attr.mode & 0o100 == 0))
        // The right to set it may rest on a mode that the origin does not have yet.
        || (is_users(name) && state.meta.unsent().mode);
    if is_doubtful || bytes > SURELY_FITTING_BYTES || state.meta.is_orphan() {
        return Ok(false);
    }
    drop(state);
    let action = Action::Xattr { name: name.into(), value: value.map(<[u8]>::to_vec) };
    namespace::defer_with(parts, caller, node, Some(action), |meta| {
        (meta.xattrs, meta.attr.ctime) = (Xattrs::Known(all), Time::now());
        meta.attr.mode = mode.unwrap_or(meta.attr.mode);
    })
}
