//! The outcomes of requests, and how each reaches the kernel.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fcache_cache::{Attr, Caller, Entry, Kind, Lookup, NodeId, Usage};
use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate,
    ReplyData, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite,
    ReplyXattr,
};

use super::buffers::Buffer;
use super::files::OpenFile;
use super::inodes::{Offer, Writer};
use super::kernel_state::Event;
use super::mirror::Mirror;
use crate::sys;

/// The engine does not give a file's id to another, so a file handle needs no more than that.
pub const GENERATION: Generation = Generation(0);
/// Stands for `forever`, which the kernel would read as a time in the past.
const LONGEST_VALIDITY: Duration = Duration::from_secs(10 * 365 * 86_400);
const PREFERRED_IO_SIZE: u32 = 4096;

/// What a request that is answered with `R` comes to.
pub trait Outcome<R>: Sized {
    fn send(self, mirror: &Mirror, reply: R);

    /// Returns the references that the kernel was to get, had it still been waiting.
    fn give_back(self, _: &Mirror) {}
}

impl Outcome<ReplyEmpty> for () {
    fn send(self, _: &Mirror, reply: ReplyEmpty) {
        reply.ok();
    }
}

/// What a directory has under a name.
pub struct Named(pub NodeId, pub Lookup);

impl Named {
    pub fn made(dir: NodeId, entry: Entry) -> Self {
        Self(dir, Lookup::Found(entry))
    }
}

impl Outcome<ReplyEntry> for Named {
    fn send(self, mirror: &Mirror, reply: ReplyEntry) {
        let (valid_for, attr) = match self.1 {
            Lookup::Found(entry) => {
                (entry.valid_for, file_attr(mirror.announce(Some(self.0), &entry), &entry.attr))
            }
            // Unlike ENOENT, an entry with inode zero is remembered.
            Lookup::Absent { valid_for } => (valid_for, file_attr(INodeNo(0), &NO_FILE)),
        };
        reply.entry(&validity(valid_for), &attr, GENERATION);
    }

    fn give_back(self, mirror: &Mirror) {
        if let Lookup::Found(entry) = self.1 {
            mirror.engine.forget(entry.id, 1);
        }
    }
}

/// The inode that a file handle names, or its directory.
pub struct Handled(pub INodeNo, pub Entry);

impl Outcome<ReplyEntry> for Handled {
    fn send(self, mirror: &Mirror, reply: ReplyEntry) {
        let Self(inode, entry) = self;
        mirror.inodes.announce_again(inode);
        mirror.state.record(Event::LookedUp { inode: inode.0, node: entry.id, dir: None });
        reply.entry(&validity(entry.valid_for), &file_attr(inode, &entry.attr), GENERATION);
    }

    fn give_back(self, mirror: &Mirror) {
        mirror.engine.forget(self.1.id, 1);
    }
}

/// The attributes of an inode that the kernel already has.
pub struct Attributes(pub INodeNo, pub Entry);

impl Outcome<ReplyAttr> for Attributes {
    fn send(self, mirror: &Mirror, reply: ReplyAttr) {
        let Self(inode, entry) = self;
        match mirror.inodes.retired_attr(inode, &entry.attr) {
            Some(attr) => reply.attr(&Duration::ZERO, &file_attr(inode, &attr)),
            None => reply.attr(&validity(entry.valid_for), &file_attr(inode, &entry.attr)),
        }
    }
}

pub struct Opened {
    pub inode: INodeNo,
    pub file: OpenFile,
    pub offer: Option<Offer>,
    /// The caller, if it is going to read through the kernel's pages.
    pub reader: Option<Caller>,
    /// Lasts until the open is counted.
    pub _writer: Option<Writer>,
}

impl Outcome<ReplyOpen> for Opened {
    fn send(self, mirror: &Mirror, reply: ReplyOpen) {
        let flags = self.file.kernel_flags();
        let uncached = flags - FopenFlags::FOPEN_KEEP_CACHE;
        match mirror.inodes.open(self.inode, self.offer) {
            Ok(None) => {
                if let Some((reader, kernel)) = self.reader.zip(mirror.kernel.get()) {
                    // If this fails, the kernel asks for the bytes.
                    let store = |bytes: &[u8]| drop(kernel.store(self.inode, 0, bytes));
                    mirror.engine.preload(&reader, self.file.handle(), store);
                }
                reply.opened(mirror.register(self.inode, self.file, None), flags);
            }
            Ok(Some(through)) => {
                let file = mirror.register(self.inode, self.file, Some(through));
                sys::reply_passthrough(reply, file, uncached, through.id);
            }
            Err(errno) => reply.error(errno),
        }
    }
}

pub struct OpenedDirectory {
    pub caches_listing: bool,
    pub keeps_listing: bool,
}

impl Outcome<ReplyOpen> for OpenedDirectory {
    fn send(self, _: &Mirror, reply: ReplyOpen) {
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_CACHE_DIR, self.caches_listing);
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, self.keeps_listing);
        reply.opened(FileHandle(0), flags);
    }
}

pub struct Created {
    pub dir: NodeId,
    pub entry: Entry,
    pub file: OpenFile,
}

impl Outcome<ReplyCreate> for Created {
    fn send(self, mirror: &Mirror, reply: ReplyCreate) {
        let Self { dir, entry, file } = self;
        let inode = mirror.announce(Some(dir), &entry);
        if let Err(errno) = mirror.inodes.open(inode, None) {
            mirror.forget(inode, 1);
            return reply.error(errno);
        }
        let (attr, flags) = (file_attr(inode, &entry.attr), file.kernel_flags());
        let file = mirror.register(inode, file, None);
        reply.created(&validity(entry.valid_for), &attr, GENERATION, file, flags);
    }

    fn give_back(self, mirror: &Mirror) {
        drop(self.file);
        mirror.engine.forget(self.entry.id, 1);
    }
}

impl Outcome<ReplyData> for Buffer {
    fn send(self, _: &Mirror, reply: ReplyData) {
        reply.data(&self);
    }
}

impl Outcome<ReplyData> for OsString {
    fn send(self, _: &Mirror, reply: ReplyData) {
        reply.data(self.as_bytes());
    }
}

pub struct Written(pub u32);

impl Outcome<ReplyWrite> for Written {
    fn send(self, _: &Mirror, reply: ReplyWrite) {
        reply.written(self.0);
    }
}

pub struct Offset(pub u64);

impl Outcome<ReplyLseek> for Offset {
    fn send(self, _: &Mirror, reply: ReplyLseek) {
        reply.offset(self.0.cast_signed());
    }
}

impl Outcome<ReplyStatfs> for Usage {
    fn send(self, _: &Mirror, reply: ReplyStatfs) {
        reply.statfs(
            self.blocks,
            self.blocks_free,
            self.blocks_available,
            self.files,
            self.files_free,
            self.block_size,
            self.name_max,
            self.fragment_size,
        );
    }
}

/// An xattr's value or a list of names, for a caller with `room` bytes. No room asks for the size.
pub struct Xattr {
    pub bytes: Vec<u8>,
    pub room: u32,
}

impl Outcome<ReplyXattr> for Xattr {
    fn send(self, _: &Mirror, reply: ReplyXattr) {
        match u32::try_from(self.bytes.len()) {
            Ok(len) if self.room == 0 => reply.size(len),
            Ok(len) if len <= self.room => reply.data(&self.bytes),
            _ => reply.error(Errno::ERANGE),
        }
    }
}

impl Outcome<ReplyIoctl> for Vec<u8> {
    fn send(self, _: &Mirror, reply: ReplyIoctl) {
        reply.ioctl(0, &self);
    }
}

pub fn validity(valid_for: Duration) -> Duration {
    valid_for.min(LONGEST_VALIDITY)
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

pub fn file_attr(inode: INodeNo, attr: &Attr) -> FileAttr {
    FileAttr {
        ino: inode,
        size: attr.size,
        blocks: attr.blocks,
        atime: attr.atime.into(),
        mtime: attr.mtime.into(),
        ctime: attr.ctime.into(),
        crtime: std::time::UNIX_EPOCH,
        kind: file_type(attr.kind),
        perm: attr.mode,
        nlink: attr.nlink,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.rdev,
        blksize: PREFERRED_IO_SIZE,
        flags: 0,
    }
}

const NO_FILE: Attr = {
    let never = fcache_cache::Time { secs: 0, nanos: 0 };
    Attr {
        kind: Kind::File,
        mode: 0,
        nlink: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        size: 0,
        blocks: 0,
        atime: never,
        mtime: never,
        ctime: never,
    }
};
