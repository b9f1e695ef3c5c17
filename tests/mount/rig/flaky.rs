//! An origin that misbehaves on demand: a FUSE filesystem that shows the one file `server/f`.
//!
//! It uses direct I/O, so the kernel passes short counts and errors on as they are.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{
    BackgroundSession, BsdFileFlags, Config, Errno, FileAttr, FileHandle, FileType, Filesystem,
    FopenFlags, Generation, INodeNo, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory,
    ReplyEntry, ReplyOpen, ReplyWrite, Request, SessionACL, TimeOrNow, WriteFlags,
};

const FILE: INodeNo = INodeNo(2);

/// What happens to reads and writes.
#[derive(Clone, Copy)]
pub enum Fault {
    None,
    /// Each moves a third of what was asked.
    Short,
    /// The next `times` fail.
    Fail {
        errno: i32,
        times: usize,
    },
}

pub struct FlakyOrigin {
    fault: Arc<Mutex<Fault>>,
    _session: BackgroundSession,
}

impl FlakyOrigin {
    pub fn mount() -> FlakyOrigin {
        let fault = Arc::new(Mutex::new(Fault::None));
        let file = super::open("server/f");
        file.set_modified(SystemTime::now() - Duration::from_secs(3600)).unwrap();
        let mut config = Config::default();
        config.acl = SessionACL::All;
        let server = Server { file, fault: fault.clone() };
        FlakyOrigin { fault, _session: fuser::spawn_mount(server, "origin", &config).unwrap() }
    }

    pub fn inject(&self, fault: Fault) {
        *self.fault.lock().unwrap() = fault;
    }
}

struct Server {
    file: File,
    fault: Arc<Mutex<Fault>>,
}

impl Server {
    fn allow(&self, len: usize) -> Result<usize, Errno> {
        match &mut *self.fault.lock().unwrap() {
            Fault::None | Fault::Fail { times: 0, .. } => Ok(len),
            Fault::Short => Ok(len.div_ceil(3)),
            Fault::Fail { errno, times } => {
                *times -= 1;
                Err(Errno::from_i32(*errno))
            }
        }
    }

    fn attr(&self, ino: INodeNo) -> FileAttr {
        let stat = self.file.metadata().unwrap();
        let (kind, size, mtime) = match ino {
            FILE => (FileType::RegularFile, stat.len(), stat.modified().unwrap()),
            _ => (FileType::Directory, 0, UNIX_EPOCH),
        };
        FileAttr {
            ino,
            size,
            blocks: size.div_ceil(512),
            atime: mtime,
            mtime,
            ctime: mtime,
            crtime: UNIX_EPOCH,
            kind,
            perm: 0o755,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: 4096,
        }
    }
}

impl Filesystem for Server {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == "f" {
            reply.entry(&Duration::ZERO, &self.attr(FILE), Generation(0));
        } else {
            reply.error(Errno::ENOENT);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&Duration::ZERO, &self.attr(ino));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        _mode: Option<u32>,
        _uid: Option<u32>,
        _gid: Option<u32>,
        size: Option<u64>,
        _atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        if let Some(size) = size {
            self.file.set_len(size).unwrap();
        }
        if let Some(TimeOrNow::SpecificTime(mtime)) = mtime {
            self.file.set_modified(mtime).unwrap();
        }
        reply.attr(&Duration::ZERO, &self.attr(ino));
    }

    fn readdir(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        if offset == 0 {
            assert!(!reply.add(FILE, 1, FileType::RegularFile, "f"));
        }
        reply.ok();
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        match self.allow(size as usize) {
            Ok(len) => {
                let mut bytes = vec![0; len];
                let len = self.file.read_at(&mut bytes, offset).unwrap();
                reply.data(&bytes[..len]);
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.allow(data.len()) {
            Ok(len) => {
                self.file.write_all_at(&data[..len], offset).unwrap();
                reply.written(len as u32);
            }
            Err(errno) => reply.error(errno),
        }
    }
}
