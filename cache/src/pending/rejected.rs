//! Describing rejected changes, and the ways off their list.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use rustix::io::Errno;

use super::changes::{CHECKPOINT_POLL, PendingChanges};
use super::dependents::Cause;
use crate::data::EDIT_BYTES;
use crate::journal::{RANGE_BYTES, Record, entry_bytes};
use crate::names::Node;
use crate::types::{
    Action, AttrChange, Credentials, Error, KeptData, Meta, Op, OpId, RejectedChange, Rejection,
    Result, WritebackState,
};

/// A rejected change, as it is listed.
pub struct Listed {
    pub rejection: Arc<Rejection>,
    /// The data that the cache holds for it and the origin lacks.
    pub bytes: u64,
    /// It is still in an ordered log, which has stopped there.
    pub stops_log: bool,
}

impl PendingChanges {
    /// A pending operation by its paths. Changes to data are described by their file. The caller
    /// holds no node's lock.
    pub(super) fn describe(&self, op: &Op, errno: i32) -> Option<Rejection> {
        let stamp = |id| self.names.get(id).ok()?.read().meta.stamp;
        let (path_of, node) = (|link| self.names.path_of_link(link), self.names.get(op.node).ok()?);
        let own_path = || self.names.path(&node).unwrap_or_default();
        let (path, change) = match &op.action {
            Action::Make { at, what, mode } => {
                (path_of(at), RejectedChange::Make { what: what.clone(), mode: *mode })
            }
            Action::Link(at) => {
                let source = node.read().meta.names.iter().find(|link| *link != at).cloned();
                (
                    path_of(at),
                    RejectedChange::Link {
                        from: source.map_or_else(own_path, |link| self.names.path_of_link(&link)),
                    },
                )
            }
            Action::Remove { at, directory } => {
                (path_of(at), RejectedChange::Remove { directory: *directory })
            }
            Action::Rename { from, to, other, .. } => (
                path_of(from),
                RejectedChange::Rename {
                    to: path_of(to),
                    replaces: other.is_some(),
                    stamp: other.and_then(stamp),
                },
            ),
            Action::Set(change) => (own_path(), RejectedChange::Set(*change)),
            Action::Xattr { name, value } => {
                (own_path(), RejectedChange::Xattr { name: name.clone(), value: value.clone() })
            }
            Action::Write { .. } | Action::Resize { .. } | Action::Punch(_) | Action::Barrier => {
                return None;
            }
        };
        Some(Rejection {
            id: op.id,
            node: op.node,
            stamp: stamp(op.node),
            who: op.who.clone(),
            errno,
            path,
            change,
            data: None,
        })
    }

    pub(super) fn describe_write(
        &self,
        meta: &Meta,
        id: OpId,
        path: PathBuf,
        errno: i32,
    ) -> Rejection {
        Rejection {
            id,
            node: meta.id,
            stamp: meta.stamp,
            who: meta.first_writer(),
            errno,
            path,
            change: RejectedChange::Write,
            data: None,
        }
    }

    /// The mode and the times that users have chosen for a node.
    pub(super) fn describe_attributes(
        &self,
        meta: &Meta,
        path: &Path,
        errno: i32,
    ) -> Vec<Rejection> {
        let Some(pending) = &meta.pending else { return Vec::new() };
        let mode = pending
            .mode_by
            .as_ref()
            .filter(|_| pending.unsent.mode)
            .map(|who| (who, AttrChange::of_mode(meta.attr.mode)));
        let times = pending
            .times_by
            .as_ref()
            .filter(|_| pending.unsent.times)
            .map(|who| (who, AttrChange::of_times(&meta.attr)));
        let describe = |(who, change): (&Credentials, _)| Rejection {
            id: self.queue.next_id(),
            node: meta.id,
            stamp: meta.stamp,
            who: who.clone(),
            errno,
            path: path.into(),
            change: RejectedChange::Set(change),
            data: None,
        };
        mode.into_iter().chain(times).map(describe).collect()
    }

    pub(super) fn kept_data(&self, meta: &Meta, path: &Path) -> Option<Box<KeptData>> {
        let pending = meta.pending.as_ref().filter(|_| self.names.has_unwritten(meta))?;
        Some(Box::new(KeptData {
            file: meta.content?,
            path: path.into(),
            attr: meta.attr,
            writeback: pending.writeback,
            writers: pending.writers.clone(),
            overrides_mode: pending.overrides_mode,
        }))
    }

    pub(super) fn kept_bytes(&self, rejection: &Rejection) -> u64 {
        self.data
            .get(rejection.data.as_ref().map(|data| data.file))
            .map_or(0, |file| file.dirty_bytes())
    }

    /// The rejected changes at or below a path, oldest first.
    pub fn rejected(&self, under: &Path) -> Vec<Listed> {
        let listed = self.rejections.all().into_iter().map(|(rejection, bytes)| Listed {
            rejection,
            bytes,
            stops_log: false,
        });
        let stopped =
            self.queue.refusals().into_iter().flat_map(|(op, errno)| self.stopped_at(&op, errno));
        let stopped = stopped.map(|rejection| Listed {
            bytes: self.kept_bytes(&rejection),
            rejection: Arc::new(rejection),
            stops_log: true,
        });
        listed.chain(stopped).filter(|listed| listed.rejection.is_under(under)).collect()
    }

    pub fn find_rejection(&self, id: OpId) -> Option<Arc<Rejection>> {
        let stopped = || {
            self.queue.refusals().into_iter().flat_map(|(op, errno)| self.stopped_at(&op, errno))
        };
        self.rejections.get(id).or_else(|| stopped().find(|own| own.id == id).map(Arc::new))
    }

    pub fn is_listed(&self, id: OpId) -> bool {
        self.rejections.get(id).is_some()
    }

    pub fn rejected_count(&self) -> usize {
        self.rejections.len()
            + self
                .queue
                .refusals()
                .iter()
                .map(|(op, errno)| self.stopped_at(op, *errno).len())
                .sum::<usize>()
    }

    /// What it would reject to take a refused operation out of an ordered log.
    fn stopped_at(&self, refused: &Op, errno: i32) -> Vec<Rejection> {
        let with_data = |mut rejection: Rejection| {
            let node = self.names.get(rejection.node).ok()?;
            if matches!(rejection.change, RejectedChange::Make { .. } | RejectedChange::Write) {
                let path = self.names.path(&node).unwrap_or_else(|| rejection.path.clone());
                rejection.data = self.kept_data(&node.read().meta, &path);
            }
            Some(rejection)
        };
        let cause = cause_of(refused);
        let write =
            self.names.get(refused.node).ok().filter(|_| matches!(cause, Cause::DataOf(_))).map(
                |node| {
                    let path = self.names.path(&node).unwrap_or_default();
                    self.describe_write(&node.read().meta, refused.id, path, errno)
                },
            );
        let ops = self.falling_with(cause);
        write
            .into_iter()
            .chain(ops.iter().filter_map(|op| self.describe(op, errno)))
            .filter_map(with_data)
            .collect()
    }

    /// The error for the first `fsync` of a file since the origin rejected a change to it.
    pub fn report_rejection(&self, node: &Node) -> Result<()> {
        let state = node.read();
        let (was_never_made, has_ops) =
            (state.is_refused && state.meta.stamp.is_none(), state.meta.ops() > 0);
        drop(state);
        let stop = self
            .rejections
            .report_stop(node.id)
            .filter(|_| has_ops && !self.queue.refusals().is_empty());
        let listed = || self.rejections.report(node.id, self.names.path(node).as_deref());
        let errno = stop.or_else(|| if self.rejections.is_empty() { None } else { listed() });
        match errno.or(was_never_made.then_some(libc::EIO)) {
            // Programs take the others to mean that the file has no need of a sync.
            Some(libc::EINVAL | libc::EOPNOTSUPP | libc::ENOSYS) => Err(Errno::IO.into()),
            Some(errno) => Err(Errno::from_raw_os_error(errno).into()),
            None => Ok(()),
        }
    }

    /// Fails a rename that would put a file whose data was rejected in the place of another.
    pub fn check_replacement(&self, action: &Action) -> Result<()> {
        match action {
            Action::Rename { from, other: Some(_), .. } if !self.rejections.is_empty() => {
                let errno = self.rejections.errno_of_data_at(&self.names.path_of_link(from));
                errno.map_or(Ok(()), |errno| Err(Errno::from_raw_os_error(errno).into()))
            }
            _ => Ok(()),
        }
    }

    /// Takes out of an ordered log the refused operations at or below a path, so that it goes on.
    pub fn reject_stops(&self, under: &Path) -> Result<()> {
        let stops = || {
            let is_wanted = |(op, errno): &(Arc<Op>, i32)| {
                self.stopped_at(op, *errno).iter().any(|own| own.is_under(under))
            };
            self.queue.refusals().into_iter().filter(is_wanted).collect::<Vec<_>>()
        };
        let began = Instant::now();
        while !stops().is_empty() {
            if self.queue.suspend() {
                let rejected =
                    stops().iter().try_for_each(|(op, errno)| self.reject(cause_of(op), *errno));
                self.queue.resume();
                return rejected;
            }
            if began.elapsed() > self.settings.get().origin_timeout {
                return Err(Error::Offline);
            }
            std::thread::sleep(CHECKPOINT_POLL);
        }
        Ok(())
    }

    /// Takes a rejection off the list, and gives up its data. The caller syncs the journal.
    pub fn dismiss(&self, rejection: &Rejection) -> Result<()> {
        let structure = self.names.change();
        if self.rejections.remove(rejection.id).is_some() {
            self.journal.draw_on_allowance().append(&[Record::Dismissed(rejection.id)])?;
            drop(structure);
            self.data.discard(rejection.data.as_ref().map(|data| data.file));
        }
        Ok(())
    }

    /// Takes a rejection off the list by making its data the unwritten data of a node again. If
    /// the node's file `is_new` and empty, it gets all that the cache holds. If it is not the
    /// version that the data was written to, write-back saves a conflict copy.
    pub fn readmit(
        &self,
        rejection: &Rejection,
        kept: &KeptData,
        node: &Node,
        is_new: bool,
    ) -> Result<()> {
        let file = self.data.get(Some(kept.file)).ok_or(Errno::NOENT)?;
        let bytes = self.names.change().record_bytes(std::slice::from_ref(node));
        let mut room = self.reserve_completion(
            bytes + entry_bytes(kept) + 4 * EDIT_BYTES + file.runs() * 2 * RANGE_BYTES,
        )?;
        if is_new {
            self.data.claim_all(&file, &mut room)?;
        }
        let mut change = self.names.change();
        let state = change.state(node);
        if state.changing || state.meta.is_orphan() || self.names.has_work(&state.meta) {
            return Err(Errno::BUSY.into());
        }
        let logged_at = self.rejections.remove(rejection.id).ok_or(Errno::NOENT)?;
        change.track(node);
        let state = change.state(node);
        let known = state.meta.attr;
        state.meta.attr.size = kept.attr.size;
        self.names.drop_content(state, known);
        (state.is_refused, state.changed) = (false, self.names.tick());
        let meta = change.edit(node);
        meta.content = Some(kept.file);
        meta.attr.blocks = kept.attr.blocks;
        meta.note_data_change(kept.attr.size, kept.attr.mtime);
        meta.stamp = if is_new { meta.stamp } else { rejection.stamp };
        let clearing = kept.writers.iter().filter(|writer| writer.clears_setid());
        meta.attr.mode =
            clearing.fold(known.mode, |mode, writer| mode & writer.mode_after_write(&known));
        self.data.set_pinned(&file, meta.pinned);
        let pending = meta.pending.get_or_insert_default();
        pending.writeback = if is_new { WritebackState::Unsynced } else { kept.writeback };
        (pending.writers, pending.overrides_mode) =
            (kept.writers.clone(), kept.overrides_mode || is_new);
        pending.dated_by = kept.writers.last().cloned();
        pending.logged_at = pending.logged_at.min(logged_at);
        self.names.forget_attr(change.state(node));
        self.queue.add(node.id, true);
        change.commit(&mut room, vec![Record::Dismissed(rejection.id)])
    }
}

fn cause_of(op: &Op) -> Cause {
    if op.action.touched().is_some() { Cause::DataOf(op.node) } else { Cause::Op(op.id) }
}
