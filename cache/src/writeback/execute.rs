//! Doing one operation on the origin, for a caller that waits or from the queue.

use std::sync::Arc;
use std::time::Duration;

use derive_new::new;
use rustix::io::Errno;

use super::inspection::{Inspection, Left};
use crate::names::{NameCache, Node};
use crate::origin::{LockGuard, Origin, OriginError, OriginFile, Target};
use crate::pending::{NodeStats, PendingChanges};
use crate::resolver::{Losing, Resolver};
use crate::types::{
    Action, Caller, Credentials, Error, Kind, Link, NodeId, Op, Opening, OriginPath, RenameMode,
    Result, Stat, WritebackState,
};

const CLOSING_PAUSES_MS: [u64; 3] = [5, 25, 125];

/// An operation that the origin has done. Paths stay as they are until this is dropped.
pub struct Landed<'a> {
    pub stats: NodeStats,
    /// The regular file that it made.
    pub file: Option<OriginFile>,
    /// Its name has gone to a file that the mount has yet to show.
    pub is_superseded: bool,
    _paths: LockGuard<'a>,
}

#[derive(new)]
pub struct Executor {
    names: Arc<NameCache>,
    origin: Arc<Origin>,
    resolver: Arc<Resolver>,
    pending: Arc<PendingChanges>,
}

impl Executor {
    fn inspect<'a>(&'a self, op: &'a Op) -> Inspection<'a> {
        Inspection::new(&self.names, &self.origin, op)
    }

    fn hold_paths(&self, caller: &Caller, op: &Op) -> Result<LockGuard<'_>> {
        let moving = if matches!(op.action, Action::Rename { .. }) {
            op.subjects()
        } else {
            Default::default()
        };
        self.resolver.hold_paths(caller, &op.involved(), &moving)
    }

    /// Does an operation whose locks the caller holds, and has the origin sync it if `syncs`.
    pub fn execute(&self, caller: &Caller, op: &Op, syncs: bool) -> Result<Landed<'_>> {
        let subjects =
            op.subjects().into_iter().map(|id| self.names.get(id)).collect::<Result<Vec<_>>>()?;
        let mut landed = Landed {
            stats: Vec::new(),
            file: None,
            is_superseded: false,
            _paths: self.hold_paths(caller, op)?,
        };
        let (node, other, inspection) = (&subjects[0], subjects.get(1), self.inspect(op));
        for node in subjects
            .iter()
            .filter(|node| node.read().meta.writeback() == WritebackState::MaybeUndone)
        {
            if let Some(stat) = inspection.stat_node(node)? {
                self.pending.restamp_undone(node, &stat)?;
            }
        }
        match if op.is_deferred { inspection.what_is_left(node, other)? } else { Left::All } {
            Left::All => self.run(op, node, other, &mut landed)?,
            Left::Nothing => {}
            Left::AnotherFile => landed.is_superseded = true,
        }
        if landed.stats.is_empty() {
            landed.stats = inspection.stats_after(node, other);
        }
        // It has happened, but is not safe: that is for a later attempt to find out and finish.
        if syncs && self.sync(op, node).is_err() {
            return Err(Error::Offline);
        }
        Ok(landed)
    }

    /// Asks the origin whether it has done an operation whose outcome we missed.
    pub fn find_done(&self, op: &Op) -> Result<Option<Landed<'_>>> {
        let (node, inspection, _paths) =
            (self.names.get(op.node)?, self.inspect(op), self.hold_paths(&Caller::daemon(), op)?);
        let other = op.subjects().get(1).map(|id| self.names.get(*id)).transpose()?;
        if !inspection.has_happened(&node, other.as_ref())? {
            return Ok(None);
        }
        self.sync(op, &node)?;
        let stats = match &op.action {
            // A new node has no stamp yet, and without one would pass for never made.
            Action::Make { at, .. } => vec![(node, inspection.stat(at)?.ok_or(Errno::NOENT)?)],
            _ => inspection.stats_after(&node, other.as_ref()),
        };
        Ok(Some(Landed { stats, file: None, is_superseded: false, _paths }))
    }

    fn run(&self, op: &Op, node: &Node, other: Option<&Node>, landed: &mut Landed) -> Result<()> {
        let (origin, who, inspection) = (&self.origin, &op.who, self.inspect(op));
        // A network filesystem may repeat a request, and then report that it is done already.
        let repeats = |error: &Error, errno| op.is_deferred && error.is(errno);
        let unless_repeated = |result: std::result::Result<(), OriginError>, errno| {
            result
                .map_err(Error::from)
                .or_else(|error| if repeats(&error, errno) { Ok(()) } else { Err(error) })
        };
        let own_path = || self.names.origin_path(node, who);
        match &op.action {
            Action::Make { at, what, mode } => {
                let (stat, file) = match origin
                    .make_node(&inspection.path(at)?, what, *mode, 0, Opening::Write, who)
                    .map_err(Error::from)
                {
                    Err(error) if repeats(&error, Errno::EXIST) => {
                        // No attempt of ours was interrupted, so it must look just like our work.
                        let is_own = |stat: &Stat| {
                            stat.attr.uid == who.uid
                                && (stat.attr.kind == Kind::Symlink
                                    || stat.attr.mode & !mode & 0o077 == 0)
                        };
                        (inspection.stat_made(at, what)?.filter(is_own).ok_or(error)?, None)
                    }
                    made => made?,
                };
                (landed.stats, landed.file) = (vec![(node.clone(), stat)], file);
                Ok(())
            }
            Action::Link(at) => {
                let linked = match self.resolver.unlinked(node) {
                    Some(source) => {
                        origin.link(Target::File(&source.file), &inspection.path(at)?, who)
                    }
                    None => origin.link(Target::Path(&own_path()?), &inspection.path(at)?, who),
                };
                match linked.map_err(Error::from) {
                    Err(error)
                        if repeats(&error, Errno::EXIST)
                            && inspection.has_happened(node, None)? =>
                    {
                        Ok(())
                    }
                    linked => linked,
                }
            }
            Action::Remove { at, directory } => {
                self.prepare_removal(op, node, at);
                unless_repeated(
                    self.remove(node, &inspection.path(at)?, *directory, who),
                    Errno::NOENT,
                )
            }
            Action::Rename { from, to, mode, .. } => {
                other
                    .filter(|_| *mode != RenameMode::Exchange)
                    .inspect(|other| self.prepare_removal(op, other, to));
                let rename = |mode| {
                    Ok(origin.rename(&inspection.path(from)?, &inspection.path(to)?, mode, who)?)
                };
                match rename(*mode) {
                    // The look that preceded this can stand in for a flag that the origin lacks.
                    Err(error)
                        if *mode == RenameMode::NoReplace && repeats(&error, Errno::INVAL) =>
                    {
                        rename(RenameMode::Replace)
                    }
                    Err(error)
                        if repeats(&error, Errno::NOENT)
                            && inspection.has_happened(node, other)? =>
                    {
                        Ok(())
                    }
                    renamed => renamed,
                }
            }
            Action::Set(change) => {
                self.resolver.keep_open(node, Losing::Rights(change));
                Ok(origin.change(Target::Path(&own_path()?), change, who)?)
            }
            Action::Xattr { name, value } => {
                if op.changes_rights() {
                    self.resolver.keep_open(node, Losing::Acl);
                }
                unless_repeated(
                    origin.set_xattr(Target::Path(&own_path()?), name, value.as_deref(), 0, who),
                    Errno::NODATA,
                )
            }
            Action::Write { .. } | Action::Resize { .. } | Action::Punch(_) | Action::Barrier => {
                Ok(())
            }
        }
    }

    /// Readies a file for losing a name: its handles get descriptors, or none stays open.
    fn prepare_removal(&self, op: &Op, node: &Node, link: &Link) {
        let mut state = node.write();
        if state.meta.attr.kind == Kind::File
            && state.meta.origin_names().as_slice() == std::slice::from_ref(link)
        {
            state.leaving = !op.is_deferred;
            drop(state);
            self.resolver.keep_open(node, Losing::Name);
        }
    }

    /// Network filesystems hide a file that is removed while open, and a close trails the call
    /// that asked for it. So a directory that we have just emptied gets a moment.
    fn remove(
        &self,
        node: &Node,
        path: &OriginPath,
        directory: bool,
        who: &Credentials,
    ) -> std::result::Result<(), OriginError> {
        let may_hide = directory
            && !self.origin.traits(self.names.volume_of(node)).local
            && node.read().unsynced;
        let is_emptied = || self.names.children(node, 0, 1).is_ok_and(|left| left.is_empty());
        let mut pauses = CLOSING_PAUSES_MS.iter().filter(|_| may_hide && is_emptied());
        loop {
            match self.origin.remove(path, directory, who) {
                Err(error @ OriginError::Refused(Errno::NOTEMPTY)) => {
                    std::thread::sleep(Duration::from_millis(*pauses.next().ok_or(error)?))
                }
                removed => return removed,
            }
        }
    }

    fn sync(&self, op: &Op, node: &Node) -> Result<()> {
        let mut dirs: Vec<NodeId> = op.links().iter().map(|link| link.dir).collect();
        dirs.dedup();
        if dirs.is_empty() {
            dirs.extend(node.read().meta.origin_names().first().map(|link| link.dir));
        }
        dirs.into_iter().try_for_each(|dir| {
            Ok(self.origin.sync_directory(
                &self.names.origin_path(&self.names.get(dir)?, Credentials::daemon())?,
            )?)
        })
    }
}
