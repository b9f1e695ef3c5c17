//! Whether an fstab line mounts after what it needs, and unmounts before it.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use fcache_cache::{Options, ServiceOptions, printable};
use fcache_mount_helper::{Fstab, FstabLine, MountTable};

use super::findings::Findings;
use crate::hazards::Setup;
use crate::{places, source};

const REQUIRES: &str = "x-systemd.requires-mounts-for";

/// A filesystem that must be mounted first.
struct Need<'a> {
    role: &'static str,
    disk: &'a Path,
    line: Option<&'a FstabLine>,
    is_network: bool,
}

fn needs<'a>(setup: &Setup, fstab: &'a Fstab, table: &'a MountTable) -> Vec<Need<'a>> {
    let state = places::state_folder().ok().filter(|_| setup.writes_back());
    let paths = [("origin", &*setup.origin)].into_iter().chain(setup.folders());
    let need = |(role, path): (&'static str, &Path)| {
        let is_other = |point: &Path| Some(point) != setup.mountpoint.as_deref();
        let line = fstab.holding(path).filter(|line| line.mountpoint != Path::new("/"));
        let (disk, kind) = match line {
            Some(line) => (&line.mountpoint, &line.filesystem_type),
            None => {
                table.containing(path).map(|mount| (&mount.mountpoint, &mount.filesystem_type))?
            }
        };
        let is_network = source::is_network(kind) || line.is_some_and(|line| line.has("_netdev"));
        (disk != Path::new("/") && is_other(disk)).then_some(Need { role, disk, line, is_network })
    };
    paths
        .chain(state.as_deref().map(|folder| ("record of the cache", folder)))
        .filter_map(need)
        .collect()
}

pub fn check(
    line: &FstabLine,
    setup: &Setup,
    fstab: &Fstab,
    table: &MountTable,
    findings: &mut Findings,
) {
    let name = format!("line {} of /etc/fstab", line.number);
    let mut faults = Vec::new();
    let needs = needs(setup, fstab, table);
    for Need { role, disk, line: other, .. } in &needs {
        let shown = printable(disk);
        if !is_ordered_after(line, disk) {
            let cure = match *role == "origin" && setup.service.start_offline {
                true => format!("add x-systemd.after={shown}"),
                false => format!("add {REQUIRES}={shown}"),
            };
            faults
                .push((format!("{name} does not wait for {shown}, which holds the {role}"), cure));
        }
        if let Some(other) = other.filter(|other| other.number > line.number && !line.has("noauto"))
        {
            faults.push((
                format!("'mount -a' mounts {name} before {shown}, which holds the {role}"),
                format!("move it below line {}", other.number),
            ));
        }
    }
    if needs.iter().any(|need| need.is_network) && !line.has("_netdev") {
        faults.push((
            format!("{name} needs the network, which may stop before the mount has drained"),
            "add _netdev".into(),
        ));
    }
    if !["nofail", "noauto", "x-systemd.automount"].iter().any(|word| line.has(word)) {
        faults.push((format!("the boot stops if {name} cannot be mounted"), "add nofail".into()));
    }
    if faults.is_empty() {
        findings.ok(format!("{name} mounts after all that it needs"));
    }
    faults.into_iter().for_each(|(fact, cure)| findings.warning(fact, cure));

    let cure = "run 'fcache setup' as root";
    if line.filesystem_type == "fcache" && !Path::new("/sbin/mount.fcache").exists() {
        findings.problem(
            format!("mount(8) cannot mount {name}, since /sbin/mount.fcache is missing"),
            cure,
        );
    } else if !Path::new("/sbin/umount.fcache").exists() {
        findings.warning(
            "umount(8) does not wait for the drain, since /sbin/umount.fcache is missing",
            cure,
        );
    }
}

fn is_ordered_after(line: &FstabLine, disk: &Path) -> bool {
    let values = |keys: [&str; 2]| keys.map(|key| line.values(key)).concat();
    let is_on_disk = |path: &str| Path::new(path).starts_with(disk);
    // systemd orders a mount after those that its mount point lies in.
    line.mountpoint.starts_with(disk)
        || values([REQUIRES, "x-systemd.wants-mounts-for"])
            .iter()
            .flat_map(|paths| paths.split(' '))
            .any(is_on_disk)
        || values(["x-systemd.requires", "x-systemd.after"])
            .iter()
            .any(|unit| Path::new(unit) == disk || *unit == unit_of(disk))
}

/// As `systemd-escape --path --suffix=mount` names it.
fn unit_of(disk: &Path) -> String {
    let escape = |byte: &u8| match byte {
        b'/' => "-".into(),
        b'_' | b'.' | b':' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => char::from(*byte).into(),
        _ => format!("\\x{byte:02x}"),
    };
    let below: PathBuf = disk.components().skip(1).collect();
    below.as_os_str().as_bytes().iter().map(escape).collect::<String>() + ".mount"
}

/// For a set-up that has no line.
pub fn suggest(setup: &Setup, fstab: &Fstab, table: &MountTable, findings: &mut Findings) {
    let field = |path: &Path| printable(path).replace(' ', r"\040");
    let needs = needs(setup, fstab, table);
    let folders = [("cache", &setup.options.cache), ("meta", &setup.options.meta)];
    let folders =
        folders.iter().filter_map(|(key, path)| Some(format!("{key}={}", field(path.as_ref()?))));
    let mut options: Vec<_> = folders.collect();
    options.push(format!("mode={}", setup.options.mode));
    options.extend(setup.options.read_only.then(|| "ro".into()));
    options.extend(other_options(setup).map(|option| option.replace(' ', r"\040")));
    options.push("nofail".into());
    options.extend(needs.iter().any(|need| need.is_network).then(|| "_netdev".into()));
    options.extend(needs.iter().map(|need| format!("{REQUIRES}={}", field(need.disk))));
    options.dedup();
    let point = setup.mountpoint.as_deref().map_or("MNT".into(), field);
    findings.note(
        "/etc/fstab has no line for it",
        format!(
            "to mount it at boot, start from: {} {point} fcache {} 0 0",
            field(&setup.origin),
            options.join(",")
        ),
    );
}

/// Those that are not at their default, unless the cache remembers them or they hold for one mount.
fn other_options(setup: &Setup) -> impl Iterator<Item = String> {
    const LEFT_OUT: [&str; 8] = [
        "cache",
        "meta",
        "mode",
        "block_size",
        "assoc",
        "journal_size",
        "origin_moved",
        "foreground",
    ];
    let names = Options::TABLE.iter().map(|spec| spec.name);
    let names = names.chain(ServiceOptions::TABLE.iter().map(|spec| spec.name));
    names.filter(|name| !LEFT_OUT.contains(name)).filter_map(|name| {
        let own = setup.options.get(name).or_else(|| setup.service.get(name))?;
        let usual = Options::default().get(name).or_else(|| ServiceOptions::default().get(name))?;
        (own != usual).then(|| format!("{name}={own}"))
    })
}
