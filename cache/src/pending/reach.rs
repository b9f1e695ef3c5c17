//! Whether the origin will let users get to their pending work, through the directories above it.

use smallvec::SmallVec;

use super::changes::PendingChanges;
use super::request::Request;
use super::route::has_work_of_others;
use super::submission::Submission;
use super::tasks::Needs;
use crate::names::Node;
use crate::types::{Action, Credentials, NodeId, Result, acl};

impl PendingChanges {
    /// Has the origin get the changes of rights on which the path to a change rests, and the work
    /// that the change would cut off. False if the user may not walk each path to the node, so that
    /// the change cannot be deferred.
    pub(super) fn clear_path(&self, submission: &Submission) -> Result<bool> {
        let Submission { caller, who, node, .. } = *submission;
        let action = match submission.request {
            Request::Name { action, .. } => Some(action),
            _ => None,
        };
        let links = action.map_or_else(SmallVec::new, Action::links);
        let dirs = links.iter().map(|link| link.dir).chain(self.names.parents(node));
        let above = self.names.above(dirs, who);
        if !above.changing.is_empty() {
            self.flush(caller, &above.changing, Needs::Names)?;
        }
        let new_dir = action.and_then(|action| match action {
            Action::Link(to) => Some(to.dir),
            Action::Rename { from, to, .. } if from.dir != to.dir => Some(to.dir),
            _ => None,
        });
        // What others have pending in the node, or below it, would be sent by the new path.
        if new_dir.is_some_and(|dir| self.may_bar_anyone(dir, node))
            && self.has_work_of_others_under(node, who)
        {
            self.flush_under(caller, node.id)?;
        }
        Ok(!above.is_closed)
    }

    /// Whether the origin may keep someone out of `dir` who can get to the node now.
    fn may_bar_anyone(&self, dir: NodeId, node: &Node) -> bool {
        let may_bar = |dir: &Node| {
            let meta = &dir.read().meta;
            meta.attr.mode & 0o111 != 0o111
                || meta.xattrs.get(acl::ACCESS).is_some()
                || meta.has_pending_rights()
        };
        let mut path = self.names.get(dir).into_iter().flat_map(|dir| self.names.ancestry(&dir));
        path.any(|dir| may_bar(&dir) && !self.names.is_only_under(node, dir.id))
    }

    fn has_work_of_others_under(&self, top: &Node, who: &Credentials) -> bool {
        let is_directory = top.read().meta.is_directory();
        let nodes = if is_directory { self.tracked_under(top.id) } else { vec![top.id] };
        nodes.into_iter().any(|id| {
            self.queue.ops_involving(id).iter().any(|op| op.who.uid != who.uid)
                || self.names.get(id).is_ok_and(|node| has_work_of_others(&node.read().meta, who))
        })
    }
}
