//! Changes to names that the origin makes before they return.

use std::ffi::OsStr;
use std::sync::Arc;

use derive_new::new;
use smallvec::SmallVec;

use super::execute::Executor;
use crate::names::{NameCache, Node};
use crate::options::{Mode, Settings};
use crate::origin::{Origin, OriginFile};
use crate::pending::{Needs, PendingChanges};
use crate::resolver::{Descriptor, Resolver};
use crate::types::{
    Action, Caller, Credentials, Error, Link, LockKey, LockMode, NewNode, NodeId, Op, Opening,
    RenameMode, Result, spelling, trust,
};

/// How often a change flushes the work that it affects, if the journal has no room for it.
const FLUSHES_FOR_ROOM: u32 = 3;

#[derive(new)]
pub struct DirectNames {
    settings: Arc<Settings>,
    names: Arc<NameCache>,
    origin: Arc<Origin>,
    resolver: Arc<Resolver>,
    pending: Arc<PendingChanges>,
    executor: Arc<Executor>,
}

impl DirectNames {
    /// A link, a removal or a rename.
    pub fn perform(&self, caller: &Caller, node: &Node, action: Action) -> Result<()> {
        self.origin.may_ask(caller)?;
        let op = self.pending.new_op(node.id, action, caller.credentials(), false);
        let nodes =
            |ids: SmallVec<[NodeId; 4]>| ids.into_iter().filter_map(|id| self.names.get(id).ok());
        self.resolver.wait_for_closes(nodes(op.subjects()));
        self.pending.flush(caller, &op.involved(), Needs::Names)?;
        if op.links().windows(2).any(|ends| ends[0].dir != ends[1].dir)
            && nodes(op.subjects()).any(|node| node.read().meta.is_directory())
        {
            // While a move above either end is pending, the origin may have one inside the other.
            let above: Vec<_> = nodes(op.involved())
                .flat_map(|node| self.names.ancestry(&node))
                .map(|dir| dir.id)
                .collect();
            self.pending.flush(caller, &above, Needs::Names)?;
        }
        let mut flushes = 0;
        let (_guard, direct) = loop {
            self.pending.flush_log(caller)?;
            let guard = self.origin.lock(caller, &op.locks())?;
            self.pending.sync_ends();
            match caller.attempt_change(|| self.pending.begin_direct(&op), |_| true) {
                Err(Error::Full) if flushes < FLUSHES_FOR_ROOM => flushes += 1,
                direct => break (guard, direct?),
            }
            drop(guard);
            op.subjects()
                .into_iter()
                .try_for_each(|subject| self.pending.flush_under(caller, subject))?;
        };
        // Data that is written after a rename must not find it undone by a power cut.
        let syncs = direct.affects_work() || self.may_precede_write_back(&op);
        let landed = self
            .pending
            .make_durable(&direct)
            .and_then(|()| self.executor.execute(caller, &op, syncs));
        self.pending.end_direct(direct, landed.as_ref().map(|landed| &landed.stats));
        landed.map(drop)
    }

    /// Whether it is a rename after which writes under one of its names may be deferred.
    fn may_precede_write_back(&self, op: &Op) -> bool {
        let Action::Rename { mode, directory, .. } = op.action else { return false };
        let is_writeback = |link: &Link| {
            let matched = |dir| self.names.matched_at(&dir, &link.name, false);
            self.names
                .get(link.dir)
                .is_ok_and(|dir| self.settings.mode(&matched(dir)) == Mode::Writeback)
        };
        self.settings.may_write_back()
            && (directory
                || mode == RenameMode::Exchange
                || op.links().into_iter().any(is_writeback))
    }

    /// Makes a node. A regular file comes back open.
    pub fn make(
        &self,
        caller: &Caller,
        dir: &Node,
        name: &OsStr,
        what: &NewNode,
        (mode, umask): (u16, u16),
        opening: Opening,
    ) -> Result<(Node, Option<OriginFile>)> {
        self.origin.may_ask(caller)?;
        self.pending.flush(caller, &[dir.id], Needs::Names)?;
        self.pending.flush_log(caller)?;
        let locks = [
            (LockKey::Name(dir.id, spelling::key(name)), LockMode::Exclusive),
            (LockKey::Sending(dir.id), LockMode::Shared),
        ];
        let _guard = self.origin.lock(caller, &locks)?;
        self.pending.sync_ends();
        let (checked, who, mut file) = (trust::now(), caller.credentials(), None);
        self.names.change().hold_name(dir, name);
        let made = self.resolver.at_path(caller, who, dir, |path| {
            caller.begin_change()?;
            let stat;
            (stat, file) =
                self.origin.make_node(&path.join(name), what, mode, umask, opening, who)?;
            Ok(stat)
        });
        let node = self.pending.show_made(
            dir,
            &Link { dir: dir.id, name: name.into() },
            what,
            made,
            checked,
        )?;
        Ok((node, file))
    }

    /// Makes a file with no name.
    pub fn tmpfile(&self, caller: &Caller, dir: &Node, mode: u16, umask: u16) -> Result<Node> {
        self.origin.may_ask(caller)?;
        self.pending.flush(caller, &[dir.id], Needs::Names)?;
        let who = caller.credentials();
        let file = self
            .resolver
            .at_path(caller, who, dir, |path| Ok(self.origin.tmpfile(path, mode, umask, who)?))?;
        let (stat, unique) = (
            file.stamp(false)?,
            Link { dir: dir.id, name: OsStr::new(&format!("/{}", trust::now())).into() },
        );
        let node = self.names.change().insert_seen(&unique, &stat, trust::now(), true);
        self.resolver.descriptors().keep(&node, Descriptor::new(&node, file));
        Ok(node)
    }

    /// Has the origin make a directory's names durable.
    pub fn sync(&self, caller: &Caller, dir: &Node) -> Result<()> {
        let changed = dir.read().changed;
        self.resolver.at_path(caller, Credentials::daemon(), dir, |path| {
            Ok(self.origin.sync_directory(path)?)
        })?;
        let mut state = dir.write();
        state.unsynced &= state.changed != changed;
        state.created = false;
        Ok(())
    }
}
