//! One attempt at an operation from the queue, and handing its outcome back.
//!
//! An operation may be repeated after a crash. That is sound because the journal durably has the
//! end of every operation that it depends on.

use std::sync::Arc;

use derive_new::new;
use rustix::io::Errno;

use super::execute::Executor;
use super::sender::Sender;
use crate::names::{NameCache, Node};
use crate::options::Settings;
use crate::origin::{Learned, Origin, OriginFile};
use crate::pending::{Cause, PendingChanges};
use crate::resolver::{Descriptor, Resolver};
use crate::types::{Action, Caller, Error, Kind, NodeId, Op, Result};

#[derive(new)]
pub struct Replayer {
    settings: Arc<Settings>,
    names: Arc<NameCache>,
    origin: Arc<Origin>,
    resolver: Arc<Resolver>,
    pending: Arc<PendingChanges>,
    executor: Arc<Executor>,
    sender: Arc<Sender>,
}

impl Replayer {
    pub fn replay(&self, op: &Op) -> Result<()> {
        if matches!(op.action, Action::Barrier) {
            return self.pending.conclude(op, None, &mut self.pending.reserve_for(op)?);
        }
        let _guard = self.origin.lock(&Caller::daemon(), &op.locks())?;
        if !self.pending.queue().holds(op.id) {
            // It fell with its file's data while it waited for the lock.
            return Ok(());
        }
        let node = self.names.get(op.node)?;
        let is_maybe_done = node.read().meta.is_maybe_done();
        let is_ended = if is_maybe_done || !op.is_deferred { self.resume(op) } else { Ok(false) };
        let attempt =
            is_ended.and_then(|is_ended| if is_ended { Ok(()) } else { self.attempt(op, &node) });
        if attempt.as_ref().is_err_and(|error| error.is(Errno::XDEV)) {
            self.origin.learn(self.names.volume_of(&node), Learned::note_divided);
        }
        match attempt {
            Err(error) if !error.is_lasting() => Err(error),
            // Nobody was told that it is done, and the origin will not say.
            Err(_) if !op.is_deferred => {
                self.pending.conclude(op, None, &mut self.pending.reserve_for(op)?)
            }
            Err(error) if self.settings.is_ordered() => {
                self.pending.note_refusal(op, error.errno());
                Err(error)
            }
            Err(error) => self.sender.reject(Cause::Op(op.id), &error),
            Ok(()) => Ok(()),
        }
    }

    fn attempt(&self, op: &Op, node: &Node) -> Result<()> {
        if op.replaces() && !self.settings.is_ordered() {
            match self.sender.send_all(node) {
                Err(error) if error.is_lasting() => {
                    return self.sender.reject(Cause::DataOf(node.id), &error);
                }
                sent => sent?,
            }
        }
        // A conflict may have moved the node, and what is left under the name is not ours.
        let state = node.read();
        let is_void = match &op.action {
            Action::Rename { from: at, .. } | Action::Remove { at, .. } => {
                !state.meta.origin_names().contains(at)
            }
            Action::Make { .. } => false,
            _ => state.meta.origin_names().is_empty() && node.id != NodeId::ROOT,
        };
        drop(state);
        let mut room = self.pending.reserve_for(op)?;
        if is_void {
            return self.pending.conclude(op, None, &mut room);
        }
        self.pending.sync_predecessors()?;
        let made =
            if let Action::Make { what, .. } = &op.action { Some(what.kind()) } else { None };
        let mut landed = match self.executor.execute(&Caller::daemon(), op, true) {
            Ok(landed) => landed,
            Err(Error::Offline) => {
                self.pending.set_maybe_done(op, true);
                return Err(Error::Offline);
            }
            Err(error) if error.is(Errno::EXIST) && made == Some(Kind::File) => {
                self.sender.save_conflict_copy(node, "created", None)?;
                return self.pending.conclude(op, None, &mut room);
            }
            // Making a node takes several calls, and it may be a later one that failed.
            Err(error) if made.is_some() && !error.is_denial() && !error.is(Errno::EXIST) => {
                self.pending.set_maybe_done(op, true);
                return if self.resume(op)? { Ok(()) } else { Err(error) };
            }
            Err(error) => return Err(error),
        };
        self.pending.conclude(op, Some(&landed.stats), &mut room)?;
        if landed.is_superseded {
            self.pending.look_again(op);
        }
        let file = landed.file.take();
        drop((landed, room));
        // Its data may have gone out before it.
        if !node.read().meta.writers().is_empty() {
            self.pending.release_writers(&mut node.write());
        }
        if let Some(file) = file {
            self.fill_new_file(op, node, file);
        }
        Ok(())
    }

    /// The descriptor that made a file is worth several round trips. What this pass leaves, the
    /// node's task sends.
    fn fill_new_file(&self, op: &Op, node: &Node, file: OriginFile) {
        let state = node.read();
        let is_wanted = !state.meta.is_orphan() && !self.settings.is_ordered();
        let is_last_chance = state.is_open()
            && matches!(op.action, Action::Make { mode, .. } if mode & 0o600 != 0o600);
        drop(state);
        let file = if is_last_chance {
            self.resolver.descriptors().keep(node, Descriptor::new(node, file));
            None
        } else {
            Some(file)
        };
        if is_wanted && self.sender.pass(node, file, 0).is_ok() {
            self.pending.discharge(node);
        }
        self.resolver.close_if_unused(node);
    }

    /// Finds out what became of the operations that a crash interrupted. One may lie in a directory
    /// that another moves, so this takes rounds. What the origin cannot tell now is asked again
    /// soon.
    pub fn resume_all(&self, mut ops: Vec<Op>) {
        let mut before = usize::MAX;
        while ops.len() < before {
            before = ops.len();
            ops.retain(|op| self.resume(op).is_err());
        }
        self.pending.queue().expedite_ops(ops.iter().map(|op| op.id).collect());
    }

    /// Finds out what became of an operation that a crash or an outage interrupted. True if that
    /// was its end.
    fn resume(&self, op: &Op) -> Result<bool> {
        let mut room = self.pending.reserve_for(op)?;
        let found = self.executor.find_done(op).inspect_err(|error| {
            // Its user can then no more do it than look, and an ordered log stops for as long as
            // that lasts. Others must be able to read the file meanwhile.
            if error.is_denial() && matches!(op.action, Action::Rename { .. }) {
                self.pending.set_maybe_done(op, false);
            }
        });
        match found? {
            Some(landed) => {
                self.pending.conclude(op, Some(&landed.stats), &mut room).map(|()| true)
            }
            None if !op.is_deferred => self.pending.conclude(op, None, &mut room).map(|()| true),
            None => {
                self.pending.set_maybe_done(op, false);
                Ok(false)
            }
        }
    }
}
