//! Changes to attributes and xattrs that the origin makes before they return.

use std::ffi::OsStr;

use rustix::thread::CapabilitySet;

use super::direct::Direct;
use crate::names::Node;
use crate::origin::Target;
use crate::pending::{Needs, xattr_feature};
use crate::resolver::Losing;
use crate::types::{
    Attr, AttrChange, Caller, Credentials, Error, Feature, Kind, Opening, Result, acl,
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
        if attr.kind == Kind::Directory && change.mode.is_some_and(|mode| mode & 0o100 == 0) {
            self.pending.flush_under(caller, node.id)?;
        }
        let changing = self.begin(caller, node, Needs::Everything)?;
        self.resolver.at_target(caller, who, node, |target| {
            changing.compare(&self.origin.stat(target, who)?)?;
            if change.names_rights() {
                self.resolver.keep_open(node, Losing::Rights(change));
            }
            let size = Some(node.read().meta.attr.size).filter(|_| attr.kind == Kind::File);
            let result = self.origin.change(target, change, who);
            let stat = self.origin.stat(target, who).map_err(Error::from);
            self.resolver.refresh_other_names(node, who);
            let mut state = node.write();
            if change.names_rights() {
                state.meta.xattrs.forget();
            }
            match &stat {
                Ok(stat) if change.mtime.is_none() => self.names.refresh(&mut state, stat),
                Ok(_) => changing.adopt(&mut state, &stat, size),
                Err(_) => state.meta.expired = true,
            }
            if let Ok(stat) = &stat {
                state.meta.attr.ctime = stat.attr.ctime;
            }
            if result.is_ok() && change.uid.is_some_and(|uid| uid != attr.uid) {
                self.origin.learn(Feature::Owners);
            }
            self.names.save(&mut state);
            Ok(result?)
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
        let (changing, who) = (self.begin(caller, node, needs)?, caller.credentials());
        self.resolver.at_target(caller, who, node, |target| {
            let before = self.origin.stat(target, who)?;
            changing.compare(&before)?;
            if name == acl::ACCESS {
                self.resolver.keep_open(node, Losing::Acl);
            }
            let is_kernels = value.is_none()
                && name == "security.capability"
                && self.loses_capabilities(node, target, &before.attr, who);
            let remover = is_kernels.then(|| who.with(CapabilitySet::SETFCAP));
            let result =
                self.origin.set_xattr(target, name, value, flags, remover.as_ref().unwrap_or(who));
            let stat = self.origin.stat(target, who);
            let mut state = node.write();
            state.meta.xattrs.forget();
            match stat {
                Ok(stat) => self.names.refresh(&mut state, &stat),
                Err(_) => state.meta.expired = true,
            }
            if let Some(feature) = xattr_feature(name).filter(|_| result.is_ok() && value.is_some())
            {
                self.origin.learn(feature);
            }
            Ok(result?)
        })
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
