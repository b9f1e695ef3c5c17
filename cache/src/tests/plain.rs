//! Steps taken on a plain directory: the model, or the origin behind the engine's back.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{CWD, FallocateFlags, RenameFlags, XattrFlags};

use super::step::{Answer, Item, SLOTS, Seen, Slot, Snapshot, Step, date, pattern};
use crate::types::{Kind, RenameMode};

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
    File::open(path)?.set_modified(UNIX_EPOCH + Duration::from_secs(secs as u64))
}

impl Plain {
    pub fn new(root: PathBuf) -> Self {
        Self { root, files: Default::default() }
    }

    pub fn file(&self, slot: Slot) -> &File {
        self.files[slot].as_ref().unwrap()
    }

    pub fn take(&mut self, step: &Step) -> Answer {
        self.try_take(step).map_err(|error| error.raw_os_error().unwrap())
    }

    fn try_take(&mut self, step: &Step) -> io::Result<Vec<u8>> {
        let at = |path| self.root.join(path);
        match step {
            Step::Create(slot, path) => {
                self.files[*slot] = Some(File::create_new(at(path))?);
                chmod(&self.root.join(path), FILE_MODE)?;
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
            Step::Sync(_) | Step::SyncDirectory(_) => {}
            Step::MakeDirectory(path) => {
                fs::create_dir(at(path))?;
                chmod(&at(path), DIRECTORY_MODE)?;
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
            Step::Date(path, secs) => set_date(&at(path), *secs)?,
            Step::Xattr(path, name, Some(value)) => {
                rustix::fs::setxattr(at(path), name, value, XattrFlags::empty())?;
            }
            Step::Xattr(path, name, None) => rustix::fs::removexattr(at(path), name)?,
        }
        Ok(Vec::new())
    }

    pub fn snapshot(&self) -> Snapshot {
        let (mut tree, mut open) = (Snapshot::new(), vec![PathBuf::new()]);
        while let Some(path) = open.pop() {
            let full = self.root.join(&path);
            let meta = fs::symlink_metadata(&full).unwrap();
            let (kind, bytes) = if meta.is_dir() {
                let entries = fs::read_dir(&full).unwrap();
                open.extend(entries.map(|entry| path.join(entry.unwrap().file_name())));
                (Kind::Directory, Vec::new())
            } else if meta.is_symlink() {
                (Kind::Symlink, fs::read_link(&full).unwrap().into_os_string().into_vec())
            } else {
                (Kind::File, fs::read(&full).unwrap())
            };
            let (mut names, mut value) = ([0; 256], [0; 16]);
            let len = rustix::fs::llistxattr(&full, &mut names).unwrap();
            let names = names[..len].split(|byte| *byte == 0);
            let xattrs = names.filter(|name| name.starts_with(b"user.")).map(|name| {
                let len = rustix::fs::lgetxattr(&full, name, &mut value).unwrap();
                (OsStr::from_bytes(name).into(), value[..len].to_vec())
            });
            let (mode, nlink) = (meta.mode() as u16 & 0o7777, meta.nlink() as u32);
            let (date, xattrs) = (date(meta.mtime()), xattrs.collect());
            let item = Item { kind, mode, nlink, date, xattrs, bytes };
            let mtime = (meta.mtime(), meta.mtime_nsec() as u32);
            tree.insert(path, Seen { item, inode: meta.ino(), mtime });
        }
        tree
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
