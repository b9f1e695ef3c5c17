//! Working out which system call a `setattr` request stands for.
//!
//! The kernel has checked the caller's rights, but adds changes of its own to the request, which
//! the origin would refuse from anyone except the file's owner.

use std::time::SystemTime;

use fcache_cache::{AttrChange, Caller, Entry, Kind, NewTime, NodeId};
use fuser::{FileHandle, TimeOrNow};

use super::failure::Result;
use super::mirror::Mirror;

const SETID_BITS: u16 = 0o6000;

#[derive(Clone, Copy)]
pub struct SetAttr {
    pub change: AttrChange,
    pub clear_setid: bool,
    pub file: Option<FileHandle>,
}

impl SetAttr {
    pub fn apply(self, mirror: &Mirror, caller: &Caller, node: NodeId) -> Result<Entry> {
        let Self { mut change, mut clear_setid, file } = self;
        if change.size.is_some() && !mirror.writeback_cache {
            // A truncation sets the mtime by itself, unless the kernel keeps the times.
            change.mtime = None;
        }
        if change == AttrChange::default() {
            // The kernel's only sign that a write or fallocate is about to cost the file its
            // setuid. chown(-1, -1) looks the same, and anybody may call that, so the engine checks
            // that the caller may act as the file's owner.
            let attr = mirror.engine.attr(caller, node)?.attr;
            clear_setid = attr.mode & SETID_BITS != 0 && attr.kind != Kind::Directory;
        }
        // O_RDONLY | O_TRUNC also sends its handle, which carries no right to write.
        match file.and_then(|file| mirror.files.get(file).ok()).filter(|file| file.can_write()) {
            Some(file) => {
                Ok(mirror.engine.set_attr_through(caller, file.handle(), change, clear_setid)?)
            }
            None => Ok(mirror.engine.set_attr(caller, node, change, clear_setid)?),
        }
    }
}

pub fn new_time(time: TimeOrNow) -> NewTime {
    match time {
        TimeOrNow::Now => NewTime::Now,
        TimeOrNow::SpecificTime(time) => NewTime::At(SystemTime::into(time)),
    }
}

/// The permission bits of a mode or a umask.
pub fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}
