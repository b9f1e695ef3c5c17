//! Set-ups that mount, but endanger data or do not do what their options ask. `mount`, `set` and
//! `doctor` all tell of them. Nothing here waits for the origin.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use fcache_cache::{Amount, Locks, Options, PathRules, ServiceOptions, printable};
use fcache_mount_helper::{Mount, MountTable};

use crate::control::{Connection, Request, Status, is_fcache};
use crate::output::{self, NOTABLE, bytes};
use crate::{places, registry, source};

/// A mount as it is, or as it would be.
#[derive(Clone)]
pub struct Setup {
    pub origin: PathBuf,
    pub mountpoint: Option<PathBuf>,
    pub options: Options,
    pub service: ServiceOptions,
    /// The user who mounts.
    pub owner: u32,
}

#[derive(PartialEq)]
pub struct Hazard {
    pub problem: String,
    pub cure: String,
}

impl Setup {
    pub fn of_mount(mount: &Mount, status: &Status) -> Self {
        let (mut options, mut service) = (Options::default(), ServiceOptions::default());
        let mode = [("mode".to_owned(), status.text("mode").to_owned())];
        for (key, value) in mode.iter().chain(&status.options) {
            // A later release has options that this one does not know.
            let _ = service.set(&mut options, key, Some(value.as_ref()));
        }
        options.cache = status.cache.clone().map(Into::into);
        options.read_only = mount.flags().is_read_only();
        let (origin, mountpoint) = (mount.source.clone(), Some(mount.mountpoint.clone()));
        Self { origin, mountpoint, options, service, owner: mount.fuse_owner().unwrap_or(0) }
    }

    pub fn writes_back(&self) -> bool {
        // A mount refuses a rules file that cannot be read, and says why.
        let rules = self.service.rules.as_deref().and_then(|file| PathRules::read(file).ok());
        rules.unwrap_or_default().may_write_back(&self.options) && !self.options.read_only
    }

    /// The cache's one or two folders, each with what it is called.
    pub fn folders(&self) -> impl Iterator<Item = (&'static str, &Path)> {
        [("cache", &self.options.cache), ("meta folder", &self.options.meta)]
            .into_iter()
            .filter_map(|(role, folder)| Some((role, folder.as_deref()?)))
    }

    pub fn hazards(&self) -> Vec<Hazard> {
        let Ok(table) = MountTable::read() else { return Vec::new() };
        let mut found = Vec::new();
        let mut add =
            |problem: String, cure: &str| found.push(Hazard { problem, cure: cure.into() });
        self.of_disks(&table, &mut add);
        self.of_sizes(&mut add);
        self.of_passthrough(&table, &mut add);
        self.of_sharing(&table, &mut add);
        found
    }

    fn of_disks(&self, table: &MountTable, add: &mut impl FnMut(String, &str)) {
        let origin = (!self.service.start_offline).then_some(("origin", &*self.origin));
        for (role, path) in origin.into_iter().chain(self.folders()) {
            if let Some(disk) = source::unmounted_disk(path).map(printable) {
                add(
                    format!(
                        "the {role} {} belongs on {disk}, which is in /etc/fstab but is not mounted",
                        printable(path)
                    ),
                    &format!("run 'mount {disk}' before fcache mounts"),
                );
            }
        }
        for (role, folder) in self.folders() {
            let Some(disk) = table.containing(folder) else { continue };
            let (name, kind) =
                (format!("the {role} {}", printable(folder)), &*disk.filesystem_type);
            let is_memory = ["tmpfs", "ramfs", "devtmpfs"].contains(&kind)
                || ["/dev/zram", "/dev/ram"]
                    .iter()
                    .any(|ram| disk.source.to_string_lossy().starts_with(ram));
            if source::is_network(kind) || kind.starts_with("fuse") {
                add(
                    format!("{name} is on {kind}, so it is only as fast and as safe as that"),
                    "put it on a local SSD",
                );
            } else if ["vfat", "exfat", "msdos"].contains(&kind) {
                add(
                    format!("{name} is on {kind}, which has no sparse files and no permissions"),
                    "put it on ext4, xfs or btrfs",
                );
            }
            if !self.writes_back() {
                continue;
            }
            if places::state_folder().is_ok_and(|state| disk.mountpoint == state) {
                add(
                    format!(
                        "{name} is on the disk that holds fcache's records, so a mount cannot notice that the disk is missing"
                    ),
                    "mount that disk elsewhere",
                );
            }
            let cure = "put it on a disk that keeps it, or use mode=writethrough";
            if is_memory {
                add(
                    format!(
                        "{name} is in memory, so a reboot or a power cut loses unwritten data, even after fsync"
                    ),
                    cure,
                );
            } else if folder.starts_with("/tmp") {
                add(
                    format!(
                        "{name} is under /tmp, which the system may empty, unwritten data and all"
                    ),
                    cure,
                );
            } else if ["nobarrier", "barrier=0", "volatile", "fsync=volatile"]
                .iter()
                .any(|word| disk.has_option(word))
            {
                add(
                    format!(
                        "{name} is on a filesystem that does not flush its disk, so a power cut may lose synced data"
                    ),
                    &format!("mount {} without nobarrier or volatile", printable(&disk.mountpoint)),
                );
            }
        }
    }

    fn of_sizes(&self, add: &mut impl FnMut(String, &str)) {
        if let Some(Amount::Bytes(few @ 1..=100)) = self.options.min_free {
            add(format!("min_free={few} is a number of bytes"), &format!("write {few}% or {few}G"));
        }
        let Some(cache) = &self.options.cache else { return };
        let Ok(disk) = rustix::fs::statvfs(places::nearest_existing(cache)) else { return };
        let total = disk.f_blocks.saturating_mul(disk.f_frsize);
        let effects = [
            ("size", self.options.size, "so the cache will fill that disk up to min_free"),
            ("min_free", self.options.min_free, "so nothing will be cached"),
        ];
        for (name, amount, effect) in effects {
            // ramfs reports no size.
            if let Some(wanted) =
                amount.map(|amount| amount.of(total)).filter(|wanted| total > 0 && *wanted > total)
            {
                add(
                    format!(
                        "{name} is {}, but the disk of {} has only {}, {effect}",
                        bytes(wanted),
                        printable(cache),
                        bytes(total)
                    ),
                    &format!("check that the right disk is mounted, or lower {name}"),
                );
            }
        }
    }

    fn of_passthrough(&self, table: &MountTable, add: &mut impl FnMut(String, &str)) {
        let disk = self.options.cache.as_ref().and_then(|cache| table.containing(cache));
        // Only the machine's own user namespace maps every id.
        let is_contained =
            fs::read_to_string("/proc/self/uid_map").is_ok_and(|map| !map.contains("4294967295"));
        let (reason, cure) = match disk {
            _ if !self.options.passthrough => return,
            _ if self.owner != 0 || is_contained => ("it needs root", "mount as root"),
            Some(disk) if disk.filesystem_type == "overlay" => {
                ("the cache is on overlayfs", "put the cache on ext4, xfs or btrfs")
            }
            _ => return,
        };
        add(
            format!("passthrough has no effect, because {reason}"),
            &format!("{cure}, or drop the option"),
        );
    }

    fn of_sharing(&self, table: &MountTable, add: &mut impl FnMut(String, &str)) {
        let origin = printable(&self.origin);
        if self.options.exclusive && self.service.locks == Locks::Origin {
            add(
                "locks=origin is for an origin that others change, but exclusive promises that nobody does".into(),
                "drop one of the two",
            );
        }
        let own = self.mountpoint.as_ref().and_then(|point| table.at(point));
        let other = table.iter().find(|other| {
            is_fcache(other)
                && other.source == self.origin
                && own.is_none_or(|own| own.device != other.device)
                && !other.flags().is_read_only()
        });
        if let Some(other) = other.filter(|_| self.options.exclusive) {
            add(
                format!(
                    "exclusive promises that only this mount changes {origin}, but {} can too",
                    printable(&other.mountpoint)
                ),
                "unmount that, or drop exclusive",
            );
        }
        let others = registry::list(|record| {
            self.origin == record.origin && self.options.cache.as_deref() != Some(record.cache())
        });
        for (record, _) in others.iter().filter(|(record, _)| !record.is_drained()) {
            if record.has_daemon() || self.options.cache.iter().any(|own| record.has_moved_to(own))
            {
                continue;
            }
            let (cache, holds) = (
                printable(&record.cache),
                if record.unwritten.is_some() { "holds" } else { "may hold" },
            );
            add(
                format!(
                    "another cache, {cache}, {holds} changes that {origin} lacks, so this mount may show old files"
                ),
                &format!("mount with cache={cache} first; 'fcache status' says more"),
            );
        }
    }
}

/// Tells the terminal of each hazard.
pub fn warn(setup: &Setup) {
    setup.hazards().iter().for_each(tell);
}

/// Makes a live `change`, and tells the terminal of the hazards that it brings.
pub fn warn_of_change(mount: &Mount, change: impl FnOnce() -> Result<()>) -> Result<()> {
    let hazards = || {
        let status = Connection::to_mount(mount).and_then(|it| it.call(&Request::Status, drop));
        status.map(|status| Setup::of_mount(mount, &status).hazards()).unwrap_or_default()
    };
    let before = hazards();
    change()?;
    hazards().iter().filter(|hazard| !before.contains(hazard)).for_each(tell);
    Ok(())
}

fn tell(Hazard { problem, cure }: &Hazard) {
    output::remark(format_args!("{NOTABLE}warning:{NOTABLE:#} {problem}; {cure}"));
}
