//! One reply's worth of a directory.
//!
//! Entries are gathered apart from the reply, which the watchdog may need meanwhile. Exactly as
//! many are taken as will fit, because each that comes with attributes counts as a lookup.

use std::ffi::{OsStr, OsString};

use fcache_cache::{Caller, Entry, NodeId};
use fuser::{INodeNo, ReplyDirectory, ReplyDirectoryPlus};

use super::failure::Result;
use super::mirror::Mirror;
use super::replies::{GENERATION, Outcome, file_attr, file_type, validity};

/// The sizes of `struct fuse_dirent` and `struct fuse_direntplus`, which a name follows.
const HEADER: usize = 24;
const HEADER_PLUS: usize = 152;

pub struct Listing {
    dir: NodeId,
    listed: Vec<Listed>,
}

struct Listed {
    name: OsString,
    entry: Entry,
    next_offset: u64,
}

impl Listing {
    pub fn gather(
        mirror: &Mirror,
        caller: &Caller,
        directory: INodeNo,
        offset: u64,
        mut room: usize,
        plus: bool,
    ) -> Result<Self> {
        let header = if plus { HEADER_PLUS } else { HEADER };
        let mut listed = Vec::new();
        let mut take = |name: &OsStr, entry: &Entry, next_offset| {
            let Some(left) = room.checked_sub((header + name.len()).next_multiple_of(8)) else {
                return false;
            };
            room = left;
            listed.push(Listed { name: name.to_owned(), entry: *entry, next_offset });
            true
        };
        let dir = mirror.inodes.node(directory);
        mirror.engine.read_dir(caller, dir, offset, plus, &mut take)?;
        Ok(Self { dir, listed })
    }
}

impl Outcome<ReplyDirectory> for Listing {
    fn send(self, _: &Mirror, mut reply: ReplyDirectory) {
        for Listed { name, entry, next_offset } in self.listed {
            let full =
                reply.add(INodeNo(entry.id.0), next_offset, file_type(entry.attr.kind), name);
            debug_assert!(!full);
        }
        reply.ok();
    }
}

impl Outcome<ReplyDirectoryPlus> for Listing {
    fn send(self, mirror: &Mirror, mut reply: ReplyDirectoryPlus) {
        for Listed { name, entry, next_offset } in self.listed {
            let inode = match is_counted(&name) {
                true => mirror.announce(Some(self.dir), &entry),
                false => INodeNo(entry.id.0),
            };
            let attr = file_attr(inode, &entry.attr);
            let full = reply.add(
                attr.ino,
                next_offset,
                name,
                &validity(entry.valid_for),
                &attr,
                GENERATION,
            );
            debug_assert!(!full);
        }
        reply.ok();
    }

    fn give_back(self, mirror: &Mirror) {
        let counted = self.listed.into_iter().filter(|listed| is_counted(&listed.name));
        counted.for_each(|listed| mirror.engine.forget(listed.entry.id, 1));
    }
}

fn is_counted(name: &OsStr) -> bool {
    name != "." && name != ".."
}
