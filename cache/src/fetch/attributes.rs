//! Fetching what is cached beside a node's attributes: its xattrs, and a symlink's target.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use super::revalidate::Revalidator;
use crate::names::Node;
use crate::options::Outage;
use crate::origin::Usage;
use crate::pending::Needs;
use crate::types::{Caller, Credentials, Error, LockKey, LockMode, Name, Result, Xattrs, acl};

impl Revalidator {
    /// Fetches a node's xattrs as `who`, unless they are `known` well enough.
    fn fetch_xattrs(
        &self,
        caller: &Caller,
        who: Option<&Credentials>,
        node: &Node,
        known: impl Fn(&Xattrs) -> bool,
    ) -> Result<()> {
        if known(&node.read().meta.xattrs) {
            return Ok(());
        }
        let lacks_them = self.names.lacks_xattrs(node);
        let (xattrs, _guard) = if lacks_them {
            (Xattrs::Unsupported, None)
        } else {
            self.origin.may_ask(caller)?;
            let who = who.unwrap_or_else(|| caller.credentials());
            self.with_shown_rights(caller, who, node, || {
                let guard =
                    self.origin.lock(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
                Ok((
                    self.resolver.at_target(caller, who, node, |target| {
                        self.origin.cached_xattrs(target, who)
                    })?,
                    Some(guard),
                ))
            })?
        };
        let mut state = node.write();
        // The origin lacks the changes to them that are pending.
        let is_ahead = state.meta.xattrs.are_current() && state.meta.ops() > 0;
        if !known(&state.meta.xattrs) && !is_ahead {
            let was_known = !matches!(state.meta.xattrs, Xattrs::Unknown);
            let has_new_acl =
                was_known && state.meta.xattrs.get(acl::ACCESS) != xattrs.get(acl::ACCESS);
            state.meta.note_new_rights(has_new_acl);
            state.meta.xattrs = xattrs;
            self.names.mark(&mut state);
        }
        Ok(())
    }

    /// Fetches the xattrs that the caller may read, unless those that anyone may read are known.
    pub fn load_xattrs(&self, caller: &Caller, node: &Node) -> Result<()> {
        self.fetch_xattrs(caller, None, node, Xattrs::are_current)
    }

    /// Other users need a node's ACL to be let at what is cached of it, and during an outage it
    /// would be too late to ask. A failure leaves that as it was.
    pub fn prepare_for_outage(&self, caller: &Caller, who: &Credentials, node: &Node) {
        let options = self.settings.get();
        if options.on_outage == Outage::Serve && options.allow_other != Some(false) {
            let _ = self.fetch_xattrs(caller, Some(who), node, Xattrs::are_current);
        }
    }

    /// Loads a node's xattrs, or makes do with stale ones, or with `is_dispensable` with none, if
    /// the origin is away. Those that were fetched for another user must not hide `wanted`.
    pub fn refresh_xattrs(
        self: &Arc<Self>,
        caller: &Caller,
        node: &Node,
        wanted: &OsStr,
        is_dispensable: bool,
    ) -> Result<()> {
        let (wanted, state) = (wanted.to_owned(), node.read());
        let (is_hidden, has_ops) = (state.meta.xattrs.may_hide(&wanted), state.meta.ops() > 0);
        let has_answer = is_dispensable
            || (matches!(state.meta.xattrs, Xattrs::Stale(_) | Xattrs::Partial(_)) && !is_hidden);
        drop(state);
        if is_hidden && has_ops {
            match self.pending.flush(caller, &[node.id], Needs::Names) {
                // An ordered log has stopped, which is no fault of this caller's.
                Err(error) if is_dispensable && error.is_lasting() => return Ok(()),
                flushed => flushed?,
            }
        }
        let known = move |xattrs: &Xattrs| xattrs.are_current() && !xattrs.may_hide(&wanted);
        match self.fetch_xattrs(&caller.nonblocking(), None, node, &known) {
            Err(Error::WouldWait | Error::Offline) => {
                let node = node.clone();
                self.ask(caller, has_answer, move |own, caller| {
                    own.fetch_xattrs(caller, None, &node, known)
                })
            }
            loaded => loaded,
        }
    }

    pub fn read_link(&self, caller: &Caller, node: &Node) -> Result<OsString> {
        if let Some(target) = &node.read().meta.target {
            return Ok(target.to_os_string());
        }
        self.origin.may_ask(caller)?;
        let who = caller.credentials();
        let (target, _guard) = self.with_shown_rights(caller, who, node, || {
            let guard = self.origin.lock(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
            Ok((
                self.resolver
                    .at_path(caller, who, node, |path| Ok(self.origin.read_link(path, who)?))?,
                guard,
            ))
        })?;
        let mut state = node.write();
        state.meta.target = Some(Name::from(target.as_os_str()));
        state.meta.racy = state.meta.stamp.is_some_and(|stamp| stamp.is_racy());
        self.names.mark(&mut state);
        Ok(target)
    }

    /// The space of a node's volume, less what is on its way there. During an outage, as it was
    /// last seen.
    pub fn usage(self: &Arc<Self>, caller: &Caller, node: &Node) -> Result<Usage> {
        let volume = self.names.volume_of(node);
        self.ask(caller, true, move |own, _| own.origin.check_usage(volume))?;
        Ok(self.last_usage(node))
    }

    pub fn last_usage(&self, node: &Node) -> Usage {
        let volume = self.names.volume_of(node);
        let coming = if self.origin.is_one_volume() {
            self.pending.dirty_bytes()
        } else {
            self.pending.dirty_bytes_for(volume)
        };
        self.origin.usage(volume).less(coming)
    }
}
