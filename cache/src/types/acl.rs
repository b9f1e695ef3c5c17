//! POSIX ACLs as xattrs hold them.

use std::ffi::OsStr;

use super::attr::{Attr, SETGID};

pub const ACCESS: &str = "system.posix_acl_access";
pub const DEFAULT: &str = "system.posix_acl_default";

const VERSION: [u8; 4] = [2, 0, 0, 0];
const OWNER: u8 = 0x01;
const NAMED_USER: u8 = 0x02;
const GROUP: u8 = 0x04;
const NAMED_GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

pub fn is_acl(name: &OsStr) -> bool {
    name == ACCESS || name == DEFAULT
}

/// What an access ACL means for a file's mode.
#[derive(Debug, PartialEq, Eq)]
pub struct Access {
    pub permissions: u16,
    /// It says no more than the mode, so a filesystem does not keep it.
    pub is_plain: bool,
}

impl Access {
    pub fn parse(value: &[u8]) -> Option<Self> {
        let (entries, rest) = value.strip_prefix(&VERSION)?.as_chunks::<8>();
        let rights = |tag| entries.iter().find(|entry| entry[0] == tag).map(|entry| entry[2] & 7);
        let [owner, group, other] =
            [rights(OWNER)?, rights(MASK).or(rights(GROUP))?, rights(OTHER)?].map(u16::from);
        let permissions = owner << 6 | group << 3 | other;
        rest.is_empty().then_some(Self { permissions, is_plain: entries.len() == 3 })
    }
}

/// Whether an access ACL gives the `wanted` rights to a user who does not own the file.
pub fn permits(
    acl: &[u8],
    wanted: u16,
    uid: u32,
    owning_group: u32,
    is_member: impl Fn(u32) -> bool,
) -> Option<bool> {
    let (entries, _) = acl.strip_prefix(&VERSION)?.as_chunks::<8>();
    let id = |entry: &[u8; 8]| u32::from_le_bytes([entry[4], entry[5], entry[6], entry[7]]);
    let grants = |entry: &[u8; 8]| u16::from(entry[2]) & wanted == wanted;
    let tagged = |tag| entries.iter().filter(move |entry| entry[0] == tag);
    let is_unmasked = tagged(MASK).all(grants);
    if let Some(entry) = tagged(NAMED_USER).find(|entry| id(entry) == uid) {
        return Some(grants(entry) && is_unmasked);
    }
    let named = tagged(NAMED_GROUP).filter(|entry| is_member(id(entry)));
    let mut groups = tagged(GROUP).filter(|_| is_member(owning_group)).chain(named).peekable();
    match groups.peek() {
        Some(_) => Some(groups.any(grants) && is_unmasked),
        None => tagged(OTHER).next().map(grants),
    }
}

/// The mode that an access ACL gives a file.
pub fn mode_under(access: &Access, file: &Attr, keeps_setgid: bool) -> u16 {
    file.mode & !0o777 & !(if keeps_setgid { 0 } else { SETGID }) | access.permissions
}

#[cfg(test)]
mod tests {
    use super::*;

    fn acl(entries: &[(u8, u8)]) -> Vec<u8> {
        let entries = entries.iter().flat_map(|&(tag, rights)| [tag, 0, rights, 0, 0, 0, 0, 0]);
        VERSION.into_iter().chain(entries).collect()
    }

    #[test]
    fn mask_stands_for_the_group_in_the_mode() {
        let plain = acl(&[(OWNER, 6), (GROUP, 4), (OTHER, 0)]);
        assert_eq!(Access::parse(&plain), Some(Access { permissions: 0o640, is_plain: true }));
        let full = acl(&[(OWNER, 6), (2, 7), (GROUP, 4), (MASK, 7), (OTHER, 0)]);
        assert_eq!(Access::parse(&full), Some(Access { permissions: 0o670, is_plain: false }));
        assert_eq!(Access::parse(&plain[..20]), None);
    }

    #[test]
    fn first_matching_class_of_entries_decides_within_the_mask() {
        let entry = |tag: u8, rights: u8, id: u8| [tag, 0, rights, 0, id, 0, 0, 0];
        let entries = [
            entry(OWNER, 7, 0),
            entry(NAMED_USER, 3, 1),
            entry(GROUP, 0, 0),
            entry(NAMED_GROUP, 1, 8),
            entry(MASK, 5, 0),
            entry(OTHER, 4, 0),
        ];
        let acl = [&VERSION[..], entries.as_flattened()].concat();
        let may = |wanted, uid, group| permits(&acl, wanted, uid, 9, |gid| gid == group);
        assert_eq!(
            [may(1, 1, 0), may(2, 1, 0), may(4, 1, 0)],
            [Some(true), Some(false), Some(false)]
        );
        assert_eq!(
            [may(1, 2, 8), may(4, 2, 9), may(4, 2, 0)],
            [Some(true), Some(false), Some(true)]
        );
    }
}
