//! Changes to attributes and xattrs that the origin makes before they return.

use std::ffi::OsStr;
use std::sync::Arc;

use rustix::thread::CapabilitySet;

use super::direct::{Changing, Direct};
use crate::names::{Node, State};
use crate::origin::{OriginFile, Target};
use crate::pending::Needs;
use crate::resolver::Losing;
use crate::types::{
    Attr, AttrChange, CAPABILITIES, Caller, Credentials, Error, Features, Kind, Opening, Result,
    Stat, Xattrs, acl,
};

impl Direct {
    pub fn set_attributes(
        &self,
        caller: &Caller,
        who: &Credentials,
        node: &Node,
        change: &AttrChange,
    ) -> Result<()> {
        self.origin.may_ask(caller)?;
        let attr = node.read().meta.attr;
        if node.read().meta.is_narrowed_by(change) {
            self.pending.flush_under(caller, node.id)?;
        }
        let changing = self.begin(caller, node, Needs::Everything)?;
        self.at_compared(caller, who, &changing, |target| {
            if change.names_rights() {
                self.resolver.keep_open(node, Losing::Rights(change));
            }
            let size = Some(node.read().meta.attr.size).filter(|_| attr.kind == Kind::File);
            caller.begin_change()?;
            let result = self.origin.change(target, change, who);
            let stat = self.origin.stat(target, who).map_err(Error::from);
            self.resolver.refresh_other_names(node, who);
            let had_acl = node.read().meta.xattrs.get(acl::ACCESS).is_some();
            let xattrs =
                change.names_rights().then(|| self.xattrs_after(node, target, who, had_acl));
            let mut state = node.write();
            if let Some(xattrs) = xattrs {
                expect_rights(&mut state, xattrs, stat.as_ref().ok());
            }
            match &stat {
                Ok(stat) if change.mtime.is_none() && !state.is_in_burst => {
                    self.names.refresh(&mut state, stat)
                }
                Ok(_) => self.names.adopt_change(&mut state, &stat, size),
                Err(_) => state.meta.expired = true,
            }
            if let Ok(stat) = &stat {
                state.meta.attr.ctime = stat.attr.ctime;
            }
            if let Some(stat) = stat.as_ref().ok().filter(|_| result.is_ok()) {
                self.origin.learn(stat.volume, |learned| {
                    learned.note(shown_by(change, who, &attr, &stat.attr))
                });
            }
            self.names.save(&mut state);
            drop(state);
            if change.names_rights() {
                self.names.keep_rights_known(node);
            }
            Ok(result?)
        })
    }

    /// Runs `act` on the origin's file, once that has been compared with the stamp. A change that
    /// follows its user's own writes is part of their burst, and goes through its descriptor.
    fn at_compared(
        &self,
        caller: &Caller,
        who: &Credentials,
        changing: &Changing,
        act: impl FnOnce(Target) -> Result<()>,
    ) -> Result<()> {
        let node = changing.node;
        let is_usable =
            |file: &Arc<OriginFile>| file.opener().opens_like(who) && self.origin.is_current(file);
        if let Some(file) = self.bursts.file_of(node).filter(is_usable) {
            let _paths = self.resolver.hold_paths(caller, &[node.id], &[])?;
            if file.traits().guesses_dates() {
                file.hold_new_mtime();
            }
            return act(Target::File(&file));
        }
        self.resolver.at_target(caller, who, node, |target| {
            changing.compare(&self.origin.stat(target, who)?)?;
            act(target)
        })
    }

    pub fn set_xattr(
        &self,
        caller: &Caller,
        node: &Node,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
        needs: Needs,
    ) -> Result<()> {
        if name == acl::ACCESS && node.read().meta.is_narrowed_by_acl(value) {
            self.pending.flush_under(caller, node.id)?;
        }
        let (changing, who) = (self.begin(caller, node, needs)?, caller.credentials());
        self.resolver.at_target(caller, who, node, |target| {
            let before = self.origin.stat(target, who)?;
            changing.compare(&before)?;
            if name == acl::ACCESS {
                self.resolver.keep_open(node, Losing::Acl);
            }
            let is_kernels = value.is_none()
                && name == CAPABILITIES
                && self.loses_capabilities(node, target, &before.attr, who);
            let remover = is_kernels.then(|| who.with(CapabilitySet::SETFCAP));
            caller.begin_change()?;
            let result =
                self.origin.set_xattr(target, name, value, flags, remover.as_ref().unwrap_or(who));
            let stat = self.origin.stat(target, who);
            let has_acl = name == acl::ACCESS || node.read().meta.xattrs.get(acl::ACCESS).is_some();
            let xattrs = self.xattrs_after(node, target, who, has_acl);
            let mut state = node.write();
            expect_rights(&mut state, xattrs, stat.as_ref().ok());
            if name == acl::ACCESS {
                self.names.forget_attr(&state);
            }
            match stat {
                Ok(stat) => self.names.refresh(&mut state, &stat),
                Err(_) => state.meta.expired = true,
            }
            drop(state);
            if name == acl::ACCESS {
                self.names.keep_rights_known(node);
            }
            Ok(result?)
        })
    }

    /// A directory's ACL says who holds something open below it, so it must not become unknown.
    fn xattrs_after(
        &self,
        node: &Node,
        target: Target,
        who: &Credentials,
        has_acl: bool,
    ) -> Option<Xattrs> {
        let is_needed = has_acl && node.read().meta.is_directory();
        is_needed.then(|| self.origin.cached_xattrs(target, who).ok())?
    }

    /// The kernel removes a file's capabilities for one who writes to it or gives it away. This
    /// says whether the origin would let `who` do either.
    fn loses_capabilities(
        &self,
        node: &Node,
        target: Target,
        attr: &Attr,
        who: &Credentials,
    ) -> bool {
        let may_write = || match target {
            Target::Path(path) => self.resolver.open_at(node, path, Opening::Write, who).is_ok(),
            Target::File(file) => file.reopen(Opening::Write, who).is_ok(),
        };
        who.uid == attr.uid || who.has_over(CapabilitySet::CHOWN, attr) || may_write()
    }
}

/// What a change that succeeded proves of its volume. Some report success and keep what they have.
fn shown_by(change: &AttrChange, who: &Credentials, before: &Attr, after: &Attr) -> Features {
    let mut shown = Features::empty();
    shown.set(Features::MODES, change.mode == Some(after.mode) && after.mode != before.mode);
    shown.set(Features::OWNERS, change.uid == Some(after.uid) && after.uid != before.uid);
    shown.set(
        Features::PRIVILEGE,
        shown.contains(Features::OWNERS) || (!shown.is_empty() && who.uid != before.uid),
    );
    shown
}

/// Takes in what a change of ours has made of a node's xattrs and of a directory's rights, which
/// must not pass for someone else's change.
fn expect_rights(state: &mut State, xattrs: Option<Xattrs>, stat: Option<&Stat>) {
    let meta = &mut state.meta;
    match xattrs {
        Some(xattrs) => meta.xattrs = xattrs,
        None => meta.xattrs.forget(),
    }
    if let Some(stat) = stat.filter(|_| meta.is_directory() && meta.ops() == 0) {
        (meta.attr.uid, meta.attr.gid, meta.attr.mode) = stat.attr.rights();
    }
}
