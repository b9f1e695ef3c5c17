//! Changing a node's attributes.

use std::sync::Arc;

use derive_new::new;
use rustix::thread::CapabilitySet;

use super::handle::Handle;
use super::submitter::{Submitter, Way};
use super::write::Writes;
use crate::fetch::Revalidator;
use crate::names::{NameCache, Node};
use crate::options::Settings;
use crate::origin::Origin;
use crate::pending::Request;
use crate::types::{AttrChange, Caller, Kind, NewTime, Result};
use crate::writeback::Direct;

#[derive(new)]
pub struct Attributes {
    pub(super) settings: Arc<Settings>,
    pub(super) names: Arc<NameCache>,
    pub(super) origin: Arc<Origin>,
    pub(super) revalidator: Arc<Revalidator>,
    pub(super) direct: Arc<Direct>,
    pub(super) submitter: Arc<Submitter>,
    writes: Arc<Writes>,
}

impl Attributes {
    /// Makes sure that a node's attributes can be shown to a program.
    pub fn revalidate(&self, caller: &Caller, node: &Node) -> Result<()> {
        if node.read().is_in_burst {
            let (direct, node) = (self.direct.clone(), node.clone());
            self.revalidator.ask(caller, true, move |_, caller| direct.end_burst(caller, &node))?;
        }
        self.revalidator.node(caller, node)
    }

    pub fn set(
        &self,
        caller: &Caller,
        node: &Node,
        handle: Option<&Handle>,
        mut change: AttrChange,
        clear_setid: bool,
    ) -> Result<()> {
        self.submitter.check_writable(caller)?;
        self.revalidator.node(caller, node)?;
        let (attr, who) = (node.read().meta.attr, caller.credentials());
        if let Some(size) = change.size.take() {
            // Resizing dates the file itself.
            change.mtime = change.mtime.filter(|time| *time != NewTime::Now);
            if change != AttrChange::default() {
                // Two steps cannot promise that a non-blocking call has changed nothing.
                caller.may_wait()?;
            }
            self.writes.resize(caller, node, handle, size, clear_setid)?;
            if change == AttrChange::default() {
                return Ok(());
            }
        } else if clear_setid && !change.names_rights() && attr.kind == Kind::File {
            // The kernel asks for this before some writes. For one who does not own the file, the
            // write itself does it, once the origin has let them write.
            let mode = who.without(CapabilitySet::FSETID).mode_after_write(&attr);
            change.mode = Some(mode).filter(|mode| *mode != attr.mode && who.acts_as_owner(&attr));
            if change == AttrChange::default() {
                return Ok(());
            }
        }
        if self.settings.get().writeback_cache
            && change.atime == Some(NewTime::Now)
            && !who.acts_as_owner(&attr)
        {
            // A writer's `touch`, for which the kernel has already chosen the mtime.
            let touch = AttrChange { mtime: change.atime, ..change };
            self.direct.set_attributes(caller, who, node, &touch)?;
            change.atime = None;
            if change.mtime == Some(NewTime::Now) {
                return Ok(());
            }
        }
        // Under `writeback_cache` the kernel keeps a file's mtime, and passes it on as anyone.
        let kernel_time = match change {
            AttrChange { mtime: Some(NewTime::At(time)), atime: None, .. }
                if !change.names_rights() && attr.kind == Kind::File =>
            {
                self.settings.get().writeback_cache.then_some(time)
            }
            _ => None,
        };
        let request =
            kernel_time.map_or(Request::Attributes(change), |time| Request::Date(Some(time)));
        match self.submitter.submit(caller, node, request)? {
            Way::Now(_) if kernel_time.is_some() => {
                self.direct.set_attributes(caller, &who.with(CapabilitySet::FOWNER), node, &change)
            }
            Way::Now(_) => self.direct.set_attributes(caller, who, node, &change),
            Way::Deferred(_) | Way::Logged => Ok(()),
        }
    }
}
