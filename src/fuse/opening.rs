//! Opening a file that exists.

use fcache_cache::{AttrChange, Caller, Handle, NodeId};
use fuser::INodeNo;

use super::failure::{Failure, Result};
use super::inodes::Offer;
use super::mirror::Mirror;
use super::replies::Opened;

const OWNERS_RIGHTS: u16 = 0o600;

pub fn writes(flags: i32) -> bool {
    flags & libc::O_ACCMODE != libc::O_RDONLY
}

/// `number` is for the handle.
pub fn open(
    mirror: &Mirror,
    caller: &Caller,
    inode: INodeNo,
    flags: i32,
    number: u64,
) -> Result<Opened> {
    let (node, writes) = (mirror.inodes.node(inode), writes(flags));
    let writer = if writes {
        mirror.admit_writer(inode)?
    } else {
        mirror.admit_reader(inode);
        None
    };
    let handle = match mirror.engine.open_file(caller, node, flags) {
        Err(error) if error.errno() == libc::EACCES && is_nfs_server(caller) => {
            open_as_maker(mirror, caller, node, flags)?
        }
        opened => opened?,
    };
    let (file, mut offer) = (mirror.files.adopt(number, handle, writes), None);
    if !writes
        && mirror.inodes.wants_offer(inode)
        && let Some(backing) = mirror.engine.backing(caller, file.handle())?
    {
        offer = Some(Offer { backing, attr: mirror.engine.attr(caller, node)?.attr });
    }
    let reads_pages = flags & libc::O_ACCMODE != libc::O_WRONLY && flags & libc::O_DIRECT == 0;
    let reader = reads_pages.then(|| caller.nonblocking());
    Ok(Opened { inode, file, offer, reader, _writer: writer })
}

/// It makes a file and then opens it, and lets a file's owner write whatever the mode says.
fn is_nfs_server(caller: &Caller) -> bool {
    std::fs::read(format!("/proc/{}/comm", caller.pid())).is_ok_and(|name| name == b"nfsd\n")
}

/// Opens a file as its making would have, whatever its mode. For that its owner gives themselves
/// the rights for a moment.
pub fn open_as_maker(mirror: &Mirror, caller: &Caller, node: NodeId, flags: i32) -> Result<Handle> {
    let engine = &mirror.engine;
    let attr = engine.attr(caller, node)?.attr;
    if attr.uid != caller.uid() || attr.mode & OWNERS_RIGHTS == OWNERS_RIGHTS {
        return Ok(engine.open_file(caller, node, flags)?);
    }
    if caller.is_nonblocking() {
        return Err(Failure::WouldBlock);
    }
    let set_mode = |mode| {
        engine.set_attr(
            caller,
            node,
            AttrChange { mode: Some(mode), ..AttrChange::default() },
            false,
        )
    };
    set_mode(attr.mode | OWNERS_RIGHTS)?;
    let opened = engine.open_file(caller, node, flags);
    if let Err(error) = set_mode(attr.mode) {
        opened.iter().for_each(|handle| drop(engine.release(&Caller::daemon(), handle)));
        return Err(error.into());
    }
    Ok(opened?)
}
