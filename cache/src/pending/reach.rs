//! Whether the origin will let users get to their pending work, through the directories above it.

use smallvec::SmallVec;

use super::changes::PendingChanges;
use super::request::Request;
use super::route::has_work_of_others;
use super::submission::Submission;
use super::tasks::Needs;
use crate::names::Node;
use crate::types::{Action, Credentials, Result};

impl PendingChanges {
    /// Has the origin get the changes of rights on which the path to a change rests. False if the
    /// user may not walk that path, so that the change cannot be deferred.
    pub(super) fn clear_path(&self, submission: &Submission) -> Result<bool> {
        let Submission { caller, who, node, .. } = *submission;
        let action = match submission.request {
            Request::Name { action, .. } => Some(action),
            _ => None,
        };
        let links = action.map_or_else(SmallVec::new, Action::links);
        let dirs = links.iter().map(|link| link.dir).chain(self.names.parents(node));
        let mut above = self.names.above(dirs, who);
        let new_dir = action.and_then(|action| match action {
            Action::Link(to) => Some(to.dir),
            Action::Rename { from, to, .. } if from.dir != to.dir => Some(to.dir),
            _ => None,
        });
        // What others have pending in the node, or below it, may then be sent by the new path.
        if let Some(dir) = new_dir.and_then(|dir| self.names.get(dir).ok()) {
            let changing =
                self.names.ancestry(&dir).filter(|dir| dir.read().meta.has_pending_rights());
            let changing: Vec<_> = changing.map(|dir| dir.id).collect();
            if !changing.is_empty() && self.has_work_of_others_under(node, who) {
                above.changing.extend(changing);
            }
        }
        if !above.changing.is_empty() {
            self.flush(caller, &above.changing, Needs::Names)?;
        }
        Ok(!above.is_closed)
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
