//! The users of the model, and their rights by the kernel's rules. None of this asks the engine's
//! own code, which it is there to check.

use std::path::Path;

use fastrand::Rng;
use rustix::process::{Gid, Uid, getegid, geteuid, getgroups};
use rustix::thread::{
    CapabilitySet, CapabilitySets, capabilities, set_capabilities, set_thread_groups,
    set_thread_res_gid, set_thread_res_uid,
};

use super::step::{Item, Snapshot, Step};
use crate::types::{Caller, Credentials, Kind, MAY_READ, MAY_SEARCH};

pub const SETID: u16 = 0o6000;
pub const STICKY: u16 = 0o1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum User {
    Root,
    Ann,
    /// Is also in Ann's group.
    Bob,
    Eve,
    /// Has CAP_DAC_OVERRIDE.
    Backup,
}

#[derive(Clone, Copy)]
pub struct Rights {
    pub kind: Kind,
    pub mode: u16,
    pub owner: (u32, u32),
}

impl From<&Item> for Rights {
    fn from(item: &Item) -> Self {
        Self { kind: item.kind, mode: item.mode, owner: item.owner }
    }
}

impl User {
    pub const ALL: [Self; 5] = [Self::Root, Self::Ann, Self::Bob, Self::Eve, Self::Backup];
    pub const ORDINARY: [Self; 3] = [Self::Ann, Self::Bob, Self::Eve];

    pub fn uid(self) -> u32 {
        if self == Self::Root { 0 } else { 1000 + self as u32 }
    }

    pub fn gid(self) -> u32 {
        if self == Self::Root { 0 } else { 2000 + self as u32 }
    }

    fn groups(self) -> Vec<u32> {
        Vec::from_iter((self == Self::Bob).then(|| Self::Ann.gid()))
    }

    fn capabilities(self) -> CapabilitySet {
        if self == Self::Backup { CapabilitySet::DAC_OVERRIDE } else { CapabilitySet::empty() }
    }

    pub fn caller(self) -> Caller {
        if self == Self::Root {
            return Caller::daemon();
        }
        let (groups, capabilities) = (self.groups(), self.capabilities());
        let who = Credentials::new(self.uid(), self.gid(), groups, capabilities, None);
        Caller::with_credentials(who)
    }

    /// Has this thread be the user for one call.
    pub fn act<T>(self, call: impl FnOnce() -> T) -> T {
        if self == Self::Root {
            return call();
        }
        assert!(geteuid().is_root(), "only root can act as other users");
        let (gid, groups, held) = (getegid(), getgroups().unwrap(), capabilities(None).unwrap());
        set_thread_groups(&Vec::from_iter(self.groups().into_iter().map(Gid::from_raw))).unwrap();
        set_thread_res_gid(None, Gid::from_raw(self.gid()), None).unwrap();
        set_thread_res_uid(None, Uid::from_raw(self.uid()), None).unwrap();
        set_capabilities(None, CapabilitySets { effective: self.capabilities(), ..held }).unwrap();
        let result = call();
        set_thread_res_uid(None, Uid::ROOT, None).unwrap();
        set_capabilities(None, held).unwrap();
        set_thread_res_gid(None, gid, None).unwrap();
        set_thread_groups(&groups).unwrap();
        result
    }

    pub fn acts_as_owner(self, file: Rights) -> bool {
        self == Self::Root || self.uid() == file.owner.0
    }

    pub fn acts_as_member(self, gid: u32) -> bool {
        self == Self::Root || self.gid() == gid || self.groups().contains(&gid)
    }

    pub fn may(self, wanted: u16, file: Rights) -> bool {
        let shift = match file.owner {
            _ if matches!(self, Self::Root | Self::Backup) => return true,
            (uid, _) if uid == self.uid() => 6,
            (_, gid) if self.acts_as_member(gid) => 3,
            _ => 0,
        };
        (file.mode >> shift) & wanted == wanted
    }

    pub fn may_read(self, tree: &Snapshot, path: &Path) -> bool {
        let may = |wanted, path: &Path| self.may(wanted, (&tree[path].item).into());
        may(MAY_READ, path) && path.ancestors().skip(1).all(|dir| may(MAY_SEARCH, dir))
    }

    /// Who takes a step: often the owner of what it is about, so that most steps are allowed.
    pub fn draw(rng: &mut Rng, tree: &Snapshot, step: &Step) -> Self {
        let subject = step.path().and_then(|path| path.ancestors().find_map(|path| tree.get(path)));
        let owns = |user: &Self| subject.is_some_and(|seen| seen.item.owner.0 == user.uid());
        let owner = Self::ALL.into_iter().find(owns).filter(|user| *user != Self::Root);
        owner.filter(|_| rng.bool()).unwrap_or_else(|| rng.choice(Self::ALL).unwrap())
    }
}

/// A change of the owners or the mode of what is at `path`.
pub fn draw_rights(rng: &mut Rng, path: &Path, kind: Kind) -> Step {
    const OF_FILES: [u16; 12] =
        [0o666, 0o666, 0o664, 0o644, 0o600, 0o444, 0o400, 0, 0o4777, 0o2777, 0o6775, 0o2666];
    const OF_DIRECTORIES: [u16; 10] =
        [0o777, 0o777, 0o1777, 0o2777, 0o3775, 0o770, 0o755, 0o700, 0o555, 0o600];
    if rng.u8(..3) == 0 {
        let (user, group) = (rng.choice(User::ALL).unwrap(), rng.choice(User::ALL).unwrap());
        let uid = rng.bool().then(|| user.uid());
        return Step::Chown(path.into(), uid, (uid.is_none() || rng.bool()).then(|| group.gid()));
    }
    let modes: &[u16] = if kind == Kind::Directory { &OF_DIRECTORIES } else { &OF_FILES };
    Step::Chmod(path.into(), *rng.choice(modes).unwrap())
}

/// Gives a step the variety of modes and owners that matters once there are several users.
pub fn with_rights(rng: &mut Rng, tree: &Snapshot, step: Step) -> Step {
    match step {
        Step::Create(slot, path) => {
            Step::CreateWith(slot, path, rng.choice([0o666, 0o666, 0o664, 0o600, 0o444]).unwrap())
        }
        Step::MakeDirectory(path) => {
            Step::MakeDirectoryWith(path, rng.choice([0o777, 0o1777, 0o775, 0o700]).unwrap())
        }
        Step::Chmod(path, _) => draw_rights(rng, &path, tree[&path].item.kind),
        Step::Read { .. } | Step::Sync(_) if rng.u8(..3) == 0 => {
            let solid = tree.iter().filter(|(_, seen)| seen.item.kind != Kind::Symlink);
            let (path, seen) = rng.choice(solid.collect::<Vec<_>>()).unwrap();
            draw_rights(rng, path, seen.item.kind)
        }
        step => step,
    }
}
