//! Extended attributes. All of a node's are cached together.

use std::ffi::{OsStr, OsString};

use rustix::io::Errno;
use rustix::thread::CapabilitySet;

use super::attributes::Attributes;
use super::submitter::Way;
use crate::names::Node;
use crate::pending::Request;
use crate::types::{
    AttrChange, CAPABILITIES, Caller, Features, Result, Xattrs, acl, is_trusted_xattr,
};

impl Attributes {
    pub fn xattr(&self, caller: &Caller, node: &Node, name: &OsStr) -> Result<Vec<u8>> {
        // The kernel asks for capabilities before it writes, and that must not stop at an outage.
        let is_dispensable = name == CAPABILITIES;
        if is_dispensable && self.origin.traits(caller.volume()).lacks_capabilities {
            return Err(Errno::NODATA.into());
        }
        let is_asked_by_kernel = is_dispensable || acl::is_acl(name);
        if !is_dispensable {
            self.revalidator.node(caller, node)?;
        }
        loop {
            self.revalidator.refresh_xattrs(caller, node, name, is_dispensable)?;
            return match &node.read().meta.xattrs {
                Xattrs::Unsupported if !is_asked_by_kernel => Err(Errno::OPNOTSUPP.into()),
                Xattrs::Unknown if !is_dispensable => continue,
                xattrs
                    if xattrs.unreadable().iter().any(|own| own == name) && !is_asked_by_kernel =>
                {
                    Err(Errno::ACCESS.into())
                }
                xattrs => xattrs.get(name).map(<[u8]>::to_vec).ok_or(Errno::NODATA.into()),
            };
        }
    }

    pub fn xattr_names(&self, caller: &Caller, node: &Node) -> Result<Vec<OsString>> {
        self.revalidator.node(caller, node)?;
        self.revalidator.refresh_xattrs(caller, node, OsStr::new(""), false)?;
        let (trusted, sees_trusted) =
            (OsStr::new("trusted."), || caller.credentials().has(CapabilitySet::SYS_ADMIN));
        let may_hide = node.read().meta.xattrs.may_hide(trusted);
        if may_hide && sees_trusted() {
            // During an outage, the list is what another user could see.
            self.revalidator.refresh_xattrs(caller, node, trusted, true)?;
        }
        let mut names: Vec<_> = node.read().meta.xattrs.names().cloned().collect();
        names.retain(|name| !is_trusted_xattr(name) || sees_trusted());
        Ok(names)
    }

    /// Removes the xattr if there is no `value`.
    pub fn set_xattr(
        &self,
        caller: &Caller,
        node: &Node,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
    ) -> Result<()> {
        self.submitter.check_writable(caller)?;
        if self.defer_plain_acl(caller, node, name, value)? {
            return Ok(());
        }
        let request = Request::Xattr { name, value, flags };
        match self.submitter.submit(caller, node, request.clone())? {
            Way::Now(needs) => {
                self.submitter.forecast().learning(caller.credentials(), node, &request, || {
                    self.direct.set_xattr(caller, node, name, value, flags, needs)
                })
            }
            Way::Deferred(_) | Way::Logged => Ok(()),
        }
    }

    /// `cp -a` gives every file an ACL that only repeats its mode, and takes the default ACL from
    /// every directory. On a node with no ACL that is a chmod, or nothing.
    fn defer_plain_acl(
        &self,
        caller: &Caller,
        node: &Node,
        name: &OsStr,
        value: Option<&[u8]>,
    ) -> Result<bool> {
        if !(acl::is_acl(name)
            && self.names.is_writeback(node)
            && self.origin.features(self.names.volume_of(node)).contains(Features::ACLS))
        {
            return Ok(false);
        }
        self.revalidator.load_xattrs(caller, node)?;
        let state = node.read();
        let (attr, has_acl) = (state.meta.attr, state.meta.xattrs.get(name).is_some());
        drop(state);
        let Some(value) = value.filter(|_| !has_acl) else {
            return Ok(!has_acl && self.settings.is_exclusive());
        };
        let Some(access) =
            acl::Access::parse(value).filter(|access| access.is_plain && name == acl::ACCESS)
        else {
            return Ok(false);
        };
        let mode = acl::mode_under(&access, &attr, caller.credentials().keeps_setgid(&attr));
        Ok(!matches!(
            self.submitter.submit(caller, node, Request::Attributes(AttrChange::of_mode(mode)))?,
            Way::Now(_)
        ))
    }
}
