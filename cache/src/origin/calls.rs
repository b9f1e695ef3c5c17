//! The calls that the origin can be asked to make, each as one user.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, RenameFlags};
use rustix::io::{Errno, fcntl_dupfd_cloexec};
use rustix::thread::CapabilitySet;

use super::acting::on_file;
use super::answers::{OriginError, Result, Usage, read_stat};
use super::attributes::{FoundXattrs, Subject};
use super::channel::Channel;
use super::faults::{Call, Faults};
use super::file::{Opened, OriginFile};
use super::listing;
use super::locks::{LockGuard, Locks};
use super::place::{Place, change_names};
use super::root::Root;
use super::throttle::Throttle;
use super::traits::Traits;
use super::umask::create_under;
use crate::types::{
    Abilities, AttrChange, Caller, Credentials, Error, Feature, Kind, LockKey, LockMode, NewNode,
    Opening, OriginPath, PartialXattrs, RenameMode, Stat, Xattrs,
};

/// The file that a call is about.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    Path(&'a OriginPath),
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
    features: AtomicU32,
    locks: Locks,
    throttle: Throttle,
}

impl Origin {
    /// Takes the filesystem that now holds the canonical path `root` to be the origin's.
    pub fn connect(root: &Path, faults: Option<Arc<dyn Faults>>) -> io::Result<Self> {
        let channel = Arc::new(Channel::new(Root::find(root)?, faults)?);
        let basic = Feature::Making(Kind::File).bit() | Feature::Making(Kind::Directory).bit();
        let features = if channel.root.traits().local { u32::MAX } else { basic }.into();
        Ok(Self { channel, features, locks: Locks::default(), throttle: Throttle::default() })
    }

    pub fn abilities(&self) -> Abilities {
        Abilities {
            features: self.features.load(Ordering::Relaxed),
            read_only: self.traits().read_only,
        }
    }

    pub fn learn(&self, feature: Feature) {
        self.features.fetch_or(feature.bit(), Ordering::Relaxed);
    }

    pub fn throttle(&self) -> &Throttle {
        &self.throttle
    }

    /// Fails unless the caller can wait for an origin that is there.
    pub fn may_ask(&self, caller: &Caller) -> crate::types::Result<()> {
        if self.is_offline() { Err(Error::Offline) } else { caller.may_wait() }
    }

    pub fn lock(
        &self,
        caller: &Caller,
        locks: &[(LockKey, LockMode)],
    ) -> crate::types::Result<LockGuard<'_>> {
        self.locks.acquire(&self.channel.health, caller, locks)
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
        let ask = |root: &Place| Ok(fs::fstatvfs(&root.directory)?.into());
        self.at(Call::Usage, &OriginPath::default(), Credentials::daemon(), ask)
    }

    pub fn stat(&self, target: Target, who: &Credentials) -> Result<Stat> {
        let path = match target {
            Target::File(file) => return file.stamp(false),
            Target::Path(path) => path,
        };
        self.at(Call::Stat, path, who, |place| {
            // Unlike `.`, the empty name needs no right to search the root.
            let name = if place.name == "." { OsStr::new("") } else { place.name };
            place.search(who, || read_stat(&place.directory, name, AtFlags::empty(), self.traits()))
        })
    }

    /// The entries of a directory, sorted by name. A name that vanishes meanwhile is left out.
    /// A user who may read the directory but not search it gets to see the names alone, but the
    /// cache cannot hold a name without its attributes: `searcher` is who looks at those.
    pub fn list(
        &self,
        path: &OriginPath,
        who: &Credentials,
        searcher: &Credentials,
    ) -> Result<Vec<(OsString, Stat)>> {
        self.at(Call::List, path, who, |place| listing::list(place, self.traits(), who, searcher))
    }

    pub fn read_link(&self, path: &OriginPath, who: &Credentials) -> Result<OsString> {
        self.at(Call::ReadLink, path, who, |place| {
            let read = || Ok(fs::readlinkat(&place.directory, place.name, Vec::new())?);
            Ok(OsString::from_vec(place.search(who, read)?.into_bytes()))
        })
    }

    /// Opens a regular file.
    pub fn open(
        &self,
        path: &OriginPath,
        opening: Opening,
        who: &Credentials,
    ) -> Result<OriginFile> {
        let opened = self.at(Call::Open, path, who, |place| Opened::named(place, opening, who))?;
        Ok(OriginFile::new(&self.channel, opened, path.as_path(), who))
    }

    /// Creates a regular file under a name that must be free.
    pub fn create(
        &self,
        path: &OriginPath,
        mode: u16,
        umask: u16,
        who: &Credentials,
    ) -> Result<OriginFile> {
        let opened = self.at(Call::Create, path, who, |place| {
            change_names(who, &[place], None, || {
                create_open(place, OFlags::CREATE | OFlags::EXCL, mode, umask)
            })
        })?;
        Ok(OriginFile::new(&self.channel, opened, path.as_path(), who))
    }

    /// Creates a regular file with no name, which [`Self::link`] can give it.
    pub fn tmpfile(
        &self,
        directory: &OriginPath,
        mode: u16,
        umask: u16,
        who: &Credentials,
    ) -> Result<OriginFile> {
        let inside = directory.join(".");
        let opened = self.channel.by_path(Call::Create, directory.as_path(), || {
            let place = Place::find(&self.channel.root, &inside, who)?;
            change_names(who, &[&place], None, || create_open(&place, OFlags::TMPFILE, mode, umask))
        })?;
        Ok(OriginFile::new(&self.channel, opened, directory.as_path(), who))
    }

    pub fn make(
        &self,
        path: &OriginPath,
        what: Special,
        mode: u16,
        umask: u16,
        who: &Credentials,
    ) -> Result<()> {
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
            change_names(who, &[place], None, || match what {
                Special::Symlink(_) => make(Mode::empty()),
                _ => create_under(directory, mode, umask, make, |()| place.pin()),
            })
        })
    }

    /// Makes a node of any kind, and describes it. A regular file comes back open.
    pub fn make_node(
        &self,
        path: &OriginPath,
        what: &NewNode,
        mode: u16,
        umask: u16,
        who: &Credentials,
    ) -> Result<(Stat, Option<OriginFile>)> {
        let special = match what {
            NewNode::Node { kind: Kind::File, .. } => {
                let file = self.create(path, mode, umask, who)?;
                return Ok((file.stamp(false)?, Some(file)));
            }
            NewNode::Directory => Special::Directory,
            NewNode::Symlink(target) => Special::Symlink(target),
            NewNode::Node { kind, rdev } => Special::Node { kind: *kind, rdev: *rdev },
        };
        self.make(path, special, mode, umask, who)?;
        Ok((self.stat(Target::Path(path), who)?, None))
    }

    pub fn link(&self, from: Target, to: &OriginPath, who: &Credentials) -> Result<()> {
        self.at(Call::Link, to, who, |to| {
            let link = |from: Subject| change_names(who, &[to], Some(from.file), || from.link(to));
            match from {
                Target::Path(path) => {
                    let pinned = Place::find(&self.channel.root, path, who)?.pin_as(who)?;
                    link(Subject { file: pinned.as_fd(), access: None })
                }
                Target::File(file) => link(file.subject()?),
            }
        })
    }

    pub fn remove(&self, path: &OriginPath, directory: bool, who: &Credentials) -> Result<()> {
        let flags = if directory { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        self.at(Call::Remove, path, who, |place| {
            change_names(who, &[place], None, || {
                Ok(fs::unlinkat(&place.directory, place.name, flags)?)
            })
        })
    }

    pub fn rename(
        &self,
        from: &OriginPath,
        to: &OriginPath,
        mode: RenameMode,
        who: &Credentials,
    ) -> Result<()> {
        let flags = match mode {
            RenameMode::Replace => RenameFlags::empty(),
            RenameMode::NoReplace => RenameFlags::NOREPLACE,
            RenameMode::Exchange => RenameFlags::EXCHANGE,
            RenameMode::Whiteout => RenameFlags::WHITEOUT,
        };
        self.at(Call::Rename, from, who, |from| {
            let to = Place::find(&self.channel.root, to, who)?;
            change_names(who, &[from, &to], None, || {
                Ok(fs::renameat_with(&from.directory, from.name, &to.directory, to.name, flags)?)
            })
        })
    }

    /// Changes the owner, then the size, the mode and the times, and stops at the first error.
    pub fn change(&self, target: Target, change: &AttrChange, who: &Credentials) -> Result<()> {
        self.on(Call::Change, target, who, |subject| subject.change(change))
    }

    /// `OPNOTSUPP` if the filesystem has no xattrs.
    pub fn xattrs(&self, target: Target, who: &Credentials) -> Result<FoundXattrs> {
        self.on(Call::Xattrs, target, who, |subject| subject.xattrs())
    }

    /// The same, in the form in which they are cached.
    pub fn cached_xattrs(&self, target: Target, who: &Credentials) -> crate::types::Result<Xattrs> {
        let sees_all = who.has(Credentials::daemon().capabilities() & CapabilitySet::SYS_ADMIN);
        Ok(match self.xattrs(target, who) {
            Ok((all, unreadable)) if sees_all && unreadable.is_empty() => Xattrs::Known(all.into()),
            Ok((readable, unreadable)) => Xattrs::Partial(Box::new(PartialXattrs {
                readable: readable.into(),
                unreadable,
                is_stale: false,
            })),
            Err(OriginError::Refused(Errno::OPNOTSUPP)) => Xattrs::Unsupported,
            Err(error) => return Err(error.into()),
        })
    }

    /// Sets an xattr, or removes it if there is no `value`.
    pub fn set_xattr(
        &self,
        target: Target,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: i32,
        who: &Credentials,
    ) -> Result<()> {
        self.on(Call::SetXattr, target, who, |subject| subject.set_xattr(name, value, flags))
    }

    /// Makes the names in a directory durable, where the origin has a way to. This changes and
    /// fetches nothing, so the daemon does it. Servers that refuse the daemon commit names at once.
    pub fn sync_directory(&self, path: &OriginPath) -> Result<()> {
        self.channel.by_path(Call::SyncDirectory, path.as_path(), || {
            // SFTP has no such request, and opening the directory would be a round trip.
            if self.channel.root.kind() == "fuse.sshfs" {
                return Ok(());
            }
            let opened = Place::find(&self.channel.root, path, Credentials::daemon())
                .and_then(|place| place.open(OFlags::RDONLY | OFlags::DIRECTORY, Mode::empty()));
            match opened.and_then(|directory| Ok(fs::fsync(directory)?)) {
                Err(OriginError::Refused(
                    Errno::ACCESS | Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP,
                )) => Ok(()),
                synced => synced,
            }
        })
    }

    /// Finds `path` as `who`, then runs `act` there.
    fn at<T>(
        &self,
        call: Call,
        path: &OriginPath,
        who: &Credentials,
        act: impl Fn(&Place) -> Result<T>,
    ) -> Result<T> {
        self.channel
            .by_path(call, path.as_path(), || act(&Place::find(&self.channel.root, path, who)?))
    }

    /// Runs `act` on a file as `who`.
    fn on<T>(
        &self,
        call: Call,
        target: Target,
        who: &Credentials,
        act: impl Fn(Subject) -> Result<T>,
    ) -> Result<T> {
        let act = |subject: Subject| on_file(who, subject.file, || act(subject));
        match target {
            Target::Path(path) => self.at(call, path, who, |place| {
                act(Subject { file: place.pin_as(who)?.as_fd(), access: None })
            }),
            Target::File(file) => file.call(call, |_, _| act(file.subject()?)),
        }
    }
}

fn create_open(place: &Place, how: OFlags, mode: u16, umask: u16) -> Result<Opened> {
    let access = OFlags::RDWR;
    let create = |mode| place.open(how | access, mode);
    let find = |file: &OwnedFd| Ok(fcntl_dupfd_cloexec(file, 0)?);
    let file = create_under(place.directory.as_fd(), mode, umask, create, find)?;
    Ok(Opened { file, access, opening: Opening::Write, connection: place.connection })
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
