//! The calls that the origin can be asked to make, each as one user.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RenameFlags};
use rustix::io::{Errno, fcntl_dupfd_cloexec};

use super::acting::{Who, as_daemon_or_user, as_user};
use super::answers::{OriginError, Result, Usage};
use super::attributes::Subject;
use super::channel::Channel;
use super::faults::{Call, Faults};
use super::file::{Opened, OriginFile};
use super::filesystem::Traits;
use super::listing;
use super::root::{Place, Root};
use super::umask::create_under;
use crate::types::{AttrChange, Kind, RenameMode, Stat};

/// The file that a call is about.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    Path(&'a Path),
    File(&'a OriginFile),
}

/// A file that is made without being opened.
#[derive(Clone, Copy, Debug)]
pub enum Special<'a> {
    Directory,
    Symlink(&'a OsStr),
    Node { kind: Kind, rdev: u32 },
}

/// The slow directory.
pub struct Origin {
    pub(super) channel: Arc<Channel>,
}

impl Origin {
    /// Takes the filesystem that now holds the canonical path `root` to be the origin's.
    pub fn connect(root: &Path, faults: Option<Arc<dyn Faults>>) -> io::Result<Self> {
        Ok(Self { channel: Arc::new(Channel::new(Root::find(root)?, faults)?) })
    }

    /// Names the origin's filesystem for people and for the superblock. A remount keeps the name.
    pub fn filesystem(&self) -> String {
        self.channel.root.filesystem().to_owned()
    }

    pub fn traits(&self) -> Traits {
        self.channel.root.traits()
    }

    /// Sets how long the origin may be silent before it counts as offline.
    pub fn set_timeout(&self, timeout: Duration) {
        self.channel.health.set_timeout(timeout);
    }

    /// How long the probe has gone unanswered.
    pub fn silent_for(&self) -> Duration {
        self.channel.health.silent_for()
    }

    /// Disconnected, replaced by another filesystem, or silent for the timeout. Calls fail at once.
    pub fn is_offline(&self) -> bool {
        self.channel.health.is_offline()
    }

    /// When a mount that has now been silent for the timeout was detached or mounted over. Calls
    /// from before then may never return, although the origin is no longer silent.
    pub fn stranded_before(&self) -> Option<Instant> {
        self.channel.health.stranded_before()
    }

    /// Grows whenever the origin comes back or is mounted afresh. Older files should be reopened.
    pub fn connection(&self) -> u64 {
        self.channel.root.connection()
    }

    pub fn usage(&self) -> Result<Usage> {
        self.at(Call::Usage, Path::new(""), None, |root| Ok(fs::fstatvfs(&root.directory)?.into()))
    }

    pub fn stat(&self, target: Target, who: Who) -> Result<Stat> {
        self.on(Call::Stat, target, who, |subject| subject.stat(self.traits()))
    }

    /// The entries of a directory, sorted by name. A name that vanishes meanwhile is left out.
    pub fn list(&self, path: &Path, who: Who) -> Result<Vec<(OsString, Stat)>> {
        self.channel.by_path(Call::List, path, || {
            listing::list(&self.channel.root.locate(path, who)?, self.traits(), who)
        })
    }

    pub fn read_link(&self, path: &Path, who: Who) -> Result<OsString> {
        self.at(Call::ReadLink, path, who, |place| {
            let target = fs::readlinkat(&place.directory, place.name, Vec::new())?;
            Ok(OsString::from_vec(target.into_bytes()))
        })
    }

    /// Opens a regular file. One opened to `write` can also be read, unless the origin refuses that.
    pub fn open(&self, path: &Path, write: bool, who: Who) -> Result<OriginFile> {
        let opened = self.at(Call::Open, path, who, |place| {
            match Opened::existing(place, if write { OFlags::RDWR } else { OFlags::RDONLY }) {
                Err(OriginError::Refused(Errno::ACCESS | Errno::PERM | Errno::OPNOTSUPP))
                    if write =>
                {
                    Opened::existing(place, OFlags::WRONLY)
                }
                opened => opened,
            }
        })?;
        Ok(OriginFile::new(&self.channel, opened, path, who))
    }

    /// Creates a regular file under a name that must be free.
    pub fn create(&self, path: &Path, mode: u16, umask: u16, who: Who) -> Result<OriginFile> {
        let opened = self.at(Call::Create, path, who, |place| {
            create_open(place, OFlags::CREATE | OFlags::EXCL, mode, umask)
        })?;
        Ok(OriginFile::new(&self.channel, opened, path, who))
    }

    /// Creates a regular file with no name, which [`Self::link`] can give it.
    pub fn tmpfile(&self, directory: &Path, mode: u16, umask: u16, who: Who) -> Result<OriginFile> {
        let inside = directory.join(".");
        let opened = self.channel.by_path(Call::Create, directory, || {
            let place = self.channel.root.locate(&inside, who)?;
            as_user(who, || create_open(&place, OFlags::TMPFILE, mode, umask))
        })?;
        Ok(OriginFile::new(&self.channel, opened, directory, who))
    }

    pub fn make(&self, path: &Path, what: Special, mode: u16, umask: u16, who: Who) -> Result<()> {
        self.at(Call::Make, path, who, |place| {
            let (directory, name) = (place.directory.as_fd(), place.name);
            let make = |mode| {
                Ok(match what {
                    Special::Directory => fs::mkdirat(directory, name, mode),
                    Special::Symlink(target) => fs::symlinkat(target, directory, name),
                    Special::Node { kind, rdev } => {
                        fs::mknodat(directory, name, node_type(kind)?, mode, rdev.into())
                    }
                }?)
            };
            match what {
                Special::Symlink(_) => make(Mode::empty()),
                _ => create_under(directory, mode, umask, make, |()| place.pin()),
            }
        })
    }

    pub fn link(&self, from: Target, to: &Path, who: Who) -> Result<()> {
        let root = &self.channel.root;
        self.channel.by_path(Call::Link, to, || {
            let to = root.locate(to, who)?;
            let link = |from: Subject| as_user(who, || from.link(&to));
            match from {
                Target::Path(path) => link(Subject::Named(&root.locate(path, who)?)),
                Target::File(file) => link(open_subject(file)?),
            }
        })
    }

    pub fn remove(&self, path: &Path, directory: bool, who: Who) -> Result<()> {
        let flags = if directory { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        self.at(Call::Remove, path, who, |place| {
            Ok(fs::unlinkat(&place.directory, place.name, flags)?)
        })
    }

    pub fn rename(&self, from: &Path, to: &Path, mode: RenameMode, who: Who) -> Result<()> {
        let flags = match mode {
            RenameMode::Replace => RenameFlags::empty(),
            RenameMode::NoReplace => RenameFlags::NOREPLACE,
            RenameMode::Exchange => RenameFlags::EXCHANGE,
            RenameMode::Whiteout => RenameFlags::WHITEOUT,
        };
        let root = &self.channel.root;
        self.channel.by_path(Call::Rename, from, || {
            let (from, to) = (root.locate(from, who)?, root.locate(to, who)?);
            as_user(who, || {
                Ok(fs::renameat_with(&from.directory, from.name, &to.directory, to.name, flags)?)
            })
        })
    }

    /// Changes the owner, then the size, the mode and the times, and stops at the first error.
    pub fn change(&self, target: Target, change: &AttrChange, who: Who) -> Result<()> {
        self.on(Call::Change, target, who, |subject| subject.change(change))
    }

    /// All xattrs with their values. `OPNOTSUPP` if the filesystem has none.
    pub fn xattrs(&self, target: Target, who: Who) -> Result<Vec<(OsString, Vec<u8>)>> {
        self.on(Call::Xattrs, target, who, |subject| subject.xattrs())
    }

    /// Sets an xattr, or removes it if there is no `value`.
    pub fn set_xattr(
        &self,
        target: Target,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
        who: Who,
    ) -> Result<()> {
        self.on(Call::SetXattr, target, who, |subject| subject.set_xattr(name, value, flags))
    }

    /// Makes the names in a directory durable, where the origin has a way to.
    pub fn sync_directory(&self, path: &Path, who: Who) -> Result<()> {
        self.channel.by_path(Call::SyncDirectory, path, || {
            // SFTP has no such request, and opening the directory would be a round trip.
            if self.channel.root.kind() == "fuse.sshfs" {
                return Ok(());
            }
            let place = self.channel.root.locate(path, who)?;
            let open = || place.open(OFlags::RDONLY | OFlags::DIRECTORY, Mode::empty());
            match as_daemon_or_user(who, open).and_then(|directory| Ok(fs::fsync(directory)?)) {
                Err(OriginError::Refused(
                    Errno::ACCESS | Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP,
                )) => Ok(()),
                synced => synced,
            }
        })
    }

    /// Finds `path`, then makes `call` there as `who`.
    fn at<T>(
        &self,
        call: Call,
        path: &Path,
        who: Who,
        act: impl Fn(&Place) -> Result<T>,
    ) -> Result<T> {
        self.channel.by_path(call, path, || {
            let place = self.channel.root.locate(path, who)?;
            as_user(who, || act(&place))
        })
    }

    fn on<T>(
        &self,
        call: Call,
        target: Target,
        who: Who,
        act: impl Fn(Subject) -> Result<T>,
    ) -> Result<T> {
        match target {
            Target::Path(path) => self.at(call, path, who, |place| act(Subject::Named(place))),
            Target::File(file) => file.call(call, |_, _| as_user(who, || act(open_subject(file)?))),
        }
    }
}

fn open_subject(file: &OriginFile) -> Result<Subject<'_>> {
    Ok(Subject::Open { file: file.descriptor()?, writable: file.can_write() })
}

fn create_open(place: &Place, how: OFlags, mode: u16, umask: u16) -> Result<Opened> {
    let access = OFlags::RDWR;
    let create = |mode| place.open(how | access, mode);
    let find = |file: &OwnedFd| Ok(fcntl_dupfd_cloexec(file, 0)?);
    let file = create_under(place.directory.as_fd(), mode, umask, create, find)?;
    Ok(Opened { file, access, connection: place.connection })
}

fn node_type(kind: Kind) -> Result<FileType> {
    Ok(match kind {
        Kind::File => FileType::RegularFile,
        Kind::Fifo => FileType::Fifo,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharacterDevice,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::Directory | Kind::Symlink => return Err(Errno::INVAL.into()),
    })
}
