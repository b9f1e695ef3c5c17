//! Which filesystem a directory is on, named so that a remount or a reboot keeps the name.
//!
//! Names are stored in superblocks, and their hashes in stamps: a change to their wording orphans
//! existing caches.

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::Path;
use std::{fs, io};

use rustix::fs::fstatvfs;
use xxhash_rust::xxh3::xxh3_64;

use super::answers::Usage;
use super::mounts::Mount;
use super::traits::Traits;
use crate::sys::{self, proc_path};
use crate::types::VolumeId;

#[derive(Clone, Default)]
pub struct Filesystem {
    pub name: String,
    pub traits: Traits,
    /// As it was when the filesystem was found.
    pub usage: Option<Usage>,
}

impl Filesystem {
    /// `is_root` if it holds the origin's root.
    pub fn holding(directory: BorrowedFd, is_root: bool) -> io::Result<Self> {
        let (found, mount) = (fstatvfs(directory)?, Mount::holding(directory)?);
        let mut which = String::new();
        if mount.kind.starts_with("ext") || mount.kind == "btrfs" {
            // These derive the id from their UUID, and tell it to any user on any kernel.
            which += &format!(" with id {:016x}", found.f_fsid);
        } else if !mount.source.starts_with("/dev") {
            which += &format!(" from {}", mount.source.display());
        } else if let Some(uuid) = uuid(&mount, directory) {
            which += &format!(" with uuid {uuid}");
        }
        if mount.subtree != Path::new("/") {
            which += &format!(", subtree {}", mount.subtree.display());
        }
        let serial = (!is_root && which.is_empty()).then(|| serial_number(&mount.source)).flatten();
        let inner = format!("{}{which}{}", mount.kind, serial.unwrap_or_default());
        let inner = VolumeId::inner(
            xxh3_64(inner.as_bytes()),
            xxh3_64(mount.point.as_os_str().as_encoded_bytes()),
        );
        let volume = if is_root { VolumeId::ROOT } else { inner };
        let usage = Usage::from(found);
        Ok(Self {
            name: format!("{} on {}{which}", mount.kind, mount.point.display()),
            traits: Traits::find(directory, &mount, volume, usage.name_max)?,
            usage: Some(usage),
        })
    }
}

/// What stands for the UUID of a Windows filesystem, read from its disk where udev is missing.
fn serial_number(disk: &Path) -> Option<String> {
    // Where each has its signature, that, and where it has its number.
    const LAYOUTS: [(usize, &[u8], Range<usize>); 3] =
        [(3, b"EXFAT", 100..104), (3, b"NTFS", 72..80), (82, b"FAT32", 67..71)];
    let mut sector = [0; 512];
    let is_disk = fs::metadata(disk).ok()?.file_type().is_block_device();
    is_disk.then(|| fs::File::open(disk).ok())??.read_exact_at(&mut sector, 0).ok()?;
    let (.., number) =
        LAYOUTS.into_iter().find(|(at, signature, _)| sector[*at..].starts_with(signature))?;
    let digits: String = sector[number].iter().rev().map(|byte| format!("{byte:02x}")).collect();
    Some(format!(" with uuid {digits}"))
}

/// In lower case without dashes, so that the kernel and udev agree.
fn uuid(mount: &Mount, directory: BorrowedFd) -> Option<String> {
    let from_kernel = || {
        let uuid = sys::filesystem_uuid(fs::File::open(proc_path(directory)).ok()?).ok()?;
        Some(uuid.iter().map(|byte| format!("{byte:02x}")).collect())
    };
    let from_udev = || {
        let device = |path: &Path| {
            let found = fs::metadata(path).ok()?;
            found.file_type().is_block_device().then(|| found.rdev())
        };
        let wanted = device(&mount.source)?;
        let mut links = fs::read_dir("/dev/disk/by-uuid").ok()?.flatten();
        let link = links.find(|link| device(&link.path()) == Some(wanted))?;
        Some(link.file_name().to_string_lossy().replace('-', "").to_lowercase())
    };
    from_kernel().or_else(from_udev)
}
