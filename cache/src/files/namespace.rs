//! Changes to names.

use std::ffi::OsStr;
use std::sync::Arc;

use derive_new::new;
use rustix::io::Errno;

use super::heat::HeatRecorder;
use super::submitter::{Submitter, Way};
use crate::fetch::Revalidator;
use crate::names::{NameCache, Node};
use crate::options::{Mode, Settings};
use crate::origin::{Origin, OriginFile};
use crate::pending::{Needs, PendingChanges, Request};
use crate::types::{Action, Caller, Features, Link, NewNode, NodeId, Opening, RenameMode, Result};
use crate::writeback::DirectNames;

#[derive(new)]
#[allow(clippy::too_many_arguments)]
pub struct Namespace {
    settings: Arc<Settings>,
    names: Arc<NameCache>,
    origin: Arc<Origin>,
    pending: Arc<PendingChanges>,
    revalidator: Arc<Revalidator>,
    direct: Arc<DirectNames>,
    submitter: Arc<Submitter>,
    heat: Arc<HeatRecorder>,
}

/// A link, a removal or a rename, as the mount's names stand.
struct Planned {
    node: Node,
    action: Action,
    /// The node that loses a name by it, if the origin must have that node's work first.
    loser: Option<NodeId>,
}

impl Namespace {
    /// Fails a call that cannot wait before it does any work, unless it may be deferred.
    fn begin(&self, caller: &Caller) -> Result<()> {
        self.submitter.check_writable(caller)?;
        if self.settings.may_defer_names() { Ok(()) } else { self.origin.may_ask(caller) }
    }

    /// A name that is about to change, as its entry spells it, and the node that has it.
    fn find(&self, caller: &Caller, dir: &Node, name: &OsStr) -> Result<(Link, Option<Node>)> {
        let Some((stored, node)) = self.revalidator.entry(caller, dir, name)?.into_entry(name)
        else {
            return Ok((link_to(dir, name), None));
        };
        // Its volume may be unmounted, and the work for that must find it here again.
        let has_work = node.read().meta.pending.is_some();
        if has_work && !self.names.volume_of(&node).may_be(self.names.volume_of(dir)) {
            return Err(Errno::BUSY.into());
        }
        if *stored != *name {
            // The kernel takes them for two names. It is told once this call has let go of the
            // directory.
            self.names.tell_kernel(&dir.read(), |kernel| {
                [name, &stored].into_iter().for_each(|name| kernel.forget_name(dir.id, name))
            });
        }
        Ok((Link { dir: dir.id, name: stored }, Some(node)))
    }

    /// The origin checks this itself for a change that is not deferred.
    fn check_free(&self, caller: &Caller, dir: &Node, name: &OsStr) -> Result<()> {
        if dir.read().meta.is_orphan() {
            return Err(Errno::NOENT.into());
        }
        let is_taken =
            self.settings.may_defer_names() && self.revalidator.name(caller, dir, name)?.is_some();
        if is_taken { Err(Errno::EXIST.into()) } else { Ok(()) }
    }

    /// Whether the file has one name that we know, and others. Losing that name cannot be deferred:
    /// the origin's work on the file must come first, and its other names would show a stale count.
    fn outlives_its_names(&self, caller: &Caller, node: &Node) -> Result<bool> {
        let state = node.read();
        let is_in_use = state.is_open() || self.names.has_work(&state.meta);
        let names = state.meta.names.clone();
        drop(state);
        // Its handles and its data must not be left with a name that someone else has removed.
        for link in names.iter().filter(|_| is_in_use && names.len() > 1) {
            match self.revalidator.name(caller, &self.names.get(link.dir)?, &link.name) {
                // Another name may lie where this caller cannot look.
                Err(error) if !error.is_denial() => return Err(error),
                _ => {}
            }
        }
        let meta = &node.read().meta;
        Ok(meta.is_linked() && meta.names.len() == 1)
    }

    /// Whether a node cannot lose a name ahead of the origin. Fails for a directory that is known
    /// not to be empty.
    fn is_doubtful_loser(&self, caller: &Caller, node: &Node) -> Result<bool> {
        let state = node.read();
        // Its handles will need descriptors, which the origin must give by the rights shown.
        let needs_rights = state.is_open() && state.meta.has_pending_rights();
        let is_directory = state.meta.is_directory();
        drop(state);
        if !is_directory {
            return Ok(self.outlives_its_names(caller, node)? || needs_rights);
        }
        if !self.settings.may_defer_names() {
            return Ok(false);
        }
        match self.revalidator.listing(caller, node) {
            // Removing a directory takes no right to read it.
            Err(error) if error.is_denial() => return Ok(true),
            listed => listed?,
        };
        if self.names.children(node, 0, 1)?.is_empty() {
            Ok(false)
        } else {
            Err(Errno::NOTEMPTY.into())
        }
    }

    /// An SMB client that is refused the replacing of an open file has by then removed that file.
    fn may_fail_halfway(&self, replaced: &Node) -> bool {
        let features = self.origin.features(self.names.volume_of(replaced));
        replaced.read().is_open() && !features.contains(Features::REPLACING_OPEN_FILES)
    }

    /// A regular file that the origin makes now comes back open.
    pub fn make(
        &self,
        caller: &Caller,
        dir: &Node,
        name: &OsStr,
        what: &NewNode,
        (mode, umask): (u16, u16),
        opening: Opening,
    ) -> Result<(Node, Option<OriginFile>)> {
        self.begin(caller)?;
        self.check_free(caller, dir, name)?;
        let mode = mode & 0o7777;
        let request = Request::Make { name, what, mode: mode & !umask };
        let made = match self.submitter.submit(caller, dir, request.clone())? {
            Way::Deferred(Some(node)) => (node, None),
            _ => {
                let (forecast, who) = (self.submitter.forecast(), caller.credentials());
                let made = forecast.learning(who, dir, &request, || {
                    self.direct.make(caller, dir, name, what, (mode, umask), opening)
                })?;
                forecast.note_made(who, dir, &made.0, mode & !umask);
                made
            }
        };
        self.heat.forget(made.0.id);
        Ok(made)
    }

    pub fn tmpfile(&self, caller: &Caller, dir: &Node, mode: u16, umask: u16) -> Result<Node> {
        self.direct.tmpfile(caller, dir, mode & 0o7777, umask)
    }

    /// Defers what `plan` gives, or has the origin do it. Flushing files for that may move their
    /// names, so it is then planned again.
    fn perform(&self, caller: &Caller, plan: impl Fn() -> Result<Option<Planned>>) -> Result<()> {
        self.begin(caller)?;
        let mut has_flushed = false;
        while let Some(Planned { node, action, loser }) = plan()? {
            let replaced = if let Action::Rename { other: Some(id), .. } = action {
                self.names.get(id).ok()
            } else {
                None
            };
            let replaces_open = replaced.is_some_and(|other| other.read().is_open());
            let request =
                Request::Name { action: &action, is_doubtful: loser.is_some(), replaces_open };
            self.flush_before_leaving_writeback(caller, &node, &action)?;
            match self.submitter.submit(caller, &node, request.clone())? {
                Way::Deferred(_) | Way::Logged => {}
                Way::Now(Needs::Everything) if !has_flushed => {
                    let nodes: Vec<_> = [node.id].into_iter().chain(loser).collect();
                    self.pending.flush(caller, &nodes, Needs::Everything)?;
                    has_flushed = true;
                    continue;
                }
                Way::Now(_) => {
                    let perform = || self.direct.perform(caller, &node, action.clone());
                    let who = caller.credentials();
                    self.submitter.forecast().learning(who, &node, &request, perform)?;
                }
            }
            self.follow_rules(&node, &action);
            break;
        }
        Ok(())
    }

    /// The nodes that an action gives a name, each with that name.
    fn arrivals<'a>(&self, node: &Node, action: &'a Action) -> Vec<(Node, &'a Link)> {
        match action {
            Action::Rename { from, to, mode: RenameMode::Exchange, other: Some(other), .. } => {
                let back = self.names.get(*other).ok().map(|other| (other, from));
                [(node.clone(), to)].into_iter().chain(back).collect()
            }
            Action::Link(to) | Action::Rename { to, .. } => vec![(node.clone(), to)],
            _ => Vec::new(),
        }
    }

    /// What has a path that is written through is on the origin, and so is what gets such a path.
    fn flush_before_leaving_writeback(
        &self,
        caller: &Caller,
        node: &Node,
        action: &Action,
    ) -> Result<()> {
        if !(self.names.has_rules() && self.settings.may_write_back()) {
            return Ok(());
        }
        for (node, link) in self.arrivals(node, action) {
            let is_directory = node.read().meta.is_directory();
            let there = self.names.matched_at(&self.names.get(link.dir)?, &link.name, is_directory);
            match (self.settings.mode(&there), is_directory) {
                (Mode::Writeback, _) => {}
                (_, true) => self.pending.flush_under(caller, node.id)?,
                (_, false) => self.pending.flush(caller, &[node.id], Needs::Everything)?,
            }
        }
        Ok(())
    }

    fn follow_rules(&self, node: &Node, action: &Action) {
        if self.names.has_rules() {
            self.names.follow_rules(node);
            self.arrivals(node, action)
                .iter()
                .for_each(|(node, _)| _ = self.names.follow_rules(node));
        }
    }

    pub fn link(&self, caller: &Caller, node: &Node, dir: &Node, name: &OsStr) -> Result<()> {
        self.perform(caller, || {
            self.check_free(caller, dir, name)?;
            check_kind(node, false).map_err(|_| Errno::PERM)?;
            Ok(Some(Planned {
                node: node.clone(),
                action: Action::Link(link_to(dir, name)),
                loser: None,
            }))
        })
    }

    pub fn remove(&self, caller: &Caller, dir: &Node, name: &OsStr, directory: bool) -> Result<()> {
        self.perform(caller, || {
            let (at, node) = self.find(caller, dir, name)?;
            let node = node.ok_or(Errno::NOENT)?;
            check_kind(&node, directory)?;
            let loser = self.is_doubtful_loser(caller, &node)?.then_some(node.id);
            Ok(Some(Planned { node, action: Action::Remove { at, directory }, loser }))
        })
    }

    pub fn rename(
        &self,
        caller: &Caller,
        from: (&Node, &OsStr),
        to: (&Node, &OsStr),
        mode: RenameMode,
    ) -> Result<()> {
        self.perform(caller, || {
            let (from_link, node) = self.find(caller, from.0, from.1)?;
            let (node, (to_link, other)) =
                (node.ok_or(Errno::NOENT)?, self.find(caller, to.0, to.1)?);
            let directory = node.read().meta.is_directory();
            let is_doubtful = match (&other, mode) {
                (None, RenameMode::Exchange) => return Err(Errno::NOENT.into()),
                (Some(_), RenameMode::NoReplace) => return Err(Errno::EXIST.into()),
                (Some(other), _) if other.id == node.id => return Ok(None),
                (Some(other), RenameMode::Replace | RenameMode::Whiteout) => {
                    check_kind(other, directory)?;
                    match self.is_doubtful_loser(caller, other) {
                        // Filesystems differ in how they refuse that.
                        Err(error) if error.is(Errno::NOTEMPTY) => {
                            self.pending.flush_under(caller, other.id)?;
                            true
                        }
                        is_doubtful => is_doubtful? || self.may_fail_halfway(other),
                    }
                }
                (Some(other), RenameMode::Exchange) => self.outlives_its_names(caller, other)?,
                (None, _) => false,
            };
            if directory && self.names.ancestry(to.0).any(|dir| dir.id == node.id) {
                return Err(Errno::INVAL.into());
            }
            let other = other.map(|other| other.id);
            let action = Action::Rename { from: from_link, to: to_link, mode, other, directory };
            Ok(Some(Planned { node, action, loser: other.filter(|_| is_doubtful) }))
        })
    }

    /// Makes a directory's names safe: in the journal where they were deferred, else on the origin.
    pub fn sync(&self, caller: &Caller, dir: &Node) -> Result<()> {
        caller.may_wait()?;
        let defers = self.settings.is_exclusive() && self.names.is_writeback(dir);
        if !defers {
            self.pending.flush(caller, &[dir.id], Needs::Names)?;
            self.pending.flush_path(caller, dir)?;
        }
        let state = dir.read();
        let asks_origin = !state.meta.is_orphan() && (!defers || state.unsynced || state.created);
        drop(state);
        if asks_origin {
            self.direct.sync(caller, dir)?;
        }
        match self.pending.commit() {
            Err(_) if dir.read().meta.ops() == 0 && !defers => Ok(()),
            committed => committed,
        }
    }
}

fn link_to(dir: &Node, name: &OsStr) -> Link {
    Link { dir: dir.id, name: name.into() }
}

fn check_kind(node: &Node, directory: bool) -> Result<()> {
    match (node.read().meta.is_directory(), directory) {
        (true, false) => Err(Errno::ISDIR.into()),
        (false, true) => Err(Errno::NOTDIR.into()),
        _ => Ok(()),
    }
}
