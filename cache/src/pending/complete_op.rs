//! The transitions of an operation that the origin is asked to do.

use std::sync::Arc;

use rustix::io::Errno;

use super::changes::PendingChanges;
use super::effects;
use super::tasks::Task;
use crate::journal::{Allowance, Lag, Purpose, Record, Reservation, entry_bytes};
use crate::names::Node;
use crate::types::{Action, Error, Kind, Link, Micros, NewNode, Op, Result, Stamp, Stat};

/// What the origin reported of the nodes of an operation that it has done.
pub type NodeStats = Vec<(Node, Stat)>;

/// A link, a removal or a rename that the origin is making while its caller waits.
///
/// One that affects pending work is logged first, and counts as done only once the origin has
/// synced it. Under `respawn` all are logged, so that the next daemon knows where each node is. If a crash or an outage hides its outcome, write-back finds out what happened.
pub struct DirectOp<'a> {
    op: Arc<Op>,
    involved: Vec<Node>,
    /// Set if it is logged.
    room: Option<Reservation<'a>>,
    affects_work: bool,
    /// Keeps new work out while a directory moves that the journal had no room for.
    overdue: Option<Allowance>,
}

impl DirectOp<'_> {
    /// Whether pending work relies on the origin having it durably.
    pub fn affects_work(&self) -> bool {
        self.affects_work
    }

    fn subjects(&self) -> impl Iterator<Item = &Node> {
        self.involved.iter().filter(|node| self.op.subjects().contains(&node.id))
    }
}

impl PendingChanges {
    /// Reserves the room for ending a pending operation.
    pub fn reserve_for(&self, op: &Op) -> Result<Reservation<'_>> {
        let nodes: u64 =
            effects::involved(&self.names, op).iter().map(|node| node.read().record_bytes()).sum();
        self.reserve_completion(nodes + 2 * entry_bytes(op))
    }

    /// Returns once the journal durably has the end of all that an operation waited for.
    pub fn sync_predecessors(&self) -> Result<()> {
        // Whoever cancelled one holds the structure lock until that is logged.
        drop(self.names.change());
        self.journal.sync()
    }

    /// Says whether the origin may have done an operation without our knowing.
    pub fn set_maybe_done(&self, op: &Op, maybe_done: bool) {
        effects::set_maybe_done(
            &mut self.names.change(),
            op,
            &effects::involved(&self.names, op),
            maybe_done,
        );
    }

    /// Takes an operation out of the queue: done on the origin if it has `landed`, else void.
    pub fn conclude(
        &self,
        op: &Op,
        landed: Option<&NodeStats>,
        room: &mut Reservation,
    ) -> Result<()> {
        let involved = effects::involved(&self.names, op);
        let mut change = self.names.change();
        effects::release(&mut change, op, &involved);
        // A look that began before this may have missed it.
        involved.iter().for_each(|node| change.state(node).changed = self.names.tick());
        match landed {
            Some(stats) => {
                effects::land(&self.names, &mut change, op);
                if !op.is_deferred {
                    effects::show(&self.names, &mut change, op, false);
                }
                stats.iter().for_each(|(node, stat)| self.names.refresh(change.state(node), stat));
            }
            None => effects::expire(&self.names, &mut change, &involved),
        }
        if landed.is_none() || !op.is_deferred {
            effects::forget_names(&self.names, &mut change, op, &involved);
        }
        let logged = change.commit(room, vec![Record::Done(op.id)]);
        // Whoever waits for the operation must find no idle task left.
        involved.iter().for_each(|node| self.discharge(node));
        self.queue.finish_op(op.id);
        logged
    }

    /// Has the origin asked again about the names of an operation that has ended.
    pub fn look_again(&self, op: &Op) {
        let (involved, mut change) = (effects::involved(&self.names, op), self.names.change());
        effects::expire(&self.names, &mut change, &involved);
        effects::forget_names(&self.names, &mut change, op, &involved);
    }

    /// Begins a change of names that goes straight to the origin, with its locks held. Gives
    /// [`Error::Full`] if it affects pending work and cannot be logged: flush that work first.
    pub fn begin_direct(&self, op: &Op) -> Result<DirectOp<'_>> {
        let (involved, is_rename) =
            (effects::involved(&self.names, op), matches!(op.action, Action::Rename { .. }));
        let mut direct = DirectOp {
            op: Arc::new(op.clone()),
            involved,
            room: None,
            affects_work: false,
            overdue: None,
        };
        let subjects: Vec<Node> = direct.subjects().cloned().collect();
        // Files below a directory may be dirty, or become so while it moves.
        let moving: Vec<&Node> =
            subjects.iter().filter(|node| is_rename && node.read().meta.is_directory()).collect();
        let has_work_below = || {
            let is_below = |node: &Node| moving.iter().any(|dir| self.names.is_under(node, dir.id));
            !moving.is_empty()
                && self
                    .names
                    .tracked()
                    .iter()
                    .any(|node| is_below(node) && self.names.has_work(&node.read().meta))
        };
        loop {
            let mut change = self.names.change();
            self.check_replacement(&op.action)?;
            if !self.rejections.is_empty() && !effects::fits_names(&self.names, &mut change, op) {
                // What was flushed for it has been rejected. The kernel looks the names up again.
                return Err(Errno::STALE.into());
            }
            let has_work =
                subjects.iter().any(|node| self.names.has_work(&change.state(node).meta));
            direct.affects_work =
                has_work || moving.iter().any(|dir| change.state(dir).meta.pending.is_some());
            let node_bytes = change.record_bytes(&direct.involved);
            let is_logged = has_work || !moving.is_empty() || self.settings.expects_successor();
            if is_logged && direct.overdue.is_none() {
                match self.journal.reserve(Purpose::NewWork, 2 * node_bytes + 4 * entry_bytes(op)) {
                    Ok(room) => direct.room = Some(room),
                    Err(error) if has_work => return Err(error),
                    Err(error) => {
                        direct.overdue.insert(self.journal.allowance(0, 0)).set_lag(Lag::Overdue);
                        drop(change);
                        if has_work_below() {
                            return Err(error);
                        }
                        continue;
                    }
                }
            } else if has_work {
                return Err(Error::Full);
            }
            direct.affects_work &= direct.room.is_some();
            subjects.iter().for_each(|node| change.state(node).changing = true);
            let Some(room) = &mut direct.room else {
                effects::hold_names(&mut change, op, &direct.involved);
                return Ok(direct);
            };
            effects::hold(&mut change, op, &direct.involved);
            let at = self.journal.head();
            // A failure has bypassed the cache, which `make_durable` reports if it matters.
            let _ = change.commit(room, vec![Record::op(op)]);
            self.queue.push_running(direct.op.clone(), at, self.allowance_for(op, node_bytes));
            return Ok(direct);
        }
    }

    /// Must succeed before the origin is asked.
    pub fn make_durable(&self, direct: &DirectOp) -> Result<()> {
        if direct.affects_work { self.journal.sync() } else { Ok(()) }
    }

    /// Ends it with the origin's answer.
    pub fn end_direct(
        &self,
        mut direct: DirectOp,
        landed: std::result::Result<&NodeStats, &Error>,
    ) {
        let (mut room, op, involved) = (direct.room.take(), &direct.op, &direct.involved);
        let (mut change, now) = (self.names.change(), self.names.tick());
        for node in direct.subjects() {
            let state = change.state(node);
            (state.changing, state.leaving, state.changed) = (false, false, now);
        }
        match landed {
            Err(Error::Offline) if room.is_some() => {
                effects::set_maybe_done(&mut change, op, involved, true);
                self.queue.fail(Task::Op(op.id), Error::Offline);
                return self.queue.expedite_ops(vec![op.id]);
            }
            Ok(_) => {
                effects::land(&self.names, &mut change, op);
                effects::show(&self.names, &mut change, op, false);
            }
            // An SMB client removes the file in the way of a rename before it gives up.
            Err(error) if error.is_denial() && !op.replaces() => {}
            Err(_) => {
                effects::expire(&self.names, &mut change, involved);
                effects::forget_names(&self.names, &mut change, op, involved);
            }
        }
        match room {
            Some(_) => effects::release(&mut change, op, involved),
            None => effects::release_names(&mut change, op, involved),
        }
        landed
            .into_iter()
            .flatten()
            .for_each(|(node, stat)| self.names.refresh(change.state(node), stat));
        if let Some(room) = &mut room {
            // The origin has the change, so the call succeeds even if the cache has just failed.
            let _ = change.commit(room, vec![Record::Done(op.id)]);
            self.queue.finish_op(op.id);
        }
        drop(change);
        direct.subjects().for_each(|node| self.discharge(node));
        if direct.affects_work {
            // Others may use the old name from now on, after which the origin could not tell.
            self.journal.sync_ends();
        }
    }

    /// Shows a node that the origin has just made, at a name that was held meanwhile.
    pub fn show_made(
        &self,
        dir: &Node,
        at: &Link,
        what: &NewNode,
        made: Result<Stat>,
        checked: Micros,
    ) -> Result<Node> {
        let mut change = self.names.change();
        change.release_name(dir, &at.name);
        let stat = made.inspect_err(|error| {
            if !error.is_denial() {
                effects::expire(&self.names, &mut change, std::slice::from_ref(dir));
                self.names
                    .tell_kernel(change.state(dir), |kernel| kernel.forget_name(dir.id, &at.name));
            }
        })?;
        let node = change.insert_seen(at, &stat, checked, true);
        if what.kind() == Kind::Directory {
            change.start_empty(&node, checked);
        }
        change.attach(dir, &at.name, &node);
        change.edit(&node).target = what.target().map(Into::into);
        let state = change.state(&node);
        (state.created, state.changed) = (true, self.names.tick());
        let was_expired = change.state(dir).meta.expired;
        effects::date_directory(
            &self.names,
            &mut change,
            dir,
            i32::from(what.kind() == Kind::Directory),
            None,
        );
        if Stamp::of(&stat).has_whole_seconds() {
            // To the second, the origin gave the directory the new node's date: no need to ask.
            let meta = change.edit(dir);
            (meta.attr.mtime, meta.attr.ctime, meta.expired) =
                (stat.attr.ctime, stat.attr.ctime, was_expired);
        }
        Ok(node)
    }

    /// Takes on the stamp that a power cut left on a file, while its ctime can still tell that
    /// from someone else's change.
    pub fn restamp_undone(&self, node: &Node, stat: &Stat) -> Result<()> {
        let bytes = node.read().record_bytes();
        let mut room = self.reserve_completion(bytes)?;
        let mut state = node.write();
        if state.meta.stamp.is_some_and(|stamp| stamp.same_data(stat)) || !state.meta.is_ours(stat)
        {
            return Ok(());
        }
        state.meta.stamp = Some(Stamp::of(stat));
        if !self.names.has_unwritten(&state.meta) {
            let known = state.meta.attr;
            state.meta.attr.size = stat.attr.size;
            self.names.drop_content(&mut state, known);
        }
        state.meta.pending.get_or_insert_default().unsent.times = true;
        self.names.mark(&mut state);
        state.log(&mut room);
        self.queue.add(node.id, false);
        drop(state);
        self.journal.sync()
    }
}
