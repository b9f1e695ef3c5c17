//! The disk under the cache, and whether the cache on it suits the origin.

use std::path::Path;
use std::{fs, io};

use fcache_cache::{printable, read_label};
use fcache_mount_helper::{Mount, MountTable};
use rustix::fs::{Access, access};

use super::findings::Findings;
use super::origin::milliseconds;
use super::probe::{Folder, probe, time_sync};
use crate::hazards::Setup;
use crate::output::bytes;
use crate::places;

/// Checks the `cache` or the `meta` folder. False if it must not be looked into any further.
pub fn check_folder(
    (role, path): (&str, &Path),
    setup: &Setup,
    origin: Option<&Folder>,
    table: &MountTable,
    findings: &mut Findings,
) -> bool {
    let name = format!("the {role} {}", printable(path));
    let folder = match probe(path) {
        Ok(folder) => folder,
        Err(reason) => {
            findings.problem(format!("{name} {reason}"), "check its path and its disk");
            return false;
        }
    };
    let mut outer =
        origin.map(|origin| origin.path.as_ref()).into_iter().chain(setup.mountpoint.as_deref());
    if let Some(outer) = outer.find(|outer| Path::new(&folder.path).starts_with(outer)) {
        let cure = "put it outside the origin and the mount point";
        findings.problem(format!("{name} is inside {}", printable(outer)), cure);
        return false;
    }
    if !folder.exists && role == "cache" && setup.writes_back() {
        findings.problem(
            format!("{name} does not exist, and mode=writeback does not create it"),
            "mount its disk, or make the folder",
        );
    }
    let (free, total) = (bytes(folder.free_bytes), bytes(folder.total_bytes));
    let verb = if folder.exists { "is" } else { "will be made" };
    findings.ok(format!(
        "{name} {verb} on {}, with {free} of {total} free",
        printable(&folder.survey.filesystem)
    ));
    // A cache that has filled its disk still leaves 5%, or 1 GiB, by default.
    if folder.free_bytes < (folder.total_bytes / 40).min(512 << 20) {
        findings.warning(
            format!("the disk of {name} is nearly full"),
            "make room on it, or move the cache",
        );
    }
    let disk = table.containing(folder.path.as_ref());
    let device_of =
        |origin: &Folder| table.containing(origin.path.as_ref()).map(|mount| &mount.device);
    if disk.is_some_and(|disk| origin.and_then(device_of) == Some(&disk.device)) {
        findings.warning(
            format!("{name} is on the same filesystem as the origin, so it is no faster"),
            "put it on an SSD",
        );
    } else if disk.is_some_and(is_rotational) {
        findings.note(
            format!("the disk of {name} says that it spins, as many virtual disks do too"),
            "if it is a hard disk, put the cache on an SSD",
        );
    }
    check_writing(&name, &folder, findings);
    true
}

fn is_rotational(mount: &Mount) -> bool {
    // A partition has no queue of its own.
    ["queue", "../queue"].iter().any(|queue| {
        fs::read_to_string(format!("/sys/dev/block/{}/{queue}/rotational", mount.device))
            .is_ok_and(|answer| answer.trim() == "1")
    })
}

fn check_writing(name: &str, folder: &Folder, findings: &mut Findings) {
    let standing = places::nearest_existing(folder.path.as_ref());
    if folder.is_read_only {
        return findings.problem(
            format!("the disk of {name} is read-only"),
            "check it, and mount it writable",
        );
    }
    if let Err(error) = access(standing, Access::WRITE_OK).map_err(io::Error::from) {
        let cure = "run doctor as the user who mounts, or give that user the folder";
        return findings.warning(format!("this user cannot write to {name}: {error}"), cure);
    }
    match time_sync(standing) {
        Ok(Some(time)) => findings.ok(format!("a synced write there takes {}", milliseconds(time))),
        Ok(None) => {}
        Err(reason) => findings
            .problem(format!("at a write, {name} {reason}"), "check its disk, and make room on it"),
    }
}

/// Whether a mount would take the cache for this origin's. True if there is a cache.
pub fn check_label(
    cache: &Path,
    setup: &Setup,
    origin: Option<&Folder>,
    findings: &mut Findings,
) -> bool {
    let label = match read_label(cache) {
        Ok(Some(label)) => label,
        Ok(None) => return false,
        Err(error) => {
            findings.warning(
                format!("cannot read the cache: {error}"),
                "run doctor as the user who mounts",
            );
            return false;
        }
    };
    let differs = |origin: &&Folder| {
        label.origin != origin.path || label.origin_filesystem != origin.survey.filesystem
    };
    if origin.filter(differs).is_some() && !setup.options.origin_moved {
        findings.problem(
            format!("the cache belongs to the origin {}, which is {}", printable(&label.origin), printable(&label.origin_filesystem)),
            "mount that origin, or choose another cache; if the origin has moved, mount once with origin_moved",
        );
    }
    true
}
