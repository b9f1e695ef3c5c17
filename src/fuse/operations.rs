//! Each FUSE request as a call to the engine.
//!
//! What is missing here answers ENOSYS, upon which the kernel manages alone: poll, statx.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fcache_cache::{
    AttrChange, Caller, Entry, FileLock, Kind, LockOwner as Locker, Lookup, NewNode, NodeId,
    RenameMode,
};
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, INodeNo, IoctlFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLock, ReplyLseek,
    ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, RequestId, TimeOrNow, WriteFlags,
};

use super::attributes::{SetAttr, new_time, permissions};
use super::buffers::Buffer;
use super::dispatch::{Adapter, survive, uid_of};
use super::failure::Failure;
use super::files::engine_flags;
use super::kernel_state::Event;
use super::listing::Listing;
use super::measured::Reader;
use super::replies::{
    Attributes, Created, Handled, Named, Offset, OpenedDirectory, Written, Xattr,
};
use super::resent::{NameChange, is_resent, number_of};
use super::waits::Wait;
use super::writing::Write;
use super::{capabilities, ioctl, locks, opening, resent, user_requests, xattrs};

/// The caller cannot be killed during a copy, and must ask again after a short one.
const LONGEST_COPY: u64 = 1 << 30;

impl Adapter {
    fn node(&self, inode: INodeNo) -> NodeId {
        self.0.inodes.node(inode)
    }

    fn make(
        &self,
        req: &Request,
        reply: ReplyEntry,
        parent: INodeNo,
        name: &OsStr,
        what: NewNode,
        (mode, umask): (u32, u32),
    ) {
        let (parent, mode, umask) = (self.node(parent), permissions(mode), permissions(umask));
        let change = NameChange::begin(&self.0, req, parent, name);
        self.run_on(req, reply, name, move |m, c, name| {
            let make = || Ok(m.engine.make(c, parent, name, what.clone(), mode, umask)?);
            Ok(Named::made(parent, change.make(m, c, name, what.kind(), make)?))
        });
    }

    fn set_lock(&self, req: &Request, reply: ReplyEmpty, lock: FileLock, waits: bool) {
        let workers = if waits { &self.0.lock_waiters } else { &self.0.workers };
        self.run_with((workers, Wait::Lock), req, reply, &(), move |m, c, ()| {
            locks::set(m, c, &lock, waits)
        });
    }

    fn set_xattr(
        &self,
        req: &Request,
        reply: ReplyEmpty,
        inode: INodeNo,
        name: &OsStr,
        value: Option<Vec<u8>>,
        flags: i32,
    ) {
        let (node, is_resent) = (self.node(inode), is_resent(req));
        self.run_on(req, reply, name, move |m, c, name| {
            m.changed(
                inode,
                match is_resent {
                    true => resent::set_xattr(m, c, node, name, value.as_deref(), flags),
                    false => m
                        .engine
                        .set_xattr(c, node, name, value.as_deref(), flags)
                        .map_err(Into::into),
                },
            )
        });
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let (engine, earlier) = (&self.0.engine, self.0.negotiated.get().copied());
        let negotiated =
            capabilities::negotiate(config, &engine.options(), &engine.service_options(), earlier);
        self.0.negotiated.get_or_init(|| negotiated);
        Ok(())
    }

    fn interrupt(&self, _: &Request, request: RequestId) -> Result<(), Errno> {
        // One that is still on its first try may yet come to wait.
        if self.0.watchdog.interrupt(request.0) { Ok(()) } else { Err(Errno::EAGAIN) }
    }

    fn lookup(&self, req: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let node = self.node(inode);
        if name != "." && name != ".." {
            return self.run_on(req, reply, name, move |m, c, name| {
                Ok(Named(node, m.engine.lookup(c, node, name)?))
            });
        }
        // The kernel asks these only to follow a file handle.
        self.run_on(req, reply, name, move |m, c, name| match m.engine.lookup(c, node, name)? {
            Lookup::Found(entry) if name == "." => Ok(Handled(inode, entry)),
            Lookup::Found(entry) => Ok(Handled(INodeNo(entry.id.0), entry)),
            Lookup::Absent { .. } => Err(Errno::ESTALE.into()),
        });
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        survive(|| self.0.forget(inode, lookups));
    }

    fn getattr(&self, req: &Request, inode: INodeNo, file: Option<FileHandle>, reply: ReplyAttr) {
        // The kernel sends the handle for a read or a seek, and none for a stat.
        let (node, about_to_read) = (self.node(inode), file.is_some());
        let workers = if about_to_read { &self.0.read_preparers } else { &self.0.workers };
        self.run_with((workers, Wait::Other), req, reply, &(), move |m, c, ()| {
            Ok(Attributes(inode, m.engine.attr_for_kernel(c, node, about_to_read)?))
        });
    }

    fn setattr(
        &self,
        req: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        file: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        clear_setid: bool,
        reply: ReplyAttr,
    ) {
        let (mode, atime, mtime) =
            (mode.map(permissions), atime.map(new_time), mtime.map(new_time));
        let change = AttrChange { mode, uid, gid, size, atime, mtime };
        let (node, request) = (self.node(inode), SetAttr { change, clear_setid, file });
        self.run(req, reply, move |m, c| {
            let _writer = match size.map(|_| m.admit_writer(inode)).transpose() {
                // O_RDONLY | O_TRUNC has opened the inode already, and would only do so again.
                Err(_) if file.is_some() => None,
                writer => writer?,
            };
            Ok(Attributes(inode, m.changed(inode, request.apply(m, c, node))?))
        });
    }

    fn readlink(&self, req: &Request, inode: INodeNo, reply: ReplyData) {
        let node = self.node(inode);
        self.run(req, reply, move |m, c| Ok(m.engine.read_link(c, node)?));
    }

    fn mknod(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let kind = match mode & libc::S_IFMT {
            libc::S_IFREG => Kind::File,
            libc::S_IFIFO => Kind::Fifo,
            libc::S_IFSOCK => Kind::Socket,
            libc::S_IFCHR => Kind::CharDevice,
            libc::S_IFBLK => Kind::BlockDevice,
            _ => return reply.error(Errno::EINVAL),
        };
        self.make(req, reply, parent, name, NewNode::Node { kind, rdev }, (mode, umask));
    }

    fn mkdir(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.make(req, reply, parent, name, NewNode::Directory, (mode, umask));
    }

    fn symlink(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.make(req, reply, parent, name, NewNode::Symlink(target.into()), (0o777, 0));
    }

    fn link(
        &self,
        req: &Request,
        inode: INodeNo,
        parent: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let (node, parent) = (self.node(inode), self.node(parent));
        let change = NameChange::begin(&self.0, req, parent, name);
        self.run_on(req, reply, name, move |m, c, name| {
            let link = || Ok(m.changed(inode, m.engine.link(c, node, parent, name))?);
            let made = change.made(m, c, name, |entry| entry.id == node)?;
            Ok(Named::made(parent, made.map_or_else(|| change.end(m, link()), Ok)?))
        });
    }

    fn unlink(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let parent = self.node(parent);
        let change = NameChange::begin(&self.0, req, parent, name);
        self.run_on(req, reply, name, move |m, c, name| {
            change.take(m, name, || Ok(m.engine.unlink(c, parent, name)?))
        });
    }

    fn rmdir(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let parent = self.node(parent);
        let change = NameChange::begin(&self.0, req, parent, name);
        self.run_on(req, reply, name, move |m, c, name| {
            change.take(m, name, || Ok(m.engine.remove_dir(c, parent, name)?))
        });
    }

    fn rename(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let mode = match flags.bits() {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            libc::RENAME_WHITEOUT => RenameMode::Whiteout,
            // The kernel has found the new name free, and keeps it so.
            both if both == libc::RENAME_WHITEOUT | libc::RENAME_NOREPLACE => RenameMode::Whiteout,
            _ => return reply.error(Errno::EINVAL),
        };
        let (parent, new_parent, new_name) =
            (self.node(parent), self.node(new_parent), new_name.to_owned());
        let change = NameChange::begin(&self.0, req, parent, name);
        self.run_on(req, reply, name, move |m, c, name| {
            change.take(m, name, || {
                Ok(m.engine.rename(c, parent, name, new_parent, &new_name, mode)?)
            })?;
            if parent != new_parent
                && let Some(node) = m.engine.cached_entry(new_parent, &new_name)
            {
                m.state.record(Event::Moved { node, dir: new_parent });
            }
            Ok(())
        });
    }

    // The kill flag of an open is about O_TRUNC, which arrives as a setattr with a flag of its own.
    fn open(&self, req: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let (flags, number) = (engine_flags(flags.0, self.0.writeback_cache), number_of(req));
        self.run(req, reply, move |m, c| opening::open(m, c, inode, flags, number));
    }

    fn create(
        &self,
        req: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let (parent, mode, umask) = (self.node(parent), permissions(mode), permissions(umask));
        let flags = engine_flags(flags, self.0.writeback_cache);
        let (change, number) = (NameChange::begin(&self.0, req, parent, name), number_of(req));
        self.run_on(req, reply, name, move |m, c, name| {
            let is_new_file = |entry: &Entry| entry.attr.kind == Kind::File && entry.attr.size == 0;
            let (entry, handle) = match change.made(m, c, name, is_new_file)? {
                Some(entry) => {
                    let opened = opening::open_as_maker(m, c, entry.id, flags);
                    (entry, opened.inspect_err(|_| m.engine.forget(entry.id, 1))?)
                }
                None => change.end(
                    m,
                    m.engine.create(c, parent, name, mode, umask, flags).map_err(Into::into),
                )?,
            };
            Ok(Created {
                dir: parent,
                entry,
                file: m.files.adopt(number, handle, opening::writes(flags)),
            })
        });
    }

    fn tmpfile(
        &self,
        req: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let (parent, mode, umask) = (self.node(parent), permissions(mode), permissions(umask));
        let (flags, number) = (engine_flags(flags, self.0.writeback_cache), number_of(req));
        self.run(req, reply, move |m, c| {
            let (mut entry, handle) = m.engine.tmpfile(c, parent, mode, umask, flags)?;
            // The kernel takes one link off the new file.
            entry.attr.nlink = 1;
            Ok(Created {
                dir: parent,
                entry,
                file: m.files.adopt(number, handle, opening::writes(flags)),
            })
        });
    }

    fn read(
        &self,
        req: &Request,
        _: INodeNo,
        file: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.run_with((&self.0.workers, Wait::Pages), req, reply, &(), move |m, c, ()| {
            let mut buffer = Buffer::new(size as usize);
            let filled = m.engine.read(c, m.files.get(file)?.handle(), offset, &mut buffer)?;
            buffer.truncate(filled);
            Ok(buffer)
        });
    }

    fn write(
        &self,
        req: &Request,
        _: INodeNo,
        file: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let write = Write::new(&self.0, req, offset, how, flags);
        self.run_on(req, reply, data, move |m, c, data| {
            write.run(m, c, m.files.get(file)?.handle(), data)?;
            Ok(Written(data.len() as u32))
        });
    }

    fn flush(
        &self,
        req: &Request,
        _: INodeNo,
        file: FileHandle,
        closer: LockOwner,
        reply: ReplyEmpty,
    ) {
        self.run(req, reply, move |m, c| {
            let file = m.files.get(file)?;
            if c.is_nonblocking() && m.engine.has_locks(file.handle()) {
                return Err(Failure::WouldBlock);
            }
            let released = m
                .engine
                .release_locks(c, file.handle(), |owner, _| owner == Locker::Ranges(closer.0));
            file.deliver(c, |handle| m.engine.flush(c, handle).and(released))
        });
    }

    fn fsync(&self, req: &Request, _: INodeNo, file: FileHandle, _: bool, reply: ReplyEmpty) {
        self.run(req, reply, move |m, c| {
            m.files.get(file)?.deliver(c, |handle| m.engine.sync(c, handle))
        });
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        number: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        survive(|| {
            let locked =
                self.0.files.get(number).ok().filter(|file| self.0.engine.has_locks(file.handle()));
            let Some(file) = locked else {
                self.0.close(number);
                return reply.ok();
            };
            // No program waits for this, so the watchdog need not.
            let mirror = Arc::clone(&self.0);
            self.0.workers.spawn(move || {
                let is_own = |_, handle| handle == number.0;
                if let Err(error) =
                    mirror.engine.release_locks(&Caller::daemon(), file.handle(), is_own)
                {
                    tracing::warn!("a lock was released before its file was written back: {error}");
                }
                mirror.close(number);
                reply.ok();
            });
        });
    }

    fn getlk(
        &self,
        req: &Request,
        _: INodeNo,
        file: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        _: u32,
        reply: ReplyLock,
    ) {
        let lock = locks::request(Locker::Ranges(owner.0), file, kind, first, last);
        self.run(req, reply, move |m, c| locks::in_way(m, c, &lock));
    }

    fn setlk(
        &self,
        req: &Request,
        _: INodeNo,
        file: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        _: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        self.set_lock(
            req,
            reply,
            locks::request(Locker::Ranges(owner.0), file, kind, first, last),
            waits,
        );
    }

    fn flock(
        &self,
        req: &Request,
        _: INodeNo,
        file: FileHandle,
        owner: LockOwner,
        kind: i32,
        _: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        self.set_lock(
            req,
            reply,
            locks::request(Locker::WholeFile(owner.0), file, kind, 0, u64::MAX),
            waits,
        );
    }

    fn fallocate(
        &self,
        req: &Request,
        _: INodeNo,
        file: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.run(req, reply, move |m, c| {
            Ok(m.engine.allocate(c, m.files.get(file)?.handle(), offset, len, mode)?)
        });
    }

    fn lseek(
        &self,
        req: &Request,
        _: INodeNo,
        file: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        if self.0.writeback_cache {
            // Only the kernel knows the size then. Told this, it takes all of each file for data.
            return reply.error(Errno::ENOSYS);
        }
        self.run(req, reply, move |m, c| {
            // The kernel answers all but SEEK_HOLE and SEEK_DATA itself.
            let hole = whence == libc::SEEK_HOLE;
            let offset = u64::try_from(offset).map_err(|_| Errno::ENXIO)?;
            Ok(Offset(m.engine.seek(c, m.files.get(file)?.handle(), offset, hole)?))
        });
    }

    fn copy_file_range(
        &self,
        req: &Request,
        _: INodeNo,
        from: FileHandle,
        from_offset: u64,
        _: INodeNo,
        to: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let len = len.min(LONGEST_COPY);
        self.run(req, reply, move |m, c| {
            let (from, to) = (m.files.get(from)?, m.files.get(to)?);
            let copied =
                m.engine.copy(c, from.handle(), from_offset, to.handle(), to_offset, len)?;
            Ok(Written(copied as u32))
        });
    }

    fn opendir(&self, req: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let node = self.node(inode);
        self.run(req, reply, move |m, c| {
            // At a rewind the kernel would trust its listing for as long as the mtime stays.
            let caches_listing = m.engine.is_trusted_forever(node);
            Ok(OpenedDirectory { caches_listing, keeps_listing: m.engine.open_dir(c, node)? })
        });
    }

    fn readdir(
        &self,
        req: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        let room = reply.remaining_capacity();
        self.run(req, reply, move |m, c| Listing::gather(m, c, inode, offset, room, false));
    }

    fn readdirplus(
        &self,
        req: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let room = reply.remaining_capacity();
        self.run(req, reply, move |m, c| Listing::gather(m, c, inode, offset, room, true));
    }

    fn fsyncdir(&self, req: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let node = self.node(inode);
        self.run(req, reply, move |m, c| Ok(m.engine.sync_dir(c, node)?));
    }

    fn statfs(&self, req: &Request, inode: INodeNo, reply: ReplyStatfs) {
        let node = self.node(inode);
        if !self.0.readers.is_stopping() {
            return self.run(req, reply, move |m, c| Ok(m.engine.usage_at(c, node)?));
        }
        self.run(req, reply, move |m, _| Ok(m.engine.last_usage(node)?));
        self.0.readers.stop_here();
    }

    fn getxattr(&self, req: &Request, inode: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let (node, reader) = (self.node(inode), Reader { pid: req.pid(), room });
        self.run_on(req, reply, name, move |m, c, name| {
            Ok(Xattr { bytes: xattrs::get(m, c, node, name, reader)?, room })
        });
    }

    fn listxattr(&self, req: &Request, inode: INodeNo, room: u32, reply: ReplyXattr) {
        let node = self.node(inode);
        self.run(req, reply, move |m, c| Ok(Xattr { bytes: xattrs::list(m, c, node)?, room }));
    }

    fn setxattr(
        &self,
        req: &Request,
        inode: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (node, uid, value) = (self.node(inode), uid_of(req), value.to_owned());
        match xattrs::own_key(name) {
            Some(key) => {
                self.run_on_worker((&self.0.workers, Wait::Other), req, reply, move |m, c| {
                    xattrs::set_own(m, c, uid, node, key, &value)
                })
            }
            None => self.set_xattr(req, reply, inode, name, Some(value), flags),
        }
    }

    fn removexattr(&self, req: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        if xattrs::own_key(name).is_some() {
            return reply.error(Errno::EPERM);
        }
        self.set_xattr(req, reply, inode, name, None, 0);
    }

    fn ioctl(
        &self,
        req: &Request,
        inode: INodeNo,
        file: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let (node, uid) = (self.node(inode), uid_of(req));
        if user_requests::is_one(command) {
            // They may take long, as a wait for a lock does.
            return self.run_on_worker(
                (&self.0.lock_waiters, Wait::Other),
                req,
                reply,
                move |m, c| user_requests::run(m, c, node, command),
            );
        }
        self.run_on(req, reply, input, move |m, _, input| ioctl::run(m, uid, file, command, input));
    }
}
