//! The kernel's mount table. Reading it never waits for a server.

use std::ffi::OsString;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use rustc_hash::{FxHashMap, FxHashSet};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::io::Errno;

const TABLE: &str = "/proc/thread-self/mountinfo";

/// Tells when the table has changed.
pub struct MountWatch(fs::File);

impl MountWatch {
    pub fn new() -> io::Result<Self> {
        fs::File::open(TABLE).map(Self)
    }

    /// True once for each change.
    pub fn has_changed(&mut self) -> bool {
        poll(&mut [PollFd::new(&self.0, PollFlags::PRI)], Some(&Timespec::default())) != Ok(0)
    }
}

/// Lets a thread sleep until the table changes.
pub struct MountAlarm {
    table: fs::File,
    stop: OwnedFd,
}

impl MountAlarm {
    pub fn new() -> io::Result<Self> {
        Ok(Self { table: fs::File::open(TABLE)?, stop: eventfd(0, EventfdFlags::CLOEXEC)? })
    }

    /// False once it has been stopped.
    pub fn wait(&self) -> bool {
        let mut watched =
            [PollFd::new(&self.table, PollFlags::PRI), PollFd::new(&self.stop, PollFlags::IN)];
        let polled = poll(&mut watched, None);
        matches!(polled, Ok(_) | Err(Errno::INTR)) && watched[1].revents().is_empty()
    }

    pub fn stop(&self) {
        // A counter that is this low always takes it.
        let _ = rustix::io::write(&self.stop, &1u64.to_ne_bytes());
    }
}

/// The mounts that lie on the way to a path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Route(u64);

impl Route {
    pub fn to(path: &Path) -> Self {
        let mut hasher = DefaultHasher::new();
        for mount in Mount::all().unwrap_or_default() {
            if path.starts_with(&mount.point) {
                mount.id.hash(&mut hasher);
            }
        }
        Self(hasher.finish())
    }
}

/// A line of the table.
#[derive(Default)]
pub struct Mount {
    id: String,
    parent: String,
    /// It has a block device of its own.
    pub is_on_disk: bool,
    pub subtree: PathBuf,
    pub point: PathBuf,
    pub read_only: bool,
    pub kind: String,
    pub source: PathBuf,
    /// Those of its filesystem.
    pub options: String,
}

impl Mount {
    pub fn all() -> io::Result<Vec<Self>> {
        Ok(fs::read(TABLE)?.split(|&byte| byte == b'\n').filter_map(Self::parse).collect())
    }

    pub fn id(&self) -> &str {
        &self.id
    }

    /// Leaves out the mounts that others cover.
    pub fn visible(mut mounts: Vec<Self>) -> Vec<Self> {
        let places: FxHashSet<(&str, &Path)> =
            mounts.iter().map(|mount| (&*mount.parent, &*mount.point)).collect();
        let by_id: FxHashMap<&str, &Self> =
            mounts.iter().map(|mount| (&*mount.id, mount)).collect();
        let is_passed_over = |mount: &Self| {
            mount.point.ancestors().skip(1).any(|above| places.contains(&(&*mount.parent, above)))
        };
        let is_visible = |mount: &Self| {
            let chain =
                std::iter::successors(Some(mount), |mount| by_id.get(&*mount.parent).copied());
            !places.contains(&(&*mount.id, &*mount.point))
                && !chain.take(by_id.len()).any(is_passed_over)
        };
        let mut verdicts = mounts.iter().map(is_visible).collect::<Vec<_>>().into_iter();
        mounts.retain(|_| verdicts.next() == Some(true));
        mounts
    }

    /// Takes out what is mounted at `point` of the mount `own`, with all that is mounted on that.
    pub fn uncover(mounts: &mut Vec<Self>, own: &Self, point: &Path) {
        let covers = |mount: &mut Self| mount.parent == own.id && mount.point == point;
        let mut gone: Vec<Self> = mounts.extract_if(.., covers).collect();
        while let Some(parent) = gone.pop() {
            gone.extend(mounts.extract_if(.., |mount| mount.parent == parent.id));
        }
    }

    pub fn holding(directory: BorrowedFd) -> io::Result<Self> {
        let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", directory.as_raw_fd()))?;
        let id = info.lines().find_map(|line| line.strip_prefix("mnt_id:")).map(str::trim);
        let mount = Self::all()?.into_iter().find(|mount| Some(mount.id.as_str()) == id);
        // A chroot hides the mount that it is inside of.
        Ok(mount.unwrap_or_else(|| Self {
            subtree: "/".into(),
            point: "/".into(),
            kind: "unknown".into(),
            source: "none".into(),
            ..Self::default()
        }))
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let separator = fields.iter().position(|field| field == b"-")?;
        let text = |at: usize| Some(String::from_utf8_lossy(fields.get(at)?).into_owned());
        let says_read_only = |at| text(at).is_some_and(|all| all.split(',').next() == Some("ro"));
        Some(Self {
            id: text(0)?,
            // The root of all is its own parent, and must not seem to cover itself.
            parent: text(1).filter(|parent| Some(parent) != text(0).as_ref()).unwrap_or_default(),
            is_on_disk: !text(2)?.starts_with("0:"),
            subtree: unescape(fields.get(3)?),
            point: unescape(fields.get(4)?),
            read_only: says_read_only(5) || says_read_only(separator + 3),
            kind: text(separator + 1)?,
            source: unescape(fields.get(separator + 2)?),
            options: text(separator + 3).unwrap_or_default(),
        })
    }
}

/// Undoes the mount table's octal escapes, such as `\040` for a space.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::with_capacity(field.len());
    while let Some((&first, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| first == b'\\');
        let escaped =
            digits.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_line_is_unescaped() {
        let line = br"61 1 0:50 / /my\040mount rw shared:3 - fuse.sshfs me@host:/a\134b rw";
        let mount = Mount::parse(line).unwrap();
        assert_eq!((mount.id.as_str(), mount.kind.as_str()), ("61", "fuse.sshfs"));
        assert_eq!(mount.point, Path::new("/my mount"));
        assert_eq!(mount.source, Path::new(r"me@host:/a\b"));
    }

    #[test]
    fn covered_mounts_are_not_visible() {
        let table = [
            "1 1 8:1 / /",
            "2 1 0:2 / /a/b",
            "3 2 0:3 / /a/b/c",
            "4 1 0:4 / /a",
            "5 4 0:5 / /a",
            "6 5 0:6 / /a/b",
        ];
        let parse = |line| Mount::parse(format!("{line} rw - tmpfs none rw").as_bytes()).unwrap();
        let visible = Mount::visible(table.map(parse).into());
        assert_eq!(Vec::from_iter(visible.iter().map(|mount| &mount.id)), ["1", "5", "6"]);
    }
}
