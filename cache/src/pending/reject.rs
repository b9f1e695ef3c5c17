//! Rejection: what becomes of a change that the origin refuses for good.
//!
//! It is taken back with all that depends on it, the latest first, and each goes on the list of
//! rejections with its data. Every step is one journal entry and leaves a sound state, so a crash
//! only leaves the rest to be refused again.

use std::borrow::Cow;
use std::path::PathBuf;
use std::sync::Arc;

use fcache_store::Position;
use rustc_hash::FxHashMap;

use super::changes::PendingChanges;
use super::dependents::{Cause, dependents};
use super::effects;
use super::undo::{revert_data, undo};
use crate::data::EDIT_BYTES;
use crate::journal::{Purpose, Record, entry_bytes};
use crate::names::{Change, Node};
use crate::types::{
    Action, AttrChange, Credentials, Error, NodeId, Op, Pending, RejectedChange, Rejection, Result,
    printable,
};

impl PendingChanges {
    /// Rejects an operation, or with `Cause::DataOf` a file's data. The caller keeps write-back of
    /// the cause from running.
    pub fn reject(&self, cause: Cause, errno: i32) -> Result<()> {
        let mut last_paths = FxHashMap::default();
        while let Some(bytes) = self.reject_while_room(cause, errno, &mut last_paths)? {
            drop(self.reserve_completion(bytes)?);
        }
        self.journal.sync()
    }

    /// The pending operations that fall with a cause.
    pub(super) fn falling_with(&self, cause: Cause) -> Vec<Arc<Op>> {
        let first = match cause {
            Cause::Op(id) => vec![id],
            Cause::DataOf(node) => self.queue.ops_involving(node).iter().map(|op| op.id).collect(),
        };
        dependents(cause, self.queue.ops_from(&first))
    }

    /// Returns the room that the next step needs, if the journal lacks it.
    fn reject_while_room(
        &self,
        cause: Cause,
        errno: i32,
        last_paths: &mut FxHashMap<NodeId, PathBuf>,
    ) -> Result<Option<u64>> {
        let mut change = self.names.change();
        let ops = self.falling_with(cause);
        for node in ops.iter().filter_map(|op| self.names.get(op.node).ok()) {
            last_paths.extend(
                self.names
                    .path(&node)
                    .filter(|_| !last_paths.contains_key(&node.id))
                    .map(|path| (node.id, path)),
            );
        }
        for op in ops.iter().rev() {
            // The attributes of a deleted node matter to nobody.
            let is_moot = matches!(op.action, Action::Set(_) | Action::Xattr { .. })
                && self.names.get(op.node).is_ok_and(|node| node.read().meta.is_orphan());
            let rejection = self.describe(op, errno).filter(|_| !is_moot);
            let is_make = matches!(op.action, Action::Make { .. });
            let paths = last_paths
                .get(&op.node)
                .or(rejection.as_ref().map(|own| &own.path))
                .filter(|_| is_make)
                .cloned();
            if let Some(bytes) =
                self.reject_one(&mut change, op.node, Some(op), rejection, paths, errno)?
            {
                return Ok(Some(bytes));
            }
        }
        let Cause::DataOf(id) = cause else { return Ok(None) };
        let node = self.names.get(id)?;
        let path = self.names.path(&node).unwrap_or_default();
        let rejection =
            self.describe_write(&node.read().meta, self.queue.next_id(), path.clone(), errno);
        self.reject_one(&mut change, id, None, Some(rejection), Some(path), errno)
    }

    /// One step: takes back `op`, and with a `data_path` also the node's data and attributes.
    fn reject_one(
        &self,
        change: &mut Change,
        id: NodeId,
        op: Option<&Arc<Op>>,
        rejection: Option<Rejection>,
        data_path: Option<PathBuf>,
        errno: i32,
    ) -> Result<Option<u64>> {
        let node = self.names.get(id)?;
        let involved =
            op.map_or_else(|| vec![node.clone()], |op| effects::involved(&self.names, op));
        let (mut rejections, meta) = (Vec::from_iter(rejection), &change.state(&node).meta);
        let logged_at =
            meta.pending.as_ref().map_or(self.journal.head(), |pending| pending.logged_at);
        if let Some((first, path)) = rejections.first_mut().zip(data_path.clone()) {
            (first.stamp, first.data) = (meta.stamp, self.kept_data(meta, &path));
            rejections.extend(self.describe_attributes(meta, &path, errno));
        }
        // Its data may have been deleted since the origin refused it.
        rejections.retain(|own| own.data.is_some() || !matches!(own.change, RejectedChange::Write));
        let bytes = change.record_bytes(&involved)
            + entry_bytes(&rejections)
            + 2 * EDIT_BYTES
            + op.map_or(0, |op| entry_bytes(&**op));
        let mut room = match self.journal.reserve(Purpose::Completion, bytes) {
            Err(Error::Full) => return Ok(Some(bytes)),
            reserved => reserved?,
        };
        if data_path.is_some() {
            self.give_up_data(change, &node, rejections.iter().any(|own| own.data.is_some()));
        }
        if let Some(op) = op {
            let will_be_made = |id| {
                self.queue
                    .ops_involving(id)
                    .iter()
                    .any(|op| op.node == id && matches!(op.action, Action::Make { .. }))
            };
            effects::release(change, op, &involved);
            undo(&self.names, change, op, |meta| {
                !meta.origin_names().is_empty() || will_be_made(meta.id)
            });
            effects::expire(&self.names, change, &involved);
            effects::forget_names(&self.names, change, op, &involved);
        }
        let done = op.map(|op| Record::Done(op.id));
        let records = rejections.iter().map(|own| Record::Rejected(Cow::Borrowed(own))).chain(done);
        let logged = change.commit(&mut room, records.collect());
        rejections.into_iter().for_each(|rejection| self.list(rejection, logged_at));
        for node in &involved {
            self.discharge(node);
        }
        self.queue.remove_ops(op.map_or(&[], std::slice::from_ref));
        logged.map(|()| None)
    }

    /// Leaves a node with nothing of its own to send. Its cached file `is_kept` by a rejection.
    fn give_up_data(&self, change: &mut Change, node: &Node, is_kept: bool) {
        let meta = change.edit(node);
        if let Some(pending) = &mut meta.pending {
            let (
                origin_names,
                Pending { ops, replacing, rights_ops, logged_at, has_new_rights, .. },
            ) = (pending.origin_names.clone(), &**pending);
            **pending = Pending {
                origin_names,
                ops: *ops,
                has_new_rights: *has_new_rights,
                replacing: *replacing,
                rights_ops: *rights_ops,
                logged_at: *logged_at,
                ..Pending::default()
            };
        }
        if is_kept {
            self.data.get(meta.content.take()).inspect(|file| self.data.set_pinned(file, false));
        }
        let state = change.state(node);
        state.is_refused = true;
        // A file that the origin never had keeps its size, so that reading it fails.
        if state.meta.stamp.is_some() {
            revert_data(&self.names, state);
        }
    }

    /// Rejects a change of attributes that travelled with a pass.
    pub fn reject_attributes(
        &self,
        node: &Node,
        who: &Credentials,
        change: AttrChange,
        errno: i32,
    ) -> Result<()> {
        let Some(path) = self.names.path(node) else { return Ok(()) };
        let (id, change) = (self.queue.next_id(), RejectedChange::Set(change));
        let rejection = Rejection {
            id,
            node: node.id,
            stamp: node.read().meta.stamp,
            who: who.clone(),
            errno,
            path,
            change,
            data: None,
        };
        let mut room = self.reserve_completion(entry_bytes(&rejection) + 1)?;
        let _structure = self.names.change();
        let at = room.append(&[Record::Rejected(Cow::Borrowed(&rejection))])?;
        self.list(rejection, at);
        Ok(())
    }

    /// Notes that an ordered log has stopped at an operation. It is still tried now and then.
    pub fn note_refusal(&self, op: &Op, errno: i32) {
        if self.queue.set_refusal(op.id, errno) {
            self.journal.draw_on_allowance().note(&[Record::Refused(op.id, errno)]);
            self.rejections.note_stop(op.node, errno);
        }
    }

    fn list(&self, rejection: Rejection, logged_at: Position) {
        let (name, path) = (rejection.change.name(), printable(rejection.shown_path()));
        let cause = std::io::Error::from_raw_os_error(rejection.errno);
        // One refusal can take a whole tree with it.
        if self.rejections.len() < 100 || self.rejections.len().is_power_of_two() {
            tracing::warn!(
                "the origin rejected the {name} of {path}: {cause}; see `fcache rejected`"
            );
        }
        self.insert_rejection(rejection, logged_at);
    }

    pub(super) fn insert_rejection(&self, rejection: Rejection, logged_at: Position) {
        let bytes = self.kept_bytes(&rejection);
        self.rejections.insert(rejection, bytes, logged_at, &self.journal);
    }
}
