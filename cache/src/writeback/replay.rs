//! Doing one operation on the origin, for a caller that waits or from the backlog.
//!
//! A deferred operation may be repeated after a crash, so finding it already done is success.
//! That is sound because the journal durably has the end of every operation it depends on.

use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use rustix::io::Errno;

use super::pass::is_ours;
use super::{conflict, effects, send};
use crate::descriptors::{self, Descriptor};
use crate::journal::Record;
use crate::names::Node;
use crate::origin::{LockGuard, OriginFile, Target};
use crate::parts::{Parts, as_either};
use crate::through;
use crate::types::{
    Action, Caller, Error, Kind, Link, NodeId, Op, RenameMode, Result, Stamp, Stat, WritebackState,
};

const CLOSING_PAUSES_MS: [u64; 3] = [5, 25, 125];
/// How origins answer even a lookup of a name that they could not hold.
const BAD_NAME: [Errno; 3] = [Errno::NAMETOOLONG, Errno::ILSEQ, Errno::INVAL];

/// An operation that the origin has done. Paths stay as they are until this is dropped.
pub struct Landed<'a> {
    pub stats: Vec<(Node, Stat)>,
    file: Option<OriginFile>,
    _paths: Option<LockGuard<'a>>,
}

struct Doing<'a> {
    parts: &'a Parts,
    op: &'a Op,
}

impl Doing<'_> {
    fn directory(&self, link: &Link) -> Result<PathBuf> {
        self.parts.names.origin_path(&self.parts.names.get(link.dir)?)
    }

    fn path(&self, link: &Link) -> Result<PathBuf> {
        Ok(self.directory(link)?.join(&*link.name))
    }

    fn stat(&self, target: Target) -> Result<Stat> {
        as_either(None, || Some(&self.op.who), |who| self.parts.origin.stat(target, who))
    }

    fn stat_name(&self, link: &Link) -> Result<Option<Stat>> {
        match self.stat(Target::Path(&self.path(link)?)) {
            Err(error) if error.is_absence() => Ok(None),
            stat => stat.map(Some),
        }
    }

    /// What has the name, if an earlier attempt to make a node could have left it.
    fn stat_made(&self, at: &Link, kind: Kind) -> Result<Option<Stat>> {
        let is_new = |stat: &Stat| kind != Kind::File || stat.attr.size == 0;
        match self.stat_name(at) {
            Err(error) if BAD_NAME.iter().any(|errno| error.is(*errno)) => Ok(None),
            stat => Ok(stat?.filter(|stat| stat.attr.kind == kind && is_new(stat))),
        }
    }

    /// Whether `stat` describes the node, which a pass that was cut short may have changed.
    fn is_node(&self, node: &Node, stat: &Stat) -> bool {
        let meta = &node.read().meta;
        meta.stamp.is_some_and(|stamp| match self.parts.origin.traits().stable_identity {
            true => stamp.same_file(stat, true),
            false if meta.is_being_written() => is_ours(self.parts, meta, stat),
            false => stamp.same_data(stat),
        })
    }

    /// The node's attributes under a name other than `gone`.
    fn stat_elsewhere(&self, node: &Node, gone: &Link) -> Option<(Node, Stat)> {
        let link = node.read().meta.origin_names().iter().find(|link| *link != gone).cloned()?;
        Some((node.clone(), self.stat_name(&link).ok()??))
    }

    /// Takes on the stamp that a power cut left on a file, while its ctime can still tell that
    /// from someone else's change.
    fn restamp_if_undone(&self, node: &Node) -> Result<()> {
        let state = node.read();
        let link = state.meta.origin_names().first().cloned();
        let Some(link) = link.filter(|_| state.meta.writeback() == WritebackState::MaybeUndone)
        else {
            return Ok(());
        };
        drop(state);
        let Some(stat) = self.stat_name(&link)? else { return Ok(()) };
        let mut state = node.write();
        if state.meta.stamp.is_some_and(|stamp| stamp.same_data(&stat))
            || !is_ours(self.parts, &state.meta, &stat)
        {
            return Ok(());
        }
        state.meta.stamp = Some(Stamp::of(&stat));
        if !self.parts.names.has_unwritten(&state.meta) {
            let known = state.meta.attr;
            state.meta.attr.size = stat.attr.size;
            self.parts.names.drop_content(&mut state, known);
        }
        state.meta.pending.get_or_insert_default().unsent.times = true;
        self.parts.names.save(&mut state);
        self.parts.backlog.add(node.id, false);
        drop(state);
        self.parts.journal.sync()
    }

    /// Readies a file for losing a name: its handles get a descriptor, or none stays open.
    fn prepare_removal(&self, node: &Node, link: &Link) -> Result<()> {
        let mut state = node.write();
        if state.meta.attr.kind != Kind::File
            || state.meta.origin_names().as_slice() != std::slice::from_ref(link)
        {
            return Ok(());
        }
        state.leaving = !self.op.is_deferred;
        let (is_open, writes) =
            (state.handles > 0, state.writers > 0 || self.parts.names.has_unwritten(&state.meta));
        drop(state);
        if is_open {
            let path = self.path(link)?;
            let open = |write| {
                descriptors::open(self.parts, node, &path, write, None, || Some(&self.op.who))
            };
            // A file that cannot be opened can still be removed; its misses then fail.
            if let Ok(file) =
                open(writes).or_else(|error| if writes { open(false) } else { Err(error) })
            {
                self.parts.descriptors.keep_orphan(node, Descriptor::new(node, file));
            }
        }
        descriptors::close_if_unused(self.parts, node);
        Ok(())
    }

    /// Network filesystems hide a file that is removed while open, and a close trails the call
    /// that asked for it. So a directory that we have just emptied gets a moment.
    fn remove(&self, node: &Node, at: &Link, directory: bool) -> Result<()> {
        let (parts, path) = (self.parts, self.path(at)?);
        let may_hide = directory && !parts.origin.traits().local && node.read().unsynced;
        let is_emptied = || parts.names.children(node, 0, 1).is_ok_and(|left| left.is_empty());
        let mut pauses = CLOSING_PAUSES_MS.iter().filter(|_| may_hide && is_emptied());
        loop {
            match parts.origin.remove(&path, directory, Some(&self.op.who)).map_err(Error::from) {
                Err(error) if error.is(Errno::NOTEMPTY) => {
                    thread::sleep(Duration::from_millis(*pauses.next().ok_or(error)?));
                }
                removed => return removed,
            }
        }
    }

    fn run(&self, node: &Node, other: Option<&Node>, landed: &mut Landed) -> Result<()> {
        let (origin, who) = (&self.parts.origin, Some(&self.op.who));
        let repeats = |error: &Error, errno| self.op.is_deferred && error.is(errno);
        let orphan = descriptors::orphan(self.parts, node);
        let own_path = || self.parts.names.origin_path(node);
        let mut keep = |node: &Node, stat: Option<Stat>| {
            landed.stats.extend(stat.map(|stat| (node.clone(), stat)))
        };
        match &self.op.action {
            Action::Make { at, what, mode } => {
                match what.make(self.parts, &self.path(at)?, *mode, 0, who) {
                    Ok((stat, file)) => {
                        keep(node, Some(stat));
                        landed.file = file;
                    }
                    Err(error) if repeats(&error, Errno::EXIST) => {
                        keep(node, Some(self.stat_made(at, what.kind())?.ok_or(error)?));
                    }
                    Err(error) => return Err(error),
                }
            }
            Action::Link(at) => {
                let path = if orphan.is_none() { own_path()? } else { PathBuf::new() };
                let source = orphan
                    .as_ref()
                    .map_or(Target::Path(&path), |orphan| Target::File(&orphan.file));
                let linked = origin.link(source, &self.path(at)?, who).map_err(Error::from);
                let stat = self.stat_name(at).ok().flatten();
                let is_ours = stat.is_some_and(|stat| self.is_node(node, &stat));
                linked.or_else(|error| {
                    if repeats(&error, Errno::EXIST) && is_ours { Ok(()) } else { Err(error) }
                })?;
                keep(node, stat);
            }
            Action::Remove { at, directory } => {
                self.prepare_removal(node, at)?;
                self.remove(node, at, *directory).or_else(|error| {
                    if repeats(&error, Errno::NOENT) { Ok(()) } else { Err(error) }
                })?;
                landed.stats.extend(self.stat_elsewhere(node, at));
            }
            Action::Rename { from, to, mode, .. } => {
                let swaps = *mode == RenameMode::Exchange;
                if let Some(other) = other.filter(|_| !swaps) {
                    self.prepare_removal(other, to)?;
                }
                let rename =
                    |mode| Ok(origin.rename(&self.path(from)?, &self.path(to)?, mode, who)?);
                // Nobody else changes names, so the cache's own check can stand in for the flag.
                let lacks_flag =
                    |error: &Error| *mode == RenameMode::NoReplace && repeats(error, Errno::INVAL);
                rename(*mode).or_else(|error| {
                    if lacks_flag(&error) { rename(RenameMode::Replace) } else { Err(error) }
                })?;
                keep(node, self.stat_name(to).ok().flatten());
                match other {
                    Some(other) if swaps => keep(other, self.stat_name(from).ok().flatten()),
                    Some(other) => landed.stats.extend(self.stat_elsewhere(other, to)),
                    None => {}
                }
            }
            Action::Set(change) => {
                let path = own_path()?;
                origin.change(Target::Path(&path), change, who)?;
                keep(node, self.stat(Target::Path(&path)).ok());
            }
            Action::Xattr { name, value } => {
                let path = own_path()?;
                let set = origin
                    .set_xattr(Target::Path(&path), name, value.as_deref(), 0, who)
                    .map_err(Error::from);
                set.or_else(
                    |error| if repeats(&error, Errno::NODATA) { Ok(()) } else { Err(error) },
                )?;
                keep(node, self.stat(Target::Path(&path)).ok());
            }
            Action::Write { .. } | Action::Resize { .. } | Action::Punch(_) | Action::Barrier => {}
        }
        Ok(())
    }

    fn sync(&self, node: &Node) -> Result<()> {
        let mut links: Vec<Link> = self.op.links().into_iter().cloned().collect();
        links.dedup_by_key(|link| link.dir);
        if links.is_empty() {
            links.extend(node.read().meta.origin_names().first().cloned());
        }
        links.iter().try_for_each(|link| {
            Ok(self.parts.origin.sync_directory(&self.directory(link)?, Some(&self.op.who))?)
        })
    }

    /// Whether the origin has done an operation whose outcome we missed.
    fn has_happened(&self, node: &Node) -> Result<bool> {
        let stable = self.parts.origin.traits().stable_identity;
        let is_node = |stat: Stat| self.is_node(node, &stat);
        Ok(match &self.op.action {
            Action::Rename { from, mode: RenameMode::Exchange | RenameMode::Whiteout, .. } => {
                !self.stat_name(from)?.is_some_and(is_node)
            }
            Action::Rename { from, to, .. } => {
                let (from, to) = (self.stat_name(from)?, self.stat_name(to)?);
                (from.is_none() && to.is_some())
                    || (stable && !from.is_some_and(is_node) && to.is_some_and(is_node))
            }
            Action::Make { at, what, .. } => self.stat_made(at, what.kind())?.is_some(),
            Action::Remove { at, .. } => self.stat_name(at)?.is_none(),
            Action::Link(at) => self.stat_name(at)?.is_some_and(is_node),
            _ => false,
        })
    }
}

fn hold_paths<'a>(parts: &'a Parts, caller: &Caller, op: &Op) -> Result<LockGuard<'a>> {
    let moving =
        if matches!(op.action, Action::Rename { .. }) { op.subjects() } else { Default::default() };
    parts.hold_paths(caller, &op.involved(), &moving)
}

/// Does an operation whose gates the caller holds, and has the origin sync it if `syncs`.
pub fn execute<'a>(parts: &'a Parts, caller: &Caller, op: &Op, syncs: bool) -> Result<Landed<'a>> {
    let subjects =
        op.subjects().into_iter().map(|id| parts.names.get(id)).collect::<Result<Vec<_>>>()?;
    let paths = hold_paths(parts, caller, op)?;
    let (doing, mut landed) =
        (Doing { parts, op }, Landed { stats: Vec::new(), file: None, _paths: Some(paths) });
    subjects.iter().try_for_each(|node| doing.restamp_if_undone(node))?;
    if let Err(error) = doing.run(&subjects[0], subjects.get(1), &mut landed) {
        let is_named = |node: &&Node| {
            !node.read().meta.origin_names().is_empty() && !matches!(error, Error::Offline)
        };
        subjects.iter().filter(is_named).for_each(|node| parts.descriptors.close(node));
        return Err(error);
    }
    // It has happened, but is not safe: that is for a later attempt to find out and finish.
    if syncs && doing.sync(&subjects[0]).is_err() {
        return Err(Error::Offline);
    }
    Ok(landed)
}

/// Takes an operation out of the backlog: done on the origin if it has `landed`, else void.
pub fn conclude(parts: &Parts, op: &Op, landed: Option<&Landed>) -> Result<()> {
    let involved = effects::involved(parts, op);
    let mut change = parts.names.change();
    effects::release(&mut change, op, &involved);
    // A look that began before this may have missed it.
    involved.iter().for_each(|node| change.state(node).changed = parts.names.tick());
    match landed {
        Some(landed) => {
            effects::land(parts, &mut change, op);
            if !op.is_deferred {
                effects::show(parts, &mut change, op, false);
            }
            landed
                .stats
                .iter()
                .for_each(|(node, stat)| through::absorb_unlogged(parts, change.state(node), stat));
        }
        None => effects::expire(&mut change, &involved),
    }
    if landed.is_none() || !op.is_deferred {
        for (dir, link) in op
            .links()
            .into_iter()
            .filter_map(|link| Some((involved.iter().find(|dir| dir.id == link.dir)?, link)))
        {
            parts
                .names
                .tell_kernel(change.state(dir), |kernel| kernel.forget_name(dir.id, &link.name));
        }
    }
    let logged = change.commit(vec![Record::Done(op.id)]);
    // Whoever waits for the operation must find no idle task left.
    involved.iter().for_each(|node| send::discharge(parts, node));
    parts.backlog.finish_op(op.id);
    logged
}

/// Settles the operations that a crash left in doubt. One may lie in a directory that another
/// moves, so this takes rounds. What the origin cannot tell now, the backlog asks again at once.
pub fn resume_all(parts: &Parts, mut ops: Vec<Op>) {
    let mut before = usize::MAX;
    while ops.len() < before {
        before = ops.len();
        ops.retain(|op| resume(parts, op).is_err());
    }
    parts.backlog.hasten_ops(ops.iter().map(|op| op.id).collect());
}

/// Settles an operation that a crash or an outage left in doubt. True if that was its end.
fn resume(parts: &Parts, op: &Op) -> Result<bool> {
    let (doing, node) = (Doing { parts, op }, parts.names.get(op.node)?);
    let paths = hold_paths(parts, &Caller::daemon(), op)?;
    if doing.has_happened(&node)? {
        doing.sync(&node)?;
        let stat = match &op.action {
            // A new node has no stamp yet, and without one would pass for never made.
            Action::Make { at, .. } => Some(doing.stat_name(at)?.ok_or(Errno::NOENT)?),
            _ => op.links().last().and_then(|link| doing.stat_name(link).ok().flatten()),
        };
        let landed = Landed {
            stats: stat.map(|stat| (node, stat)).into_iter().collect(),
            file: None,
            _paths: Some(paths),
        };
        return conclude(parts, op, Some(&landed)).map(|()| true);
    }
    if !op.is_deferred {
        return conclude(parts, op, None).map(|()| true);
    }
    set_maybe_done(parts, op, false);
    Ok(false)
}

fn set_maybe_done(parts: &Parts, op: &Op, maybe_done: bool) {
    effects::set_maybe_done(
        &mut parts.names.change(),
        op,
        &effects::involved(parts, op),
        maybe_done,
    );
}

/// One attempt at an operation from the backlog.
pub fn replay(parts: &Parts, op: &Op) -> Result<()> {
    let (caller, node) = (Caller::daemon(), parts.names.get(op.node)?);
    let _guard = parts.enter(&caller, &op.locks())?;
    let is_maybe_done = node.read().meta.is_maybe_done();
    if (is_maybe_done || !op.is_deferred) && resume(parts, op)? {
        return Ok(());
    }
    if op.replaces() && !parts.settings.is_ordered() {
        send::send_all(parts, &node)?;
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
    if is_void {
        return conclude(parts, op, None);
    }
    // Whoever cancelled what this waited for holds the structure lock until that is logged.
    drop(parts.names.change());
    parts.journal.sync()?;
    let mut landed = match execute(parts, &caller, op, true) {
        Ok(landed) => landed,
        Err(Error::Offline) => {
            set_maybe_done(parts, op, true);
            return Err(Error::Offline);
        }
        Err(error)
            if error.is(Errno::EXIST)
                && matches!(&op.action, Action::Make { what, .. } if what.kind() == Kind::File) =>
        {
            conflict::divert(parts, &node, "created")?;
            return conclude(parts, op, None);
        }
        // Making a node takes several calls, and it may be a later one that failed.
        Err(error) if matches!(op.action, Action::Make { .. }) && !error.is_denial() => {
            set_maybe_done(parts, op, true);
            return if resume(parts, op)? { Ok(()) } else { Err(error) };
        }
        Err(error) => return Err(error),
    };
    conclude(parts, op, Some(&landed))?;
    let file = landed.file.take();
    drop(landed);
    // The descriptor is worth several round trips. What this pass leaves, the node's task sends.
    let is_wanted = !node.read().meta.is_orphan() && !parts.settings.is_ordered();
    if file.is_some() && is_wanted && send::pass(parts, &node, file, 0).is_ok() {
        send::discharge(parts, &node);
    }
    Ok(())
}
