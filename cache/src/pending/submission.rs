//! What goes in at the one door for changes, and what comes back.

use super::changes::PendingChanges;
use super::request::Request;
use super::route::{Inode, Route, Rules, route};
use super::tasks::Needs;
use crate::names::{Node, State};
use crate::types::{Abilities, Caller, Credentials};

pub struct Submission<'a> {
    pub caller: &'a Caller,
    /// Whose change it is: the caller's, or for data the opener's.
    pub who: &'a Credentials,
    pub node: &'a Node,
    pub request: Request<'a>,
    pub abilities: Abilities,
    /// All paths that it is about are in `writeback` mode.
    pub is_writeback: bool,
    /// See [`Rules::works_offline`].
    pub works_offline: bool,
    /// Nothing speaks against it on the origin, as far as it has been asked.
    pub is_expected: bool,
    /// For a change to data: the file loses its set-id bits.
    pub clears_setid: bool,
}

pub enum Submitted {
    /// The mount shows it and the journal has it. With the node, if one was made.
    Deferred(Option<Node>),
    /// The same, and the caller must wait with [`PendingChanges::flush_or_take_back`].
    Logged,
    /// Nothing has changed. The origin must make it, once it has this of the node's pending work.
    Now(Needs),
    /// Submit it again when the node's xattrs are cached.
    NeedsXattrs,
    /// Submit it again when the change that the origin is making to the node has ended.
    Busy,
}

/// The end of one attempt to log a change. None but `Done` has changed anything.
pub(super) enum Attempt {
    Done(Option<Node>),
    Again,
    Busy,
}

impl PendingChanges {
    pub(super) fn route_of(&self, submission: &Submission, state: &State, can_log: bool) -> Route {
        let Submission { caller, who, request, abilities, .. } = submission;
        let can_log = can_log && !self.journal.is_bypassed() && !caller.is_synchronous();
        // After a change of mode: write-back would take an old stamp for a conflict.
        let can_log = can_log && !state.is_in_burst;
        let rules = Rules {
            writeback: submission.is_writeback && self.settings.may_write_back(),
            exclusive: self.settings.is_exclusive(),
            ordered: self.settings.is_ordered(),
            can_log,
            works_offline: submission.works_offline,
        };
        let is_dirty = matches!(request, Request::Attributes(_))
            && (state.meta.ops() > 0 || self.names.has_unwritten(&state.meta));
        let is_used_by_others = request.changes_rights() && self.is_used_by_others(state, who.uid);
        let inode = Inode {
            meta: &state.meta,
            is_dirty,
            is_used_by_others,
            needs_origin: state.is_detached() || state.is_refused,
        };
        route(request, rules, *abilities, inode, who)
    }

    /// Whether a user other than `uid` has a node open, or has operations on it that rest on the
    /// present rights to it.
    fn is_used_by_others(&self, state: &State, uid: u32) -> bool {
        let meta = &state.meta;
        // A directory's mode is an operation itself, and so keeps its place among the others.
        let has_ops = meta.ops() > 0 && !meta.is_directory();
        let ops = if has_ops { self.queue.ops_involving(meta.id) } else { Vec::new() };
        let openers = state.openers.iter().map(|opener| opener.uid());
        openers.chain(ops.iter().map(|op| op.who.uid)).any(|other| other != uid)
    }

    /// Why a change that was routed before the node was locked cannot be logged now, if so.
    pub(super) fn obstacle(&self, submission: &Submission, state: &State) -> Option<Attempt> {
        match self.route_of(submission, state, true) {
            Route::Defer | Route::ThroughLog => state.changing.then_some(Attempt::Busy),
            _ => Some(Attempt::Again),
        }
    }
}
