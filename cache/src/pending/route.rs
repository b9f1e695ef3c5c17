//! Which way a change takes. This is a pure function of the change, the options, the origin's
//! abilities and the node: only what the origin is expected to accept is deferred.

use std::ffi::OsStr;

use rustix::io::Errno;
use rustix::thread::CapabilitySet;

use super::request::Request;
use super::tasks::Needs;
use crate::types::{
    Abilities, Action, Attr, AttrChange, Credentials, Kind, MAY_WRITE, MOST_WRITERS, Meta, NewNode,
    PUNCH_HOLE, RenameMode, SETGID, SETUID, Xattrs, acl, is_user_xattr,
};

/// Only the origin knows whether it can hold a file larger than this.
const SURELY_FITTING_SIZE: u64 = 1 << 40;
/// Every filesystem with symlinks allows a target this long.
const SURELY_FITTING_TARGET: usize = 1023;
/// Every filesystem with hard links allows this many.
const SURELY_ALLOWED_LINKS: u32 = 1000;

/// What the options, and the state of the cache, allow.
#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub writeback: bool,
    pub exclusive: bool,
    pub ordered: bool,
    /// The journal can take the change.
    pub can_log: bool,
    /// The origin is away under `start_offline`, so what was last known of it has to do.
    pub works_offline: bool,
}

/// The node that the change is to.
#[derive(Clone, Copy)]
pub struct Inode<'a> {
    pub meta: &'a Meta,
    /// It has data or operations pending.
    pub is_dirty: bool,
    /// Others have it open, or have operations on it that rest on its present rights.
    pub is_used_by_others: bool,
    /// Its data may not wait in the cache: others can reach it by names that we do not know, or
    /// the origin has refused it.
    pub needs_origin: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// It completes in the journal.
    Defer,
    /// It goes through the ordered log, and its caller waits until the origin has it.
    ThroughLog,
    /// The origin makes it before it returns, once it has this of the node's pending work.
    Now(Needs),
    Refuse(Errno),
    /// The answer is for after the origin has the node's pending work.
    FlushFirst,
    /// The answer depends on the node's xattrs.
    LoadXattrs,
}

pub fn route(
    request: &Request,
    rules: Rules,
    abilities: Abilities,
    inode: Inode,
    who: &Credentials,
) -> Route {
    let meta = inode.meta;
    let is_too_long =
        request.new_name().is_some_and(|name| name.len() > abilities.name_max as usize);
    let is_able = !is_too_long && abilities.features.contains(request.features(meta, who));
    let rules = Rules { can_log: rules.can_log && is_able, ..rules };
    let defers_names = rules.writeback && rules.exclusive && rules.can_log;
    match *request {
        _ if abilities.read_only => Route::Refuse(Errno::ROFS),
        Request::Make { .. } if meta.is_orphan() => Route::Refuse(Errno::NOENT),
        Request::Make { what, .. } if defers_names => make(what, rules, meta),
        Request::Make { .. } => Route::Now(Needs::Names),
        // The origin must first give them descriptors, or do their work, by the rights shown.
        _ if request.changes_rights()
            && (inode.is_used_by_others || has_work_of_others(meta, who)) =>
        {
            Route::Now(Needs::Everything)
        }
        // Their right to link may rest on a write that has cost the file its set-id bits.
        Request::Name { action: Action::Link(_), .. }
            if !who.acts_as_owner(&meta.attr)
                && meta.writers().iter().any(Credentials::clears_setid) =>
        {
            Route::FlushFirst
        }
        Request::Name { action, is_doubtful, .. } => {
            name(action, is_doubtful || is_too_long, defers_names, meta)
        }
        Request::Attributes(ref change)
            if defers_names || (rules.writeback && rules.can_log && inode.is_dirty) =>
        {
            attributes(change, defers_names, meta, who)
        }
        Request::Date(_) if rules.writeback && rules.can_log => Route::Defer,
        Request::Attributes(_) | Request::Date(_) => Route::Now(Needs::Everything),
        Request::Xattr { name, value, flags } => {
            let deferred = defers_names.then(|| xattr(name, value, flags, meta));
            // Later writes drop capabilities, and a later mode rewrites ACLs.
            let is_independent = is_user_xattr(name) && !meta.unsent().mode;
            deferred.flatten().unwrap_or(Route::Now(if is_independent {
                Needs::Names
            } else {
                Needs::Everything
            }))
        }
        Request::Write { offset, data: bytes, .. } => {
            data(offset + bytes.len() as u64, rules, inode, who)
        }
        // It may change no byte, and so leave write-back nothing to clear the bits for.
        Request::Resize(_) | Request::Allocate { .. }
            if who.clears_setid() && who.mode_after_write(&meta.attr) != meta.attr.mode =>
        {
            Route::Now(Needs::Everything)
        }
        Request::Resize(size) => data(size, rules, inode, who),
        // Space that is promised must be the origin's, so only holes are deferred. Filesystems
        // differ in whether a hole past the end dates the file.
        Request::Allocate { mode, ref range }
            if mode == PUNCH_HOLE && range.start < meta.attr.size =>
        {
            data(0, rules, inode, who)
        }
        Request::Allocate { .. } => Route::Now(Needs::Everything),
    }
}

fn make(what: &NewNode, rules: Rules, dir: &Meta) -> Route {
    let makes_do = rules.works_offline && !matches!(dir.xattrs, Xattrs::Unknown);
    let fits = what.target().is_none_or(|target| target.len() <= SURELY_FITTING_TARGET);
    if !fits {
        Route::Now(Needs::Names)
    } else if !(dir.xattrs.are_current() || makes_do) {
        Route::LoadXattrs
    } else if dir.xattrs.get(acl::DEFAULT).is_some() {
        // Only the origin applies a default ACL.
        Route::Now(Needs::Names)
    } else {
        Route::Defer
    }
}

fn name(action: &Action, is_doubtful: bool, defers: bool, meta: &Meta) -> Route {
    match action {
        // A file that gets its first name appears whole.
        Action::Link(_) if meta.is_orphan() => Route::Now(Needs::Everything),
        // The right to link may rest on the mode.
        Action::Link(_) if meta.unsent().mode => Route::FlushFirst,
        Action::Link(_) if defers && meta.attr.nlink < SURELY_ALLOWED_LINKS => Route::Defer,
        _ if is_doubtful => Route::Now(Needs::Everything),
        Action::Remove { .. }
        | Action::Rename { mode: RenameMode::Replace | RenameMode::NoReplace, .. }
            if defers =>
        {
            Route::Defer
        }
        // The new file's data must be safe before the old file's is gone.
        Action::Rename { other: Some(_), .. } => Route::Now(Needs::Everything),
        _ => Route::Now(Needs::Names),
    }
}

/// The mode that a change sets, unless the origin is known to have it. A server may make a node
/// with a umask of its own.
pub fn new_mode(change: &AttrChange, meta: &Meta) -> Option<u16> {
    change.mode.filter(|mode| *mode != meta.attr.mode || meta.stamp.is_none())
}

/// The part of a change that needs an operation, since its place among other operations matters.
pub fn ordered_part(change: &AttrChange, meta: &Meta) -> Option<AttrChange> {
    let attr = &meta.attr;
    let part = AttrChange {
        uid: change.uid.filter(|uid| *uid != attr.uid),
        gid: change.gid.filter(|gid| *gid != attr.gid),
        mode: new_mode(change, meta).filter(|_| meta.is_directory()),
        ..AttrChange::default()
    };
    part.names_rights().then_some(part)
}

fn attributes(change: &AttrChange, defers_names: bool, meta: &Meta, who: &Credentials) -> Route {
    let (attr, op) = (&meta.attr, ordered_part(change, meta));
    let gives_away = op.is_some_and(|op| op.uid.is_some());
    let is_setid_file = attr.mode & (SETUID | SETGID) != 0 && attr.kind != Kind::Directory;
    let directory_mode = op.and_then(|op| op.mode);

    let is_doubtful = (op.is_some() && (!defers_names || meta.is_orphan()))

        // The origin decides what becomes of set-id bits.
        || (change.names_owner() && is_setid_file)
        // What is pending must not come to depend on rights that this takes away.
        || (gives_away && !who.has(CapabilitySet::FOWNER | CapabilitySet::DAC_OVERRIDE))
        // The kernel may know of groups that we do not, as those of an NFS client.
        || op.and_then(|op| op.gid).is_some_and(|gid| !who.is_in_group(gid) && !who.has(CapabilitySet::CHOWN))
        || directory_mode.is_some_and(|mode| locks_out(attr, mode))
        // Data below a directory does not wait for it, and must not arrive while it is open.
        || (meta.is_narrowed_by(change) && meta.stamp.is_some())
        || !who.acts_as_owner(attr);
    if is_doubtful {
        Route::Now(Needs::Everything)
    } else if change.names_rights() && !meta.xattrs.are_current() {
        Route::LoadXattrs
    } else if change.names_rights()
        && meta.xattrs.names().any(|name| !is_user_xattr(name) && name != "security.selinux")
    {
        // The origin rewrites ACLs with the mode, and drops capabilities with the owner.
        Route::Now(Needs::Everything)
    } else {
        Route::Defer
    }
}

/// `None` if the origin must make the change now.
fn xattr(name: &OsStr, value: Option<&[u8]>, flags: i32, meta: &Meta) -> Option<Route> {
    if !(acl::is_acl(name) || (is_user_xattr(name) && name != "user.")) {
        return None;
    }
    if !meta.xattrs.are_current() {
        return Some(Route::LoadXattrs);
    }
    if matches!(meta.xattrs, Xattrs::Unsupported) || !meta.xattrs.fit_in_journal() {
        return None;
    }
    match meta.xattrs.get(name) {
        Some(_) if flags & libc::XATTR_CREATE != 0 => return Some(Route::Refuse(Errno::EXIST)),
        None if value.is_none() || flags & libc::XATTR_REPLACE != 0 => {
            return Some(Route::Refuse(Errno::NODATA));
        }
        _ => {}
    }
    let mut after = meta.xattrs.clone();
    after.set(name, value);
    let access = value.filter(|_| name == acl::ACCESS).map(acl::Access::parse);
    let locks = |access: acl::Access| locks_out(&meta.attr, access.permissions);
    let is_doubtful = matches!(access, Some(None))
        || (meta.is_directory() && access.flatten().is_some_and(locks))
        || (name == acl::ACCESS && meta.stamp.is_some() && meta.is_narrowed_by_acl(value))
        || (name == acl::DEFAULT && !meta.is_directory())
        // The right to set it may rest on a mode that the origin does not have yet.
        || (is_user_xattr(name) && meta.unsent().mode);
    (!is_doubtful && after.fit_in_journal() && !meta.is_orphan()).then_some(Route::Defer)
}

/// A change to data that reaches up to `end`.
fn data(end: u64, rules: Rules, inode: Inode, who: &Credentials) -> Route {
    let (meta, writers) = (inode.meta, inode.meta.writers());
    let is_nameless = meta.is_orphan() && meta.origin_names().is_empty();
    let mut changers = meta.pending.iter().flat_map(|pending| pending.rights_changed_by());
    if !rules.can_log
        || inode.needs_origin
        // Only a descriptor lets them write, and that would not outlast the daemon.
        || (who.uid != meta.attr.uid && !is_nameless && !meta.permits(who, MAY_WRITE))
        || end > SURELY_FITTING_SIZE.max(meta.attr.size)
        || !(rules.writeback || rules.ordered)
    {
        Route::Now(Needs::Everything)
    } else if !rules.writeback {
        Route::ThroughLog
    } else if (changers.any(|uid| uid != who.uid) && !who.has(CapabilitySet::DAC_OVERRIDE))
        || (writers.len() >= MOST_WRITERS && !writers.contains(who))
    {
        // The writer's right may rest on what someone else has changed, or be ended by it.
        Route::FlushFirst
    } else {
        Route::Defer
    }
}

/// Work below a directory that its owner cannot search would be refused later.
fn locks_out(dir: &Attr, new_mode: u16) -> bool {
    new_mode & dir.mode & 0o100 == 0
}

/// Whether the origin has yet to get changes that need another user's rights to the node.
pub(super) fn has_work_of_others(meta: &Meta, who: &Credentials) -> bool {
    meta.pending.iter().flat_map(|pending| pending.changed_by()).any(|uid| uid != who.uid)
}
