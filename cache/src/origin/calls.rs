//! The calls that the origin can be asked to make, each as one user.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{self, AtFlags, FileType, IFlags, Mode, OFlags, RenameFlags};
use rustix::io::{Errno, fcntl_dupfd_cloexec};
use rustix::thread::CapabilitySet;

use super::acting::{check_access, on_file};
use super::answers::{OriginError, Result, inode_flags};
use super::attributes::{FoundXattrs, Subject};
use super::faults::Call;
use super::file::{Opened, OriginFile};
use super::listing;
use super::place::{Place, change_names};
use super::stat::read_stat;
use super::state::Origin;
use super::umask::create_under;
use crate::types::{
    AttrChange, Credentials, FileFlags, Kind, NewNode, Opening, OriginPath, PartialXattrs,
    RenameMode, Stat, VolumeId, Xattrs, spelling,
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

impl Origin {
    pub fn stat(&self, target: Target, who: &Credentials) -> Result<Stat> {
        let path = match target {
            Target::File(file) => return file.stamp(false),
            Target::Path(path) => path,
        };
        if let Some(parent) =
            path.as_path().parent().filter(|_| self.volumes.is_mount_point(path.as_path()))
        {
            // The way there is the parent's, and must not fail for what is mounted at its end.
            let beside = path.with_name(".".as_ref()).through(VolumeId::UNKNOWN, false);
            let place = self
                .volumes
                .holding(parent)?
                .by_path(Call::Stat, parent, || self.volumes.place(&beside, who))?;
            let stat = listing::stat_mount_point(
                &self.volumes,
                path.as_path(),
                place.directory.as_fd(),
                who,
                Duration::MAX,
            )?;
            let is_expected =
                path.volume().may_be(VolumeId::ROOT) || self.volumes.place(path, who).is_ok();
            return if is_expected { Ok(stat) } else { Err(OriginError::Offline) };
        }
        let stat = self.stat_name(path, who)?;
        if stat.flags.contains(FileFlags::MOUNT_POINT) && path.as_path().parent().is_some() {
            self.volumes.follow_renames();
            if self.volumes.is_mount_point(path.as_path()) {
                return self.stat(target, who);
            }
        }
        self.learn_folding(path, &stat, who);
        Ok(stat)
    }

    pub(super) fn stat_name(&self, path: &OriginPath, who: &Credentials) -> Result<Stat> {
        self.at(Call::Stat, path, who, |place| {
            // Unlike `.`, the empty name needs no right to search the root.
            let name = if place.name == "." { OsStr::new("") } else { place.name };
            place.search(who, || {
                read_stat(place.directory.as_fd(), name, AtFlags::empty(), place.volume.traits())
            })
        })
    }

    /// Whether a lookup finds the name, be it only that of a file which has since been replaced.
    pub fn finds_name(&self, path: &OriginPath, who: &Credentials) -> bool {
        self.at(Call::Stat, path, who, |place| place.pin_as(who)).is_ok()
    }

    /// Whether the origin would let `who` change the names in a directory.
    pub fn check_directory(&self, path: &OriginPath, who: &Credentials) -> Result<()> {
        self.inside(Call::Stat, path, who, |place| {
            let directory = place.directory.as_fd();
            on_file(who, directory, || {
                check_access(directory, fs::Access::WRITE_OK | fs::Access::EXEC_OK)?;
                let flags = place
                    .volume
                    .traits()
                    .hides_flags
                    .then(|| inode_flags(directory, c"."))
                    .flatten();
                if flags.is_some_and(|flags| flags.intersects(IFlags::IMMUTABLE | IFlags::APPEND)) {
                    Err(Errno::PERM.into())
                } else {
                    Ok(())
                }
            })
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
        let list =
            |place: &Place| listing::list(&self.volumes, path.as_path(), place, who, searcher);
        let entries = self.inside(Call::List, path, who, list)?;
        let has_letters = |(name, _): &&(OsString, Stat)| spelling::other_case(name).is_some();
        let is_directory = |(_, stat): &&(OsString, Stat)| stat.attr.kind == Kind::Directory;
        entries
            .iter()
            .filter(has_letters)
            .min_by_key(is_directory)
            .inspect(|(name, stat)| self.learn_folding(&path.join(name), stat, searcher));
        Ok(entries)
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
        self.at(Call::Open, path, who, |place| {
            Ok(OriginFile::new(
                &place.volume,
                Opened::named(place, opening, who)?,
                path.as_path(),
                who,
            ))
        })
    }

    /// Opens a file for its owner, whatever its mode, as an NFS server does.
    pub fn open_own(
        &self,
        path: &OriginPath,
        opening: Opening,
        who: &Credentials,
    ) -> Result<OriginFile> {
        self.at(Call::Open, path, who, |place| {
            let opened = Opened::own(place, opening, who)?;
            Ok(OriginFile::new(&place.volume, opened, path.as_path(), who))
        })
    }

    /// Creates a regular file under a name that must be free.
    pub fn create(
        &self,
        path: &OriginPath,
        mode: u16,
        umask: u16,
        opening: Opening,
        who: &Credentials,
    ) -> Result<OriginFile> {
        self.at(Call::Create, path, who, |place| {
            let create = || create_open(place, OFlags::CREATE | OFlags::EXCL, mode, umask, opening);
            Ok(OriginFile::new(
                &place.volume,
                change_names(who, &[place], None, create)?,
                path.as_path(),
                who,
            ))
        })
    }

    /// Creates a regular file with no name, which [`Self::link`] can give it.
    pub fn tmpfile(
        &self,
        directory: &OriginPath,
        mode: u16,
        umask: u16,
        who: &Credentials,
    ) -> Result<OriginFile> {
        self.inside(Call::Create, directory, who, |place| {
            let create = || create_open(place, OFlags::TMPFILE, mode, umask, Opening::Write);
            Ok(OriginFile::new(
                &place.volume,
                change_names(who, &[place], None, create)?,
                directory.as_path(),
                who,
            ))
        })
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
        opening: Opening,
        who: &Credentials,
    ) -> Result<(Stat, Option<OriginFile>)> {
        let special = match what {
            NewNode::Node { kind: Kind::File, .. } => {
                let file = self.create(path, mode, umask, opening, who)?;
                let stat = file.stamp(false)?;
                self.learn_folding(path, &stat, who);
                return Ok((stat, Some(file)));
            }
            NewNode::Directory => Special::Directory,
            NewNode::Symlink(target) => Special::Symlink(target),
            NewNode::Node { kind, rdev } => Special::Node { kind: *kind, rdev: *rdev },
        };
        self.make(path, special, mode, umask, who)?;
        Ok((self.stat(Target::Path(path), who)?, None))
    }

    pub fn link(&self, from: Target, to: &OriginPath, who: &Credentials) -> Result<()> {
        let to_path = to.as_path();
        self.at(Call::Link, to, who, |to| {
            let link = |from: Subject| change_names(who, &[to], Some(from.file), || from.link(to));
            match from {
                Target::Path(path) => {
                    self.before_move(path.as_path(), to_path)?;
                    let pinned = self.volumes.place(path, who)?.pin_as(who)?;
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
        let (from_path, stored) = (from.as_path(), self.as_stored(to));
        self.at(Call::Rename, from, who, |from| {
            self.before_move(from_path, to.as_path())?;
            let to = self.volumes.place(&stored, who)?;
            change_names(who, &[from, &to], None, || {
                Ok(fs::renameat_with(&from.directory, from.name, &to.directory, to.name, flags)?)
            })
        })?;
        let is_above_mounts = |path: &OriginPath| self.volumes.has_mounts_under(path.as_path());
        if is_above_mounts(from) || is_above_mounts(to) {
            self.volumes.follow_renames();
        }
        Ok(())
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
        let volume = self.volumes.holding(path.as_path())?;
        volume.by_path(Call::SyncDirectory, path.as_path(), || {
            if !volume.traits().syncs_directories {
                return Ok(());
            }
            let opened = self
                .volumes
                .place(path, Credentials::daemon())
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
        let (volume, stored) = (self.volumes.holding(path.as_path())?, self.as_stored(path));
        volume.by_path(call, path.as_path(), || act(&self.volumes.place(&stored, who)?))
    }

    /// The same for a directory, which this enters, and so has an automounter mount.
    fn inside<T>(
        &self,
        call: Call,
        path: &OriginPath,
        who: &Credentials,
        act: impl Fn(&Place) -> Result<T>,
    ) -> Result<T> {
        let (volume, inside) = (self.volumes.holding(path.as_path())?, path.join("."));
        volume.by_path(call, path.as_path(), || act(&self.volumes.place(&inside, who)?))
    }

    fn as_stored<'a>(&self, path: &'a OriginPath) -> Cow<'a, OriginPath> {
        let stored = self.volumes.faults().and_then(|faults| faults.stored_name(path.as_path()));
        stored.map_or(Cow::Borrowed(path), |name| Cow::Owned(path.with_name(&name)))
    }

    fn before_move(&self, from: &Path, to: &Path) -> Result<()> {
        Ok(self.volumes.faults().map_or(Ok(()), |faults| faults.before_move(from, to))?)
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

fn create_open(
    place: &Place,
    how: OFlags,
    mode: u16,
    umask: u16,
    opening: Opening,
) -> Result<Opened> {
    let access = if opening == Opening::WriteOnly { OFlags::WRONLY } else { OFlags::RDWR };
    let create = |mode| place.open(how | access, mode);
    let find = |file: &OwnedFd| Ok(fcntl_dupfd_cloexec(file, 0)?);
    let file = create_under(place.directory.as_fd(), mode, umask, create, find)?;
    Ok(Opened { file, access, opening, connection: place.connection })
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
