//! Logging changes to names and attributes: validate, reserve, apply, append, queue.

use std::ffi::OsStr;

use rustix::io::Errno;

use super::changes::PendingChanges;
use super::effects;
use super::request::Request;
use super::route::{new_mode, ordered_part};
use super::submission::{Attempt, Submission};
use crate::journal::{DONE_BYTES, Purpose, Record, Reservation, entry_bytes};
use crate::names::{Change, Node};
use crate::types::{
    Action, Attr, AttrChange, Credentials, Kind, Link, Meta, NewNode, NewTime, NodeId, Op, Result,
    SETGID, Time, Xattrs, acl, trust,
};

/// What a new node's record takes besides its names, target and credentials.
const NEW_NODE_BYTES: u64 = 256;

impl PendingChanges {
    pub(super) fn defer_make(
        &self,
        submission: &Submission,
        name: &OsStr,
        what: &NewNode,
        mode: u16,
    ) -> Result<Attempt> {
        let Submission { who, node: dir, .. } = *submission;
        let mut change = self.names.change();
        if let Some(obstacle) = self.obstacle(submission, change.state(dir)) {
            return Ok(obstacle);
        }
        if change.child(dir, name).is_some() {
            return Err(Errno::EXIST.into());
        }
        let at = Link { dir: dir.id, name: name.into() };
        let id = change.new_id(&at, what.kind(), None);
        let op = self.new_op(id, Action::Make { at, what: what.clone(), mode }, who, true);
        let bytes = change.record_bytes(std::slice::from_ref(dir)) + NEW_NODE_BYTES;
        let mut room = self.journal.reserve(Purpose::NewWork, bytes + 3 * entry_bytes(&op))?;

        let meta = new_meta(id, what, mode, &change.state(dir).meta, who);
        let node = change.insert(meta);
        if what.kind() == Kind::Directory {
            change.start_empty(&node, trust::now());
        }
        change.track(&node);
        let pending = change.edit(&node).pending.get_or_insert_default();
        (pending.unsent.times, pending.dated_by) = (true, Some(who.clone()));
        self.log_op(&mut change, &mut room, op, bytes).map(|()| Attempt::Done(Some(node)))
    }

    pub(super) fn defer_name(&self, submission: &Submission, action: &Action) -> Result<Attempt> {
        let content = submission.node.read().meta.content;
        let replaces = matches!(action, Action::Rename { other: Some(_), .. });
        // The new file's data must be safe before the old file's is gone.
        if let Some(file) = self.data.get(content).filter(|_| replaces)
            && self.data.carry(&file).is_err()
        {
            submission.caller.may_wait()?;
            self.data.commit_file(&file)?;
        }
        self.defer_edit(submission, |_| Some(action.clone()), |_| {})
    }

    pub(super) fn defer_attributes(
        &self,
        submission: &Submission,
        change: &AttrChange,
    ) -> Result<Attempt> {
        let action = |meta: &Meta| ordered_part(change, meta).map(Action::Set);
        self.defer_edit(submission, action, |meta| {
            let (now, before, is_new_mode) =
                (Time::now(), meta.attr, new_mode(change, meta).is_some());
            let moment = |time| if let NewTime::At(time) = time { time } else { now };
            let (atime, mtime) = (
                change.atime.map_or(before.atime, moment),
                change.mtime.map_or(before.mtime, moment),
            );
            meta.attr = Attr { atime, mtime, ctime: now, ..change.rights_of(before) };
            let pending = meta.pending.get_or_insert_default();
            if is_new_mode && before.kind != Kind::Directory {
                (pending.unsent.mode, pending.mode_by) = (true, Some(submission.who.clone()));
                // Data goes out before the mode, and so may meet either of the two.
                pending.overrides_mode |= meta.attr.mode & before.mode & 0o200 == 0;
            }
            if change.names_times() {
                (pending.unsent.times, pending.times_by) = (true, Some(submission.who.clone()));
            }
        })
    }

    pub(super) fn defer_date(
        &self,
        submission: &Submission,
        mtime: Option<Time>,
    ) -> Result<Attempt> {
        self.defer_edit(
            submission,
            |_| None,
            |meta| {
                if let Some(mtime) = mtime {
                    (meta.attr.mtime, meta.attr.ctime) = (mtime, Time::now());
                }
                meta.pending.get_or_insert_default().unsent.times = true;
            },
        )
    }

    pub(super) fn defer_xattr(
        &self,
        submission: &Submission,
        name: &OsStr,
        value: Option<&[u8]>,
    ) -> Result<Attempt> {
        let action =
            |_: &Meta| Some(Action::Xattr { name: name.into(), value: value.map(<[u8]>::to_vec) });
        self.defer_edit(submission, action, |meta| {
            let access = value.filter(|_| name == acl::ACCESS).and_then(acl::Access::parse);
            meta.xattrs.set(
                name,
                value.filter(|_| !access.as_ref().is_some_and(|access| access.is_plain)),
            );
            meta.attr.ctime = Time::now();
            if let Some(access) = access {
                meta.attr.mode =
                    acl::mode_under(&access, &meta.attr, submission.who.keeps_setgid(&meta.attr));
                meta.pending.get_or_insert_default().overrides_mode |= meta.attr.mode & 0o200 == 0;
            }
        })
    }

    /// Logs an operation, an edit of the node, or both.
    fn defer_edit(
        &self,
        submission: &Submission,
        action: impl FnOnce(&Meta) -> Option<Action>,
        edit: impl FnOnce(&mut Meta),
    ) -> Result<Attempt> {
        let Submission { who, node, .. } = *submission;
        let mut change = self.names.change();
        if let Request::Name { action, .. } = submission.request {
            self.check_replacement(action)?;
        }
        if let Some(obstacle) = self.obstacle(submission, change.state(node)) {
            return Ok(obstacle);
        }
        let op =
            action(&change.state(node).meta).map(|action| self.new_op(node.id, action, who, true));
        let involved =
            op.as_ref().map_or_else(|| vec![node.clone()], |op| effects::involved(&self.names, op));
        if op.as_ref().is_some_and(|op| !effects::fits_names(&self.names, &mut change, op)) {
            // A conflict or a rejection has moved a name. The kernel looks it up again.
            return Err(Errno::STALE.into());
        }
        let bytes = change.record_bytes(&involved);
        let mut room = self.journal.reserve(
            Purpose::NewWork,
            bytes + 3 * op.as_ref().map_or_else(|| entry_bytes(who), entry_bytes),
        )?;

        change.track(node);
        edit(change.edit(node));
        match op {
            Some(op) => self.log_op(&mut change, &mut room, op, bytes)?,
            None => {
                self.queue.add(node.id, false);
                change.commit(&mut room, Vec::new())?;
            }
        }
        Ok(Attempt::Done(None))
    }

    /// Shows an operation in the mount, logs it and queues it. `node_bytes` is for its nodes.
    fn log_op(
        &self,
        change: &mut Change,
        room: &mut Reservation,
        op: Op,
        node_bytes: u64,
    ) -> Result<()> {
        let involved = effects::involved(&self.names, &op);
        effects::hold(change, &op, &involved);
        effects::show(&self.names, change, &op, true);
        let (sequence, at) = (self.queue.sequence(), self.journal.head());
        let logged = change.commit(room, vec![Record::op(&op)]);
        let allowance = self.allowance_for(&op, node_bytes);
        self.queue.push(op, at, self.settings.is_ordered(), allowance);
        drop(sequence);
        for node in &involved {
            let state = node.read();
            let (has_unsent, is_orphan) = (state.meta.unsent().any(), state.meta.is_orphan());
            drop(state);
            if has_unsent {
                self.queue.add(node.id, false);
            }
            if is_orphan {
                self.reap_in(change, node);
            }
        }
        // The mount shows it now, so a failure of the disk must not send it to the origin too.
        logged.map_err(|_| Errno::IO.into())
    }

    /// Gives up the data of a node with no name and no handle, and the operations that served it.
    pub fn reap(&self, node: &Node) {
        self.reap_in(&mut self.names.change(), node);
    }

    fn reap_in(&self, change: &mut Change, node: &Node) {
        change.edit(node);
        let state = change.state(node);
        let is_unborn = state.meta.stamp.is_none() && !state.meta.is_maybe_done();
        let is_plain = !state.meta.is_directory() && state.meta.attr.nlink == 0;
        let cancels = !state.is_open()
            && state.meta.is_orphan()
            && state.meta.ops() > 0
            && !self.settings.is_ordered();
        let bytes = state.record_bytes() + u64::from(state.meta.ops()) * DONE_BYTES;
        // With no room to say that they are cancelled, the origin gets them after all.
        match cancels.then(|| self.journal.reserve(Purpose::Completion, bytes)) {
            Some(Ok(mut room)) => {
                let ops = self.queue.cancel(node.id, is_unborn, is_plain);
                ops.iter().for_each(|op| {
                    effects::release(change, op, &effects::involved(&self.names, op))
                });
                // The node comes back if its removal is rejected, and then without these.
                if ops.iter().any(|op| matches!(op.action, Action::Xattr { .. })) {
                    change.edit(node).xattrs.forget();
                }
                // A failure has bypassed the cache, and the journal still holds the operations.
                let _ =
                    change.commit(&mut room, ops.iter().map(|op| Record::Done(op.id)).collect());
            }
            _ => change.finish(),
        }
        self.discharge(node);
    }
}

fn new_meta(id: NodeId, what: &NewNode, mode: u16, parent: &Meta, who: &Credentials) -> Meta {
    let (now, kind, inherits) = (Time::now(), what.kind(), parent.attr.mode & SETGID != 0);
    let attr = Attr {
        kind,
        mode: match kind {
            Kind::Symlink => 0o777,
            Kind::Directory => mode & 0o1777 | if inherits { SETGID } else { 0 },
            _ => mode,
        },
        // Where a parent does not count its subdirectories, no directory does.
        nlink: if kind == Kind::Directory { parent.attr.nlink.min(2) } else { 1 },
        uid: who.uid,
        gid: if inherits { parent.attr.gid } else { who.gid },
        rdev: if let NewNode::Node { kind: Kind::CharDevice | Kind::BlockDevice, rdev } = what {
            *rdev
        } else {
            0
        },
        size: what.target().map_or(0, |target| target.len() as u64),
        blocks: 0,
        atime: now,
        mtime: now,
        ctime: now,
    };
    let xattrs = match parent.xattrs {
        Xattrs::Unsupported => Xattrs::Unsupported,
        _ => Xattrs::Known(Box::default()),
    };
    Meta {
        target: what.target().map(Into::into),
        xattrs,
        ..Meta::new(id, attr, None, trust::now())
    }
}
