//! A write: where its bytes belong, and how many of them an earlier daemon has written.

use fcache_cache::{Caller, Handle, WriteMode};
use fuser::{OpenFlags, Request, WriteFlags};

use super::failure::Result;
use super::mirror::Mirror;
use super::resent;

pub struct Write {
    offset: u64,
    how: WriteMode,
    /// It is an append that the kernel has sent again.
    may_be_done: bool,
}

impl Write {
    pub fn new(
        mirror: &Mirror,
        request: &Request,
        offset: u64,
        how: WriteFlags,
        flags: OpenFlags,
    ) -> Self {
        // Pages have their place, and so do the pieces of a direct write, which arrive in any order.
        let from_pages = how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let placed = mirror.writeback_cache || from_pages || flags.0 & libc::O_DIRECT != 0;
        let append = flags.0 & libc::O_APPEND != 0 && !placed;
        let clear_setid = how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        let how = WriteMode { append, clear_setid, from_pages };
        Self { offset, how, may_be_done: append && resent::is_resent(request) }
    }

    pub fn run(
        &self,
        mirror: &Mirror,
        caller: &Caller,
        handle: &Handle,
        data: &[u8],
    ) -> Result<()> {
        let done = match self.may_be_done {
            true => resent::appended(mirror, caller, handle, self.offset, data)?,
            false => 0,
        };
        let offset = self.offset + done as u64;
        // A write with RWF_NOAPPEND comes with the flags of its descriptor too.
        let append = self.how.append && mirror.engine.may_end_at(handle, offset);
        let how = WriteMode { append, ..self.how };
        Ok(mirror.engine.write(caller, handle, offset, &data[done..], how)?)
    }
}
