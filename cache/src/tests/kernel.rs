//! The checks that the kernel makes under `default_permissions` before it passes a call on, in its
//! order and from the attributes that the engine shows.

use std::path::Path;
use std::sync::LazyLock;

use rustix::io::Errno;

use super::rig::Rig;
use super::step::{Answer, Step};
use super::users::{Rights, SETID, STICKY, User};
use crate::types::{
    AttrChange, Kind, MAY_READ, MAY_SEARCH, MAY_WRITE, NodeId, RenameMode, Result, SETGID, SETUID,
};

static PROTECTS_HARD_LINKS: LazyLock<bool> = LazyLock::new(|| {
    std::fs::read_to_string("/proc/sys/fs/protected_hardlinks").unwrap().trim() != "0"
});

#[derive(Clone, Copy)]
struct Inode {
    id: NodeId,
    rights: Rights,
}

struct Kernel<'a> {
    rig: &'a Rig,
    user: User,
}

/// Takes a step as a user's process would.
pub fn take_as(rig: &mut Rig, user: User, step: &Step) -> Answer {
    rig.caller = user.caller();
    let admitted = Kernel { rig, user }.admit(step).map_err(|error| error.errno());
    let answer = admitted.and_then(|step| rig.take(&step));
    rig.caller = User::Root.caller();
    answer
}

fn require(holds: bool, errno: Errno) -> Result<()> {
    if holds { Ok(()) } else { Err(errno.into()) }
}

impl Kernel<'_> {
    fn inode(&self, id: NodeId) -> Result<Inode> {
        let attr = self.rig.call(|engine, by| engine.attr(by, id))?.attr;
        let rights = Rights { kind: attr.kind, mode: attr.mode, owner: (attr.uid, attr.gid) };
        Ok(Inode { id, rights })
    }

    fn permit(&self, wanted: u16, inode: Inode) -> Result<()> {
        require(self.user.may(wanted, inode.rights), Errno::ACCESS)
    }

    fn own(&self, inode: Inode) -> Result<()> {
        require(self.user.acts_as_owner(inode.rights), Errno::PERM)
    }

    fn walk(&self, path: &Path) -> Result<Inode> {
        match path.parent() {
            Some(_) => Ok(self.place(path)?.1.ok_or(Errno::NOENT)?),
            None => self.inode(NodeId::ROOT),
        }
    }

    /// A name's directory, and what has the name.
    fn place(&self, path: &Path) -> Result<(Inode, Option<Inode>)> {
        let dir = self.walk(path.parent().unwrap())?;
        require(dir.rights.kind == Kind::Directory, Errno::NOTDIR)?;
        self.permit(MAY_SEARCH, dir)?;
        let entry = self.rig.lookup(dir.id, path.file_name().unwrap())?;
        Ok((dir, entry.map(|entry| self.inode(entry.id)).transpose()?))
    }

    fn free_place(&self, path: &Path) -> Result<Inode> {
        let (dir, holder) = self.place(path)?;
        require(holder.is_none(), Errno::EXIST).map(|()| dir)
    }

    fn may_delete(&self, dir: Inode, victim: Inode, as_directory: bool) -> Result<()> {
        self.permit(MAY_WRITE, dir)?;
        if dir.rights.mode & STICKY != 0 {
            self.own(dir).or_else(|_| self.own(victim))?;
        }
        let errno = if as_directory { Errno::NOTDIR } else { Errno::ISDIR };
        require(is_directory(victim) == as_directory, errno)
    }

    fn may_link(&self, source: Inode) -> Result<()> {
        let Rights { kind, mode, .. } = source.rights;
        let is_safe = kind == Kind::File
            && mode & SETUID == 0
            && mode & (SETGID | 0o010) != SETGID | 0o010
            && self.user.may(MAY_READ | MAY_WRITE, source.rights);
        if is_safe || !*PROTECTS_HARD_LINKS { Ok(()) } else { self.own(source) }
    }

    fn may_rename(&self, from: &Path, to: &Path, mode: RenameMode) -> Result<()> {
        let ((from_dir, source), (to_dir, target)) = (self.place(from)?, self.place(to)?);
        let (source, swaps) = (source.ok_or(Errno::NOENT)?, mode == RenameMode::Exchange);
        require(mode != RenameMode::NoReplace || target.is_none(), Errno::EXIST)?;
        require(!swaps || target.is_some(), Errno::NOENT)?;
        if target.is_some_and(|target| target.id == source.id) {
            return Ok(());
        }
        self.may_delete(from_dir, source, is_directory(source))?;
        match target {
            Some(target) => {
                self.may_delete(to_dir, target, is_directory(if swaps { target } else { source }))?
            }
            None => self.permit(MAY_WRITE, to_dir)?,
        }
        let moved = [Some(source), target.filter(|_| swaps)].into_iter().flatten();
        moved
            .filter(|inode| from_dir.id != to_dir.id && is_directory(*inode))
            .try_for_each(|dir| self.permit(MAY_WRITE, dir))
    }

    /// The step as the engine gets it.
    fn admit(&self, step: &Step) -> Result<Step> {
        match step {
            Step::Create(_, path)
            | Step::CreateWith(_, path, _)
            | Step::MakeDirectory(path)
            | Step::MakeDirectoryWith(path, _)
            | Step::Symlink(path, _) => self.permit(MAY_WRITE, self.free_place(path)?)?,
            Step::Open(_, path) => self.permit(MAY_READ | MAY_WRITE, self.walk(path)?)?,
            Step::SyncDirectory(path) => self.permit(MAY_READ, self.walk(path)?)?,
            Step::Link(from, to) => {
                let (source, dir) = (self.walk(from)?, self.free_place(to)?);
                self.may_link(source).and_then(|()| self.permit(MAY_WRITE, dir))?;
            }
            Step::Unlink(path) | Step::RemoveDirectory(path) => {
                let (dir, victim) = self.place(path)?;
                let as_directory = matches!(step, Step::RemoveDirectory(_));
                self.may_delete(dir, victim.ok_or(Errno::NOENT)?, as_directory)?;
            }
            Step::Rename(from, to, mode) => self.may_rename(from, to, *mode)?,
            Step::Chmod(path, mode) => {
                let inode = self.walk(path)?;
                self.own(inode)?;
                if !self.user.acts_as_member(inode.rights.owner.1) {
                    return Ok(Step::Chmod(path.clone(), mode & !SETGID));
                }
            }
            Step::Chown(path, uid, gid) => {
                let inode = self.walk(path)?;
                self.own(inode)?;
                let (owner, group) = inode.rights.owner;
                require(
                    self.user == User::Root || uid.is_none_or(|uid| uid == owner),
                    Errno::PERM,
                )?;
                let may_give = |gid| gid == group || self.user.acts_as_member(gid);
                require(gid.is_none_or(may_give), Errno::PERM)?;
            }
            Step::Date(path, _) => self.own(self.walk(path)?)?,
            Step::Xattr(path, ..) => {
                let inode = self.walk(path)?;
                if is_directory(inode) && inode.rights.mode & STICKY != 0 {
                    self.own(inode)?;
                }
                self.permit(MAY_WRITE, inode)?;
            }
            Step::Write { slot, .. } | Step::Punch { slot, .. } if self.user != User::Root => {
                // An empty change of attributes announces that set-id bits are about to go.
                let id = self.rig.handles[*slot].as_ref().unwrap().node();
                if self.inode(id)?.rights.mode & SETID != 0 {
                    self.rig
                        .call(|engine, by| engine.set_attr(by, id, AttrChange::default(), true))?;
                }
            }
            _ => {}
        }
        Ok(step.clone())
    }
}

fn is_directory(inode: Inode) -> bool {
    inode.rights.kind == Kind::Directory
}
