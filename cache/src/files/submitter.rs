//! Submitting a change until there is an answer.

use std::sync::Arc;

use derive_new::new;
use rustix::io::Errno;

use crate::fetch::Revalidator;
use crate::names::Node;
use crate::origin::Origin;
use crate::pending::{Needs, PendingChanges, Request, Submission, Submitted};
use crate::types::{Caller, Credentials, LockKey, LockMode, Result};

/// What became of a change.
pub enum Way {
    /// With the node, if one was made.
    Deferred(Option<Node>),
    Logged,
    Now(Needs),
}

#[derive(new)]
pub struct Submitter {
    origin: Arc<Origin>,
    pending: Arc<PendingChanges>,
    revalidator: Arc<Revalidator>,
}

impl Submitter {
    pub fn check_writable(&self) -> Result<()> {
        if self.origin.traits().read_only { Err(Errno::ROFS.into()) } else { Ok(()) }
    }

    /// Submits a change of the caller's own.
    pub fn submit(&self, caller: &Caller, node: &Node, request: Request) -> Result<Way> {
        self.submit_for(caller, caller.credentials(), node, request, false)
    }

    pub fn submit_for(
        &self,
        caller: &Caller,
        who: &Credentials,
        node: &Node,
        request: Request,
        clears_setid: bool,
    ) -> Result<Way> {
        let submission = Submission {
            caller,
            who,
            node,
            request,
            abilities: self.origin.abilities(),
            clears_setid,
        };
        loop {
            match self.pending.submit(&submission)? {
                Submitted::Deferred(made) => return Ok(Way::Deferred(made)),
                Submitted::Logged => return Ok(Way::Logged),
                Submitted::Now(needs) => return Ok(Way::Now(needs)),
                Submitted::NeedsXattrs => self.revalidator.load_xattrs(caller, node)?,
                Submitted::Busy => {
                    drop(self.origin.lock(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?)
                }
            }
        }
    }
}
