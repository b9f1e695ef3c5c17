//! What the cache knows of a node's extended attributes.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use serde::{Deserialize, Serialize};

/// Every filesystem with xattrs has room for this many bytes of them. Only within this limit is a
/// change to them deferred, so the journal never needs to hold more.
pub const MOST_DEFERRED_XATTR_BYTES: usize = 1024;

/// The xattr that holds the capabilities of a program.
pub const CAPABILITIES: &str = "security.capability";

pub type XattrList = Box<[(OsString, Vec<u8>)]>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub enum Xattrs {
    #[default]
    Unknown,
    Unsupported,
    Known(XattrList),
    /// May have changed since, and so are good only during an outage.
    Stale(XattrList),
    /// Fetched for a user who cannot list `trusted.*`, or who could not read some.
    Partial(Box<PartialXattrs>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PartialXattrs {
    pub readable: XattrList,
    pub unreadable: Vec<OsString>,
    pub is_stale: bool,
}

pub fn is_user_xattr(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b"user.")
}

pub fn is_trusted_xattr(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b"trusted.")
}

/// The room that xattrs take, on the origin or in a record.
pub fn xattr_bytes(list: &[(OsString, Vec<u8>)]) -> usize {
    list.iter().map(|(name, value)| name.len() + value.len() + 16).sum()
}

impl Xattrs {
    pub fn expire(&mut self) {
        match self {
            Self::Known(all) => *self = Self::Stale(std::mem::take(all)),
            Self::Partial(partial) => partial.is_stale = true,
            _ => {}
        }
    }

    pub fn forget(&mut self) {
        if !matches!(self, Self::Unsupported) {
            *self = Self::Unknown;
        }
    }

    /// Whether ACLs and security labels, which anyone may read, are known.
    pub fn are_current(&self) -> bool {
        match self {
            Self::Partial(partial) => !partial.is_stale,
            other => matches!(other, Self::Known(_) | Self::Unsupported),
        }
    }

    /// Whether a user with more rights might find a value under this name.
    pub fn may_hide(&self, name: &OsStr) -> bool {
        let is_hidden = is_trusted_xattr(name) || self.unreadable().iter().any(|own| own == name);
        matches!(self, Self::Partial(_)) && is_hidden
    }

    pub fn readable(&self) -> &[(OsString, Vec<u8>)] {
        match self {
            Self::Known(all) | Self::Stale(all) => all,
            Self::Partial(partial) => &partial.readable,
            Self::Unknown | Self::Unsupported => &[],
        }
    }

    pub fn unreadable(&self) -> &[OsString] {
        if let Self::Partial(partial) = self { &partial.unreadable } else { &[] }
    }

    pub fn names(&self) -> impl Iterator<Item = &OsString> {
        self.readable().iter().map(|(name, _)| name).chain(self.unreadable())
    }

    pub fn get(&self, name: impl AsRef<OsStr>) -> Option<&[u8]> {
        self.readable().iter().find(|(own, _)| own == name.as_ref()).map(|(_, value)| &value[..])
    }

    /// Sets or removes one of those that are current.
    pub fn set(&mut self, name: &OsStr, value: Option<&[u8]>) {
        let others = self.readable().iter().filter(|(own, _)| own != name).cloned();
        let all = others.chain(value.map(|value| (name.to_owned(), value.to_vec()))).collect();
        match self {
            Self::Partial(partial) => partial.readable = all,
            _ => *self = Self::Known(all),
        }
    }

    pub fn fit_in_journal(&self) -> bool {
        self.unreadable().is_empty() && xattr_bytes(self.readable()) <= MOST_DEFERRED_XATTR_BYTES
    }
}
