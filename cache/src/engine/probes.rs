//! The components of a running engine, for tests that must reach past its interface.

use std::sync::Arc;

use super::operations::Engine;
use crate::fetch::Fetcher;
use crate::journal::Journal;
use crate::names::NameCache;
use crate::origin::Origin;
use crate::pending::PendingChanges;

impl Engine {
    pub(crate) fn journal(&self) -> &Journal {
        &self.0.journal
    }

    pub(crate) fn names(&self) -> &Arc<NameCache> {
        &self.0.names
    }

    pub(crate) fn pending(&self) -> &Arc<PendingChanges> {
        &self.0.pending
    }

    pub(crate) fn origin(&self) -> &Origin {
        &self.0.origin
    }

    pub(crate) fn fetcher(&self) -> &Arc<Fetcher> {
        self.0.files.reads.fetcher()
    }
}
