//! What a program may do to a filesystem, drawn at random, and the form in which trees are
//! compared.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use fastrand::Rng;
use rustix::fs::{XattrFlags, setxattr};

use super::scratch::scratch_folder;
use crate::types::{Kind, RenameMode};

/// One of the descriptors that a program holds.
pub type Slot = usize;
/// The bytes that a step read, or its errno.
pub type Answer = Result<Vec<u8>, i32>;

pub const SLOTS: usize = 5;
/// Times that a step sets are before this, and those of the clock after it.
const RECENT_SECS: i64 = 1_500_000_000;
const MOST_ENTRIES: usize = 20;
const MOST_OFFSET: u64 = 200_000;
const MOST_XATTR_BYTES: u64 = 60_000;

/// How large each of a file's two xattrs may be in a scratch folder.
static XATTR_ROOM: LazyLock<u64> = LazyLock::new(|| {
    let (folder, value) = (scratch_folder(), [1; MOST_XATTR_BYTES as usize]);
    let holds = |name| setxattr(folder.path(), name, &value, XattrFlags::empty()).is_ok();
    if holds("user.0") && holds("user.1") { MOST_XATTR_BYTES } else { 1500 }
});

#[derive(Clone, Debug)]
pub enum Step {
    Create(Slot, PathBuf),
    CreateWith(Slot, PathBuf, u16),
    Open(Slot, PathBuf),
    Close(Slot),
    /// Appends if it has no offset.
    Write {
        slot: Slot,
        offset: Option<u64>,
        len: u64,
        seed: u64,
    },
    Read {
        slot: Slot,
        offset: u64,
        len: u64,
    },
    Truncate(Slot, u64),
    Punch {
        slot: Slot,
        offset: u64,
        len: u64,
    },
    Sync(Slot),
    SyncDirectory(PathBuf),
    MakeDirectory(PathBuf),
    MakeDirectoryWith(PathBuf, u16),
    Symlink(PathBuf, OsString),
    Link(PathBuf, PathBuf),
    Unlink(PathBuf),
    RemoveDirectory(PathBuf),
    Rename(PathBuf, PathBuf, RenameMode),
    Chmod(PathBuf, u16),
    Chown(PathBuf, Option<u32>, Option<u32>),
    Date(PathBuf, i64),
    Xattr(PathBuf, OsString, Option<Vec<u8>>),
}

/// All that is compared of one name.
#[derive(Clone, PartialEq)]
pub struct Item {
    pub kind: Kind,
    pub mode: u16,
    pub owner: (u32, u32),
    pub nlink: u32,
    /// `None` for a time that the clock gave.
    pub date: Option<i64>,
    pub xattrs: BTreeMap<OsString, Vec<u8>>,
    /// A file's data, or a symlink's target.
    pub bytes: Vec<u8>,
}

#[derive(PartialEq)]
pub struct Seen {
    pub item: Item,
    pub inode: u64,
    pub mtime: (i64, u32),
}

/// A whole tree by path; the root's is empty.
pub type Snapshot = BTreeMap<PathBuf, Seen>;

pub fn date(secs: i64) -> Option<i64> {
    (secs < RECENT_SECS).then_some(secs)
}

/// Bytes with no zero among them, so that a hole never passes for data.
pub fn pattern(seed: u64, len: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(seed);
    let unit: Vec<u8> = (0..509).map(|_| rng.u8(1..)).collect();
    let mut bytes = unit.repeat(len as usize / unit.len() + 1);
    bytes.truncate(len as usize);
    bytes
}

impl std::fmt::Debug for Item {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Self { kind, mode, owner, nlink, date, xattrs, bytes } = self;
        let xattrs = Vec::from_iter(xattrs.iter().map(|(name, it)| (name, it.len(), it.first())));
        write!(out, "{kind:?} {mode:o} of {owner:?}, {nlink} links, {date:?}, {xattrs:?}, ")?;
        write!(out, "{} bytes", bytes.len())
    }
}

pub fn assert_same_bytes(what: &str, got: &[u8], wanted: &[u8]) {
    if got != wanted {
        let differs = |at: &usize| got.get(*at) != wanted.get(*at);
        let wrong: Vec<_> = (0..got.len().max(wanted.len())).filter(differs).collect();
        let (first, last) = (wrong[0], wrong[wrong.len() - 1]);
        let (got, wanted) = ((got.len(), got.get(first)), (wanted.len(), wanted.get(first)));
        panic!("{what} differs in {first}..={last}: (length, byte) is {got:?}, not {wanted:?}");
    }
}

pub fn assert_same(what: &str, got: &Snapshot, wanted: &Snapshot) {
    let names = |tree: &Snapshot| tree.keys().cloned().collect::<Vec<_>>();
    assert_eq!(names(got), names(wanted), "names of {what}");
    for ((path, got), wanted) in got.iter().zip(wanted.values()) {
        assert_same_bytes(&format!("{path:?} of {what}"), &got.item.bytes, &wanted.item.bytes);
        assert_eq!(got.item, wanted.item, "{path:?} of {what}");
    }
}

/// Mostly small, and often on or beside the edge of a page.
fn amount(rng: &mut Rng, most: u64) -> u64 {
    let most = [300, 10_000, 40_000, most][rng.usize(..4)];
    match (rng.u64(..most), rng.u8(..4)) {
        (any, 0) => any / 4096 * 4096,
        (any, 1) => (any / 4096 * 4096 + rng.u64(..3)).saturating_sub(1),
        (any, _) => any,
    }
}

impl Step {
    /// The descriptor that it uses or opens.
    pub fn slot(&self) -> Option<Slot> {
        match *self {
            Self::Create(slot, _) | Self::CreateWith(slot, ..) | Self::Open(slot, _) => Some(slot),
            Self::Close(slot) | Self::Truncate(slot, _) | Self::Sync(slot) => Some(slot),
            Self::Write { slot, .. } | Self::Read { slot, .. } => Some(slot),
            Self::Punch { slot, .. } => Some(slot),
            _ => None,
        }
    }

    /// The first path that it names.
    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::Create(_, path) | Self::CreateWith(_, path, _) | Self::Open(_, path) => {
                Some(path)
            }
            Self::MakeDirectory(path) | Self::MakeDirectoryWith(path, _) => Some(path),
            Self::SyncDirectory(path) | Self::Unlink(path) | Self::RemoveDirectory(path) => {
                Some(path)
            }
            Self::Symlink(path, _) | Self::Link(path, _) | Self::Rename(path, ..) => Some(path),
            Self::Chmod(path, _) | Self::Chown(path, ..) => Some(path),
            Self::Date(path, _) | Self::Xattr(path, ..) => Some(path),
            _ => None,
        }
    }

    pub fn paths_mut(&mut self) -> Vec<&mut PathBuf> {
        match self {
            Self::Link(from, to) | Self::Rename(from, to, _) => vec![from, to],
            Self::Create(_, path)
            | Self::CreateWith(_, path, _)
            | Self::Open(_, path)
            | Self::MakeDirectory(path)
            | Self::MakeDirectoryWith(path, _)
            | Self::SyncDirectory(path)
            | Self::Unlink(path)
            | Self::RemoveDirectory(path)
            | Self::Symlink(path, _)
            | Self::Chmod(path, _)
            | Self::Chown(path, ..)
            | Self::Date(path, _)
            | Self::Xattr(path, ..) => vec![path],
            _ => Vec::new(),
        }
    }

    /// One short line.
    pub fn describe(&self) -> String {
        match self {
            Self::Xattr(path, name, Some(value)) => {
                format!("Xattr({path:?}, {name:?}, {} bytes)", value.len())
            }
            Self::Chmod(path, mode) => format!("Chmod({path:?}, {mode:#o})"),
            Self::CreateWith(slot, path, mode) => format!("Create({slot}, {path:?}, {mode:#o})"),
            Self::MakeDirectoryWith(path, mode) => format!("MakeDirectory({path:?}, {mode:#o})"),
            step => format!("{step:?}"),
        }
    }

    /// A step on `tree` that a kernel would pass on, or `None` if the one drawn cannot be taken.
    pub fn draw(rng: &mut Rng, tree: &Snapshot, is_open: impl Fn(Slot) -> bool) -> Option<Self> {
        let mut pick = |wanted: fn(Kind) -> bool| {
            let fitting = tree.iter().filter(|(_, seen)| wanted(seen.item.kind));
            rng.choice(fitting.map(|(path, _)| path.clone()).collect::<Vec<_>>())
        };
        let (dir, file) = (pick(|kind| kind == Kind::Directory)?, pick(|kind| kind == Kind::File));
        let (leaf, any) = (pick(|kind| kind != Kind::Directory), pick(|_| true)?);
        let (solid, other) = (pick(|kind| kind != Kind::Symlink)?, pick(|_| true)?);
        let name = dir.join(rng.choice(["a", "b", "c", "d", "e"])?);
        let new = (tree.len() < MOST_ENTRIES).then(|| name.clone());
        let (slot, offset) = (rng.usize(..SLOTS), amount(rng, MOST_OFFSET));
        let (len, seed) = (amount(rng, MOST_OFFSET / 2).max(1), rng.u64(..1000));
        Some(match rng.u8(..100) {
            ..8 if !is_open(slot) => Self::Create(slot, new?),
            ..25 if !is_open(slot) => Self::Open(slot, file?),
            ..66 if !is_open(slot) => return None,
            0..6 => Self::Close(slot),
            6..28 => Self::Write { slot, offset: Some(offset), len, seed },
            28..34 => Self::Write { slot, offset: None, len: len % 20_000 + 1, seed },
            34..48 => Self::Read { slot, offset, len },
            48..54 => Self::Truncate(slot, offset),
            54..58 => Self::Punch { slot, offset, len },
            58..66 => Self::Sync(slot),
            66..68 => Self::SyncDirectory(dir),
            68..71 => Self::MakeDirectory(new?),
            71..72 => Self::Symlink(new?, format!("../{seed}").into()),
            72..75 => Self::Link(leaf?, new?),
            75..79 => Self::Unlink(leaf?),
            79..82 => Self::RemoveDirectory(dir.parent().is_some().then_some(dir)?),
            82..91 => {
                let (from, to) = (any, if rng.bool() { name } else { other });
                let mode = match rng.u8(..10) {
                    0 => RenameMode::NoReplace,
                    1 => RenameMode::Exchange,
                    _ => RenameMode::Replace,
                };
                let is_nested = from.starts_with(&to) || to.starts_with(&from);
                (!is_nested).then_some(Self::Rename(from, to, mode))?
            }
            91..94 => Self::Chmod(solid, 0o700 | rng.u16(..0o100)),
            94..97 => Self::Date(solid, rng.i64(..RECENT_SECS).rem_euclid(RECENT_SECS)),
            _ => {
                let most = rng.choice([4, 4, 1200, 4000, MOST_XATTR_BYTES])?;
                let len = rng.u64(..most.min(*XATTR_ROOM));
                let value = (rng.u8(..3) > 0).then(|| pattern(seed, len));
                Self::Xattr(solid, format!("user.{}", rng.u8(..2)).into(), value)
            }
        })
    }
}
