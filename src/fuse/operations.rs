//! Each FUSE request as a call to the engine.
//!
//! What is missing here answers ENOSYS, upon which the kernel manages alone: locks, poll, statx.

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime};

use fcache_cache::{AttrChange, Kind, NewNode, NodeId, RenameMode, WriteMode};
use fuser::{
    BsdFileFlags, CopyFileRangeFlags, Errno, FileHandle, Filesystem, INodeNo, IoctlFlags,
    KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};

use super::attributes::{SetAttr, new_time, permissions};
use super::buffers::Buffer;
use super::dispatch::{Adapter, survive, uid_of};
use super::files::engine_flags;
use super::inodes::Offer;
use super::listing::Listing;
use super::measured::Reader;
use super::replies::{Attributes, Created, Offset, Opened, OpenedDirectory, Written, Xattr};
use super::{capabilities, ioctl, xattrs};

/// The caller cannot be killed during a copy, and must ask again after a short one.
const LONGEST_COPY: u64 = 1 << 30;

impl Adapter {
    fn node(&self, inode: INodeNo) -> NodeId {
        self.0.inodes.node(inode)
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        if capabilities::negotiate(config, &self.0.engine.options()) {
            self.0.inodes.enable_passthrough();
        }
        Ok(())
    }

    fn lookup(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let parent = self.node(parent);
        self.run_on(req, reply, name, move |m, c, name| Ok(m.engine.lookup(c, parent, name)?));
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        survive(|| self.0.engine.forget(self.0.inodes.forget(inode, lookups), lookups));
    }

    fn getattr(&self, req: &Request, inode: INodeNo, file: Option<FileHandle>, reply: ReplyAttr) {
        // The kernel sends the handle for a read or a seek, and none for a stat.
        let (node, about_to_read) = (self.node(inode), file.is_some());
        let workers = if about_to_read { &self.0.read_preparers } else { &self.0.workers };
        self.run_with(workers, req, reply, &(), move |m, c, ()| {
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
        let (parent, mode, umask) = (self.node(parent), permissions(mode), permissions(umask));
        self.run_on(req, reply, name, move |m, c, name| {
            Ok(m.engine.make(c, parent, name, NewNode::Node { kind, rdev }, mode, umask)?)
        });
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
        let (parent, mode, umask) = (self.node(parent), permissions(mode), permissions(umask));
        self.run_on(req, reply, name, move |m, c, name| {
            Ok(m.engine.make(c, parent, name, NewNode::Directory, mode, umask)?)
        });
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
        let (parent, target) = (self.node(parent), target.as_os_str().to_owned());
        self.run_on(req, reply, name, move |m, c, name| {
            Ok(m.engine.make(c, parent, name, NewNode::Symlink(target.clone()), 0o777, 0)?)
        });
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
        self.run_on(req, reply, name, move |m, c, name| {
            Ok(m.changed(inode, m.engine.link(c, node, parent, name))?)
        });
    }

    fn unlink(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let parent = self.node(parent);
        self.run_on(req, reply, name, move |m, c, name| Ok(m.engine.unlink(c, parent, name)?));
    }

    fn rmdir(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let parent = self.node(parent);
        self.run_on(req, reply, name, move |m, c, name| {
            Ok(m.engine.remove_dir(c, parent, name)?)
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
        self.run_on(req, reply, name, move |m, c, name| {
            Ok(m.engine.rename(c, parent, name, new_parent, &new_name, mode)?)
        });
    }

    // The kill flag of an open is about O_TRUNC, which arrives as a setattr with a flag of its own.
    fn open(&self, req: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let node = self.node(inode);
        let flags = engine_flags(flags.0, self.0.writeback_cache);
        self.run(req, reply, move |m, c| {
            let writes = flags & libc::O_ACCMODE != libc::O_RDONLY;
            let writer = if writes {
                m.admit_writer(inode)?
            } else {
                m.admit_reader(inode);
                None
            };
            let file = m.files.adopt(m.engine.open_file(c, node, flags)?, flags);
            let mut offer = None;
            if !writes
                && m.inodes.wants_offer(inode)
                && let Some(backing) = m.engine.backing(c, file.handle())?
            {
                offer = Some(Offer { backing, attr: m.engine.attr(c, node)?.attr });
            }
            let reader = (!writes && flags & libc::O_DIRECT == 0).then(|| c.nonblocking());
            Ok(Opened { inode, file, offer, reader, _writer: writer })
        });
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
        self.run_on(req, reply, name, move |m, c, name| {
            let (entry, handle) = m.engine.create(c, parent, name, mode, umask, flags)?;
            Ok(Created(entry, m.files.adopt(handle, flags)))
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
        let flags = engine_flags(flags, self.0.writeback_cache);
        self.run(req, reply, move |m, c| {
            let (mut entry, handle) = m.engine.tmpfile(c, parent, mode, umask, flags)?;
            // The kernel takes one link off the new file.
            entry.attr.nlink = 1;
            Ok(Created(entry, m.files.adopt(handle, flags)))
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
        self.run(req, reply, move |m, c| {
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
        // Pages have their place, and so do the pieces of a direct write, which arrive in any
        // order.
        let from_pages = how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let placed = self.0.writeback_cache || from_pages || flags.0 & libc::O_DIRECT != 0;
        let append = flags.0 & libc::O_APPEND != 0 && !placed;
        let clear_setid = how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID);
        self.run_on(req, reply, data, move |m, c, data| {
            let file = m.files.get(file)?;
            // A write with RWF_NOAPPEND comes with the flags of its descriptor too.
            let append = append && m.engine.may_end_at(file.handle(), offset);
            m.engine.write(
                c,
                file.handle(),
                offset,
                data,
                WriteMode { append, clear_setid, from_pages },
            )?;
            Ok(Written(data.len() as u32))
        });
    }

    fn flush(&self, req: &Request, _: INodeNo, file: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.run(req, reply, move |m, c| Ok(m.engine.flush(c, m.files.get(file)?.handle())?));
    }

    fn fsync(&self, req: &Request, _: INodeNo, file: FileHandle, _: bool, reply: ReplyEmpty) {
        self.run(req, reply, move |m, c| Ok(m.engine.sync(c, m.files.get(file)?.handle())?));
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        file: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        survive(|| {
            self.0.inodes.close(inode);
            self.0.files.close(file);
            reply.ok();
        });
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
            let options = m.engine.options();
            let caches_listing = options.exclusive || options.ttl == Duration::MAX;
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
        self.run(req, reply, move |m, c| Ok(m.engine.usage_at(c, node)?));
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
            Some(key) => self.run_on_worker(&self.0.workers, req, reply, move |m, c| {
                xattrs::set_own(m, c, uid, node, key, &value)
            }),
            None => self.run_on(req, reply, name, move |m, c, name| {
                Ok(m.changed(inode, m.engine.set_xattr(c, node, name, Some(&value), flags))?)
            }),
        }
    }

    fn removexattr(&self, req: &Request, inode: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        if xattrs::own_key(name).is_some() {
            return reply.error(Errno::EPERM);
        }
        let node = self.node(inode);
        self.run_on(req, reply, name, move |m, c, name| {
            Ok(m.changed(inode, m.engine.set_xattr(c, node, name, None, 0))?)
        });
    }

    fn ioctl(
        &self,
        req: &Request,
        _: INodeNo,
        file: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        let uid = uid_of(req);
        self.run_on(req, reply, input, move |m, _, input| ioctl::run(m, uid, file, command, input));
    }
}
