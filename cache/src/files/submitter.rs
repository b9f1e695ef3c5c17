//! Submitting a change until there is an answer.

use std::sync::Arc;

use derive_new::new;
use rustix::io::Errno;

use super::forecast::Forecast;
use crate::fetch::Revalidator;
use crate::names::{NameCache, Node};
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
    names: Arc<NameCache>,
    origin: Arc<Origin>,
    pending: Arc<PendingChanges>,
    revalidator: Arc<Revalidator>,
    forecast: Forecast,
}

impl Submitter {
    pub fn forecast(&self) -> &Forecast {
        &self.forecast
    }

    /// Fails if the caller's volume is mounted read-only.
    pub fn check_writable(&self, caller: &Caller) -> Result<()> {
        if self.origin.is_read_only(caller.volume()) { Err(Errno::ROFS.into()) } else { Ok(()) }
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
        let is_writeback = self.forecast.is_writeback(node, &request);
        let submission = Submission {
            caller,
            who,
            node,
            abilities: self.origin.abilities(self.names.volume_of(node)),
            works_offline: self.forecast.works_offline(node),
            is_writeback,
            is_expected: !is_writeback || self.forecast.expects(caller, who, node, &request)?,
            request,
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
