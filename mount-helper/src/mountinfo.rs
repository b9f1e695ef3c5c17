//! The kernel's table of mounts. Reading it touches no filesystem, so it
//! answers however dead or hung the mounts in it are.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::flags::KernelFlags;

/// One line of /proc/self/mountinfo.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Mount {
    id: u64,
    parent: u64,
    /// `major:minor`, which all bind mounts of one filesystem share.
    pub device: String,
    /// The directory of the filesystem that appears at `mountpoint`.
    pub root: PathBuf,
    /// Where it is mounted.
    pub mountpoint: PathBuf,
    /// As in `ext4` or `fuse.sshfs`.
    pub filesystem_type: String,
    /// What was mounted.
    pub source: PathBuf,
    options: Vec<String>,
}

impl Mount {
    /// Its generic flags.
    pub fn flags(&self) -> KernelFlags {
        // Both the mount and its filesystem say `ro` or `rw`, and either `ro` counts.
        let words = self.options.iter().map(String::as_str);
        KernelFlags::default().with(words.filter(|word| *word != "rw"))
    }

    /// The user who made it, if it is a FUSE mount.
    pub fn fuse_owner(&self) -> Option<u32> {
        self.options.iter().find_map(|word| word.strip_prefix("user_id=")?.parse().ok())
    }

    /// That user's group.
    pub fn fuse_group(&self) -> Option<u32> {
        self.options.iter().find_map(|word| word.strip_prefix("group_id=")?.parse().ok())
    }

    /// Whether this word is among its options.
    pub fn has_option(&self, word: &str) -> bool {
        self.options.iter().any(|own| own == word)
    }

    /// Whether it is a FUSE mount that only its owner may enter.
    pub fn is_private_fuse(&self) -> bool {
        self.fuse_owner().is_some() && !self.has_option("allow_other")
    }

    fn parse(line: &[u8]) -> Option<Mount> {
        let text = |field: &[u8]| String::from_utf8_lossy(field).into_owned();
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let [id, parent, device, root, mountpoint, mount_options, rest @ ..] = &fields[..] else {
            return None;
        };
        let separator = rest.iter().position(|field| *field == b"-")?;
        let [_, filesystem_type, source, filesystem_options, ..] = &rest[separator..] else {
            return None;
        };
        let options = format!("{},{}", text(mount_options), text(filesystem_options));
        Some(Mount {
            id: text(id).parse().ok()?,
            parent: text(parent).parse().ok()?,
            device: text(device),
            root: unescape(root).into(),
            mountpoint: unescape(mountpoint).into(),
            filesystem_type: text(filesystem_type),
            source: unescape(source).into(),
            options: options.split(',').map(String::from).collect(),
        })
    }
}

/// The mounts of this process's namespace at one moment.
pub struct MountTable(Vec<Mount>);

impl MountTable {
    /// Reads the table.
    pub fn read() -> io::Result<Self> {
        fs::read("/proc/self/mountinfo").map(|text| Self::parse(&text))
    }

    /// Reads that of another process's namespace.
    pub fn of_process(pid: u32) -> io::Result<Self> {
        fs::read(format!("/proc/{pid}/mountinfo")).map(|text| Self::parse(&text))
    }

    fn parse(text: &[u8]) -> Self {
        MountTable(text.split(|byte| *byte == b'\n').filter_map(Mount::parse).collect())
    }

    /// Every mount, hidden ones included.
    pub fn iter(&self) -> impl Iterator<Item = &Mount> {
        self.0.iter()
    }

    /// The mount that a path without symlinks lies in.
    pub fn containing(&self, path: &Path) -> Option<&Mount> {
        let on_the_way: Vec<&Mount> =
            self.iter().filter(|mount| path.starts_with(&mount.mountpoint)).collect();
        let is_top = |mount: &Mount| {
            mount.id == mount.parent || on_the_way.iter().all(|other| other.id != mount.parent)
        };
        // As in a path walk, the first mount point reached hides those below it.
        let first = |reachable: &dyn Fn(&Mount) -> bool| {
            let candidates = on_the_way.iter().copied().filter(|mount| reachable(mount));
            candidates.min_by_key(|mount| mount.mountpoint.as_os_str().len())
        };
        let mut current = first(&is_top)?;
        while let Some(next) = first(&|mount| mount.parent == current.id && mount.id != current.id)
        {
            current = next;
        }
        Some(current)
    }

    /// The visible mount whose mount point is exactly `mountpoint`.
    pub fn at(&self, mountpoint: &Path) -> Option<&Mount> {
        self.containing(mountpoint).filter(|mount| mount.mountpoint == mountpoint)
    }
}

/// Undoes the `\040` escapes of mount tables.
pub(crate) fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::with_capacity(field.len());
    loop {
        field = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                bytes.push((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return OsString::from_vec(bytes),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE: &[u8] = b"\
28 1 254:0 / / rw,relatime - ext4 /dev/vda rw
30 28 0:40 / /mnt/hidden rw shared:1 - tmpfs tmpfs rw
31 28 0:41 / /mnt rw - autofs systemd-1 rw
32 31 0:42 / /mnt ro,nosuid shared:2 master:3 - fuse.fcache /my\\040files rw,user_id=7,group_id=7
";

    #[test]
    fn a_path_lies_in_the_mount_that_a_walk_would_reach() {
        let table = MountTable::parse(TABLE);
        let device = |path: &str| table.containing(Path::new(path)).unwrap().device.as_str();
        assert_eq!(device("/mnt/hidden/file"), "0:42");
        assert_eq!(device("/mntx"), "254:0");
        assert!(table.at(Path::new("/mnt/hidden")).is_none());
    }

    #[test]
    fn a_line_yields_source_owner_and_flags() {
        let table = MountTable::parse(TABLE);
        let mount = table.at(Path::new("/mnt")).unwrap();
        assert_eq!(mount.source, Path::new("/my files"));
        assert_eq!(mount.fuse_owner(), Some(7));
        assert!(mount.is_private_fuse());
        assert_eq!(mount.flags().words(), ["ro", "nosuid", "dev"]);
    }
}
