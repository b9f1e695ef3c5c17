//! Making files, directories and the rest.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;

use rustix::io::Errno;

use super::{begin, deferred, link_to};
use crate::descriptors::Descriptor;
use crate::handle::Handle;
use crate::names::Node;
use crate::origin::{Feature, OriginFile, Special, Target, Who};
use crate::parts::{Parts, as_either};
use crate::types::{
    Action, Attr, Caller, Kind, Link, LockKey, LockMode, Meta, NewNode, Op, Result, Stamp, Stat,
    Time, Xattrs, acl, cookie, trust,
};
use crate::writeback::{self, Needs, effects, settle};
use crate::{attrs, revalidate, xattrs};

/// Every filesystem with symlinks allows a target this long.
const SURELY_FITTING_TARGET: usize = 1023;

const FILE: NewNode = NewNode::Node { kind: Kind::File, rdev: 0 };

impl NewNode {
    pub(crate) fn kind(&self) -> Kind {
        match self {
            Self::Directory => Kind::Directory,
            Self::Symlink(_) => Kind::Symlink,
            Self::Node { kind, .. } => *kind,
        }
    }

    fn target(&self) -> Option<&OsStr> {
        if let Self::Symlink(target) = self { Some(target) } else { None }
    }

    /// Makes it on the origin. A regular file comes back open.
    pub(crate) fn make(
        &self,
        parts: &Parts,
        path: &Path,
        mode: u16,
        umask: u16,
        who: Who,
    ) -> Result<(Stat, Option<OriginFile>)> {
        let special = match self {
            Self::Node { kind: Kind::File, .. } => {
                let file = parts.origin.create(path, mode, umask, who)?;
                return Ok((file.stamp(false)?, Some(file)));
            }
            Self::Directory => Special::Directory,
            Self::Symlink(target) => Special::Symlink(target),
            Self::Node { kind, rdev } => Special::Node { kind: *kind, rdev: *rdev },
        };
        parts.origin.make(path, special, mode, umask, who)?;
        Ok((as_either(None, || who, |who| parts.origin.stat(Target::Path(path), who))?, None))
    }
}

/// The origin settles this itself for a change that is not deferred.
pub fn check_free(parts: &Arc<Parts>, caller: &Caller, dir: &Node, name: &OsStr) -> Result<()> {
    if dir.read().meta.is_orphan() {
        return Err(Errno::NOENT.into());
    }
    let is_taken =
        parts.settings.defers_names() && revalidate::name(parts, caller, dir, name)?.is_ok();
    if is_taken { Err(Errno::EXIST.into()) } else { Ok(()) }
}

pub fn make(
    parts: &Arc<Parts>,
    caller: &Caller,
    dir: &Node,
    name: &OsStr,
    what: NewNode,
    mode: u16,
    umask: u16,
) -> Result<(Node, Option<OriginFile>)> {
    begin(parts, caller)?;
    check_free(parts, caller, dir, name)?;
    let (link, mode) = (link_to(dir, name), mode & 0o7777);
    let feature = Feature::Making(what.kind());
    let mut defers = parts.settings.defers_names() && parts.features.has(feature);
    if defers {
        // Only the origin applies a default ACL.
        xattrs::load(parts, caller, dir)?;
        defers = xattrs::names(dir).iter().all(|name| name != acl::DEFAULT)
            && what.target().is_none_or(|target| target.len() <= SURELY_FITTING_TARGET)
            && deferred::has_room(parts, caller)?;
    }
    let made = match defers {
        true => (make_later(parts, caller, dir, link, what, mode & !umask)?, None),
        false => make_now(parts, caller, dir, &link, &what, mode, umask)?,
    };
    parts.features.learn(feature);
    parts.heat.forget(made.0.id.0);
    Ok(made)
}

fn make_later(
    parts: &Parts,
    caller: &Caller,
    dir: &Node,
    at: Link,
    what: NewNode,
    mode: u16,
) -> Result<Node> {
    let (who, now, kind) = (caller.credentials(), Time::now(), what.kind());
    let mut change = parts.names.change();
    if change.child(dir, &at.name).is_some() {
        return Err(Errno::EXIST.into());
    }
    let parent = &change.state(dir).meta;
    let inherits = parent.attr.mode & attrs::SETGID != 0;
    let xattrs = if matches!(parent.xattrs, Xattrs::Unsupported) {
        Xattrs::Unsupported
    } else {
        Xattrs::Known(Box::default())
    };
    let attr = Attr {
        kind,
        mode: match kind {
            Kind::Symlink => 0o777,
            Kind::Directory => mode & 0o1777 | if inherits { attrs::SETGID } else { 0 },
            _ => mode,
        },
        // Where a parent does not count its subdirectories, no directory does.
        nlink: if kind == Kind::Directory { parent.attr.nlink.min(2) } else { 1 },
        uid: who.uid,
        gid: if inherits { parent.attr.gid } else { who.gid },
        rdev: if let NewNode::Node { kind: Kind::CharDevice | Kind::BlockDevice, rdev } = what {
            rdev
        } else {
            0
        },
        size: what.target().map_or(0, |target| target.len() as u64),
        blocks: 0,
        atime: now,
        mtime: now,
        ctime: now,
    };
    let id = change.new_id(&at, kind);
    let node = change.insert(Meta {
        target: what.target().map(Into::into),
        xattrs,
        ..Meta::new(id, attr, None, trust::now())
    });
    if kind == Kind::Directory {
        change.start_empty(&node, trust::now());
    }
    change.track(&node);
    let pending = change.edit(&node).pending.get_or_insert_default();
    (pending.unsent.times, pending.writer) = (true, Some(who.clone()));
    deferred::log(parts, &mut change, Op::new(parts, id, Action::Make { at, what, mode }, who))?;
    Ok(node)
}

fn make_now(
    parts: &Parts,
    caller: &Caller,
    dir: &Node,
    at: &Link,
    what: &NewNode,
    mode: u16,
    umask: u16,
) -> Result<(Node, Option<OriginFile>)> {
    parts.may_ask(caller)?;
    settle(parts, caller, &[dir.id], Needs::Names)?;
    writeback::settle_log(parts, caller)?;
    let name = LockKey::Name(dir.id, cookie(&at.name));
    let _guard = parts.enter(
        caller,
        &[(name, LockMode::Exclusive), (LockKey::Sending(dir.id), LockMode::Shared)],
    )?;
    parts.journal.sync_ends();
    let checked = trust::now();
    parts.names.change().hold_name(dir, &at.name);
    let made = parts.at_path(caller, dir, |path| {
        what.make(parts, &path.join(&*at.name), mode, umask, Some(caller.credentials()))
    });
    let mut change = parts.names.change();
    change.release_name(dir, &at.name);
    let (stat, file) = made.inspect_err(|error| {
        if !error.is_denial() {
            effects::expire(&mut change, std::slice::from_ref(dir));
        }
    })?;
    let node = change.insert_seen(at, &stat, checked);
    if what.kind() == Kind::Directory {
        change.start_empty(&node, checked);
    }
    change.attach(dir, &at.name, &node);
    change.edit(&node).target = what.target().map(Into::into);
    let state = change.state(&node);
    (state.created, state.changed) = (true, parts.names.tick());
    let was_expired = change.state(dir).meta.expired;
    let subdirectories = i32::from(what.kind() == Kind::Directory);
    effects::date_directory(parts, &mut change, dir, subdirectories, false);
    if Stamp::of(&stat).has_whole_seconds() {
        // To the second, the origin gave the directory the new node's date: no need to ask.
        let meta = change.edit(dir);
        (meta.attr.mtime, meta.attr.ctime) = (stat.attr.ctime, stat.attr.ctime);
        meta.expired = was_expired;
    }
    Ok((node, file))
}

pub fn create(
    parts: &Arc<Parts>,
    caller: &Caller,
    dir: &Node,
    name: &OsStr,
    mode: u16,
    umask: u16,
    flags: i32,
) -> Result<Handle> {
    let (node, file) = match make(parts, caller, dir, name, FILE, mode, umask) {
        // The kernel answers this by looking the name up again and opening what it finds, with
        // the permission check that it skips for a new file.
        Err(error) if error.is(Errno::EXIST) && flags & libc::O_EXCL == 0 => {
            return Err(Errno::STALE.into());
        }
        made => made?,
    };
    let handle = Handle::if_present(parts, caller, &node, flags).ok_or(Errno::STALE)?;
    match file.map(|file| Descriptor::new(&node, file)) {
        // It is closed with the handle, when nobody waits for that.
        Some(descriptor) if parts.settings.is_writeback() => {
            parts.descriptors.keep(&node, descriptor)
        }
        Some(descriptor) => handle.keep(parts, descriptor),
        None => {}
    }
    Ok(handle)
}

pub fn tmpfile(
    parts: &Parts,
    caller: &Caller,
    dir: &Node,
    mode: u16,
    umask: u16,
    flags: i32,
) -> Result<Handle> {
    parts.may_ask(caller)?;
    settle(parts, caller, &[dir.id], Needs::Names)?;
    let file = parts.at_path(caller, dir, |path| {
        Ok(parts.origin.tmpfile(path, mode & 0o7777, umask, Some(caller.credentials()))?)
    })?;
    let stat = file.stamp(false)?;
    let unique = link_to(dir, OsStr::new(&format!("/{}", trust::now())));
    let node = parts.names.change().insert_seen(&unique, &stat, trust::now());
    parts.descriptors.keep_orphan(&node, Descriptor::new(&node, file));
    Ok(Handle::new(parts, caller, &node, &mut node.write(), flags))
}
