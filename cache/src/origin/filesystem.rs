//! Which filesystem a directory is on, named so that a remount or a reboot keeps the name.
//!
//! Names are stored in superblocks: a change to their wording orphans existing caches.

use std::ffi::OsString;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use rustix::fs::{StatVfsMountFlags, fstatvfs};

use super::answers::Usage;
use super::sys::{self, proc_path};
use super::traits::Traits;

const LOCAL: [&str; 5] = ["ext4", "xfs", "btrfs", "tmpfs", "zfs"];
const ALSO_STABLE: [&str; 12] = [
    "ext2", "ext3", "f2fs", "bcachefs", "erofs", "nfs", "nfs4", "ceph", "lustre", "gpfs", "gfs2",
    "ocfs2",
];

pub struct Filesystem {
    pub name: String,
    /// The type, as in `fuse.sshfs`.
    pub kind: String,
    pub traits: Traits,
}

impl Filesystem {
    pub fn holding(directory: BorrowedFd) -> io::Result<Self> {
        let found = fstatvfs(directory)?;
        let mount = Mount::holding(directory)?;
        let mut name = format!("{} on {}", mount.kind, mount.point.display());
        if mount.kind.starts_with("ext") || mount.kind == "btrfs" {
            // These derive the id from their UUID, and tell it to any user on any kernel.
            name += &format!(" with id {:016x}", found.f_fsid);
        } else if !mount.source.starts_with("/dev") {
            name += &format!(" from {}", mount.source.display());
        } else if let Some(uuid) = mount.uuid(directory) {
            name += &format!(" with uuid {uuid}");
        }
        if mount.subtree != Path::new("/") {
            name += &format!(", subtree {}", mount.subtree.display());
        }
        let local = LOCAL.contains(&mount.kind.as_str());
        let traits = Traits {
            stable_identity: local || ALSO_STABLE.contains(&mount.kind.as_str()),
            local,
            read_only: found.f_flag.contains(StatVfsMountFlags::RDONLY),
            name_max: Usage::from(found).name_max,
        };
        Ok(Self { name, kind: mount.kind, traits })
    }
}

/// The mounts that lie on the way to a path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Route(u64);

impl Route {
    /// Reads only the mount table, so it never waits for a server.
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

/// A line of the mount table.
struct Mount {
    id: String,
    subtree: PathBuf,
    point: PathBuf,
    kind: String,
    source: PathBuf,
}

impl Mount {
    fn all() -> io::Result<Vec<Self>> {
        let table = fs::read("/proc/thread-self/mountinfo")?;
        Ok(table.split(|&byte| byte == b'\n').filter_map(Self::parse).collect())
    }

    fn holding(directory: BorrowedFd) -> io::Result<Self> {
        let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", directory.as_raw_fd()))?;
        let id = info.lines().find_map(|line| line.strip_prefix("mnt_id:")).map(str::trim);
        let mount = Self::all()?.into_iter().find(|mount| Some(mount.id.as_str()) == id);
        // A chroot hides the mount that it is inside of.
        Ok(mount.unwrap_or_else(|| Self {
            id: String::new(),
            subtree: "/".into(),
            point: "/".into(),
            kind: "unknown".into(),
            source: "none".into(),
        }))
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let separator = fields.iter().position(|field| field == b"-")?;
        let text = |at: usize| Some(String::from_utf8_lossy(fields.get(at)?).into_owned());
        Some(Self {
            id: text(0)?,
            subtree: unescape(fields.get(3)?),
            point: unescape(fields.get(4)?),
            kind: text(separator + 1)?,
            source: unescape(fields.get(separator + 2)?),
        })
    }

    /// In lower case without dashes, so that the kernel and udev agree.
    fn uuid(&self, directory: BorrowedFd) -> Option<String> {
        let from_kernel = || {
            let uuid = sys::filesystem_uuid(fs::File::open(proc_path(directory)).ok()?).ok()?;
            Some(uuid.iter().map(|byte| format!("{byte:02x}")).collect())
        };
        let from_udev = || {
            let device = |path: &Path| {
                let found = fs::metadata(path).ok()?;
                found.file_type().is_block_device().then(|| found.rdev())
            };
            let wanted = device(&self.source)?;
            let mut links = fs::read_dir("/dev/disk/by-uuid").ok()?.flatten();
            let link = links.find(|link| device(&link.path()) == Some(wanted))?;
            Some(link.file_name().to_string_lossy().replace('-', "").to_lowercase())
        };
        from_kernel().or_else(from_udev)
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
}
