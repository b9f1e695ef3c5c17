//! Steps taken on a plain directory: the model, or the origin behind the engine's back.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io;
use std::mem::MaybeUninit;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown, lchown, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{
    AtFlags, CWD, FallocateFlags, RenameFlags, Timespec, Timestamps, UTIME_OMIT, XattrFlags,
};

use super::step::{Answer, Item, SLOTS, Seen, Slot, Snapshot, Step, date, pattern};
use super::users::User;
use crate::types::{Kind, RenameMode, SETGID};

pub const FILE_MODE: u16 = 0o600;
pub const DIRECTORY_MODE: u16 = 0o700;

pub struct Plain {
    pub root: PathBuf,
    pub files: [Option<File>; SLOTS],
}

fn chmod(path: &Path, mode: u16) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode.into()))
}

fn set_date(path: &Path, secs: i64) -> io::Result<()> {
    let times = Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec { tv_sec: secs, tv_nsec: 0 },
    };
    Ok(rustix::fs::utimensat(CWD, path, &times, AtFlags::empty())?)
}

impl Plain {
    pub fn new(root: PathBuf) -> Self {
        Self { root, files: Default::default() }
    }

    pub fn file(&self, slot: Slot) -> &File {
        self.files[slot].as_ref().unwrap()
    }

    pub fn take(&mut self, step: &Step) -> Answer {
        self.take_as(User::Root, step)
    }

    pub fn take_as(&mut self, user: User, step: &Step) -> Answer {
        let bytes =
            user.act(|| self.try_take(step)).map_err(|error| error.raw_os_error().unwrap())?;
        // The umask belongs to the whole process, so its effect is undone instead.
        let (path, mode) = match step {
            Step::Create(_, path) => (path, FILE_MODE),
            Step::MakeDirectory(path) => (path, DIRECTORY_MODE),
            Step::CreateWith(_, path, mode) | Step::MakeDirectoryWith(path, mode) => (path, *mode),
            _ => return Ok(bytes),
        };
        let path = self.root.join(path);
        chmod(&path, mode | (path.metadata().unwrap().mode() as u16 & SETGID)).unwrap();
        Ok(bytes)
    }

    fn try_take(&mut self, step: &Step) -> io::Result<Vec<u8>> {
        let at = |path| self.root.join(path);
        match step {
            Step::Create(slot, path) | Step::CreateWith(slot, path, _) => {
                self.files[*slot] = Some(File::create_new(at(path))?);
            }
            Step::Open(slot, path) => {
                self.files[*slot] = Some(File::options().read(true).write(true).open(at(path))?);
            }
            Step::Close(slot) => self.files[*slot] = None,
            &Step::Write { slot, offset, len, seed } => {
                let offset = offset.unwrap_or(self.file(slot).metadata()?.len());
                self.file(slot).write_all_at(&pattern(seed, len), offset)?;
            }
            &Step::Read { slot, offset, len } => {
                let mut bytes = vec![0; len as usize];
                let count = self.file(slot).read_at(&mut bytes, offset)?;
                bytes.truncate(count);
                return Ok(bytes);
            }
            &Step::Truncate(slot, size) => self.file(slot).set_len(size)?,
            &Step::Punch { slot, offset, len } => {
                let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                rustix::fs::fallocate(self.file(slot), hole, offset, len)?;
            }
            Step::Sync(_) => {}
            Step::SyncDirectory(path) => drop(File::open(at(path))?),
            Step::MakeDirectory(path) | Step::MakeDirectoryWith(path, _) => {
                fs::create_dir(at(path))?
            }
            Step::Symlink(path, target) => symlink(target, at(path))?,
            Step::Link(from, to) => fs::hard_link(at(from), at(to))?,
            Step::Unlink(path) => fs::remove_file(at(path))?,
            Step::RemoveDirectory(path) => fs::remove_dir(at(path))?,
            Step::Rename(from, to, mode) => {
                let flags = match mode {
                    RenameMode::NoReplace => RenameFlags::NOREPLACE,
                    RenameMode::Exchange => RenameFlags::EXCHANGE,
                    _ => RenameFlags::empty(),
                };
                rustix::fs::renameat_with(CWD, at(from), CWD, at(to), flags)?;
            }
            Step::Chmod(path, mode) => chmod(&at(path), *mode)?,
            Step::Chown(path, uid, gid) => chown(at(path), *uid, *gid)?,
            Step::Date(path, secs) => set_date(&at(path), *secs)?,
            Step::Xattr(path, name, Some(value)) => {
                rustix::fs::setxattr(at(path), name, value, XattrFlags::empty())?;
            }
            Step::Xattr(path, name, None) => rustix::fs::removexattr(at(path), name)?,
        }
        Ok(Vec::new())
    }

    pub fn snapshot(&self) -> Snapshot {
        self.try_snapshot().unwrap()
    }

    /// One state of a tree that write-back may be changing.
    pub fn steady_snapshot(&self) -> Snapshot {
        let mut last = None;
        loop {
            match self.try_snapshot().ok() {
                Some(tree) if last.as_ref() == Some(&tree) => return tree,
                tree => last = tree,
            }
        }
    }

    fn try_snapshot(&self) -> io::Result<Snapshot> {
        let (mut tree, mut open) = (Snapshot::new(), vec![PathBuf::new()]);
        while let Some(path) = open.pop() {
            let full = self.root.join(&path);
            let meta = fs::symlink_metadata(&full)?;
            let (kind, bytes) = if meta.is_dir() {
                for entry in fs::read_dir(&full)? {
                    open.push(path.join(entry?.file_name()));
                }
                (Kind::Directory, Vec::new())
            } else if meta.is_symlink() {
                (Kind::Symlink, fs::read_link(&full)?.into_os_string().into_vec())
            } else {
                (Kind::File, fs::read(&full)?)
            };
            let mut names = [0; 256];
            let len = rustix::fs::llistxattr(&full, &mut names)?;
            let names = names[..len].split(|byte| *byte == 0);
            let xattrs = names.filter(|name| name.starts_with(b"user.")).map(|name| {
                let mut value = [MaybeUninit::uninit(); 1 << 16];
                let (value, _) = rustix::fs::lgetxattr(&full, name, &mut value)?;
                Ok((OsStr::from_bytes(name).into(), value.to_vec()))
            });
            let (mode, nlink) = (meta.mode() as u16 & 0o7777, meta.nlink() as u32);
            let (date, xattrs) = (date(meta.mtime()), xattrs.collect::<io::Result<_>>()?);
            let item =
                Item { kind, mode, owner: (meta.uid(), meta.gid()), nlink, date, xattrs, bytes };
            let mtime = (meta.mtime(), meta.mtime_nsec() as u32);
            tree.insert(path, Seen { item, inode: meta.ino(), mtime });
        }
        Ok(tree)
    }

    /// Replaces all that the directory holds.
    pub fn become_like(&mut self, tree: &Snapshot) {
        self.files = Default::default();
        fs::remove_dir_all(&self.root).unwrap();
        let mut first_names = BTreeMap::new();
        for (path, Seen { item, inode, .. }) in tree {
            let path = self.root.join(path);
            match (first_names.insert(inode, path.clone()), item.kind) {
                (Some(other), _) => fs::hard_link(other, &path),
                (_, Kind::Directory) => fs::create_dir(&path),
                (_, Kind::Symlink) => symlink(OsStr::from_bytes(&item.bytes), &path),
                _ => fs::write(&path, &item.bytes),
            }
            .unwrap();
            lchown(&path, Some(item.owner.0), Some(item.owner.1)).unwrap();
        }
        for (path, seen) in tree.iter().filter(|(_, seen)| seen.item.kind != Kind::Symlink) {
            let (item, path) = (&seen.item, self.root.join(path));
            chmod(&path, item.mode).unwrap();
            item.date.inspect(|secs| set_date(&path, *secs).unwrap());
            for (name, value) in &item.xattrs {
                rustix::fs::setxattr(&path, name, value, XattrFlags::empty()).unwrap();
            }
        }
    }
}
