//! Whether the origin answers, how fast, and what it can store.

use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use fcache_cache::{Locks, printable};
use fcache_mount_helper::MountTable;

use super::findings::Findings;
use super::probe::{Folder, probe};
use crate::hazards::Setup;
use crate::source;

/// From here on, waiting for each write and each check is what a user notices most.
const LONG_DELAY: Duration = Duration::from_millis(5);

/// Gives the origin, if it answers.
pub fn check(setup: &Setup, table: &MountTable, findings: &mut Findings) -> Option<Folder> {
    if let Some((problem, cure)) = source::not_a_folder(&setup.origin) {
        findings.problem(problem, cure);
        return None;
    }
    let name = format!("the origin {}", printable(&setup.origin));
    let found = probe(&setup.origin)
        .and_then(|folder| folder.exists.then_some(folder).context("does not exist"));
    let folder = found.inspect_err(|reason| {
        let cure = match source::unmounted_disk(&setup.origin) {
            Some(disk) => format!("run 'mount {}'", printable(disk)),
            None => "check its path, its server and its mount; a sleeping disk needs a second try"
                .into(),
        };
        findings.problem(format!("{name} {reason}"), cure);
    });
    let folder = folder.ok()?;
    findings.ok(format!("{name} is {}", printable(&folder.survey.filesystem)));
    check_delay(setup, &folder, findings);
    check_abilities(setup, &folder, findings);
    check_mount(setup, folder.path.as_ref(), table, findings);
    Some(folder)
}

pub fn milliseconds(time: Duration) -> String {
    format!("{:.2} ms", time.as_secs_f64() * 1000.0)
}

fn check_delay(setup: &Setup, folder: &Folder, findings: &mut Findings) {
    let fact = format!("the origin answers in {}", milliseconds(folder.delay));
    if folder.survey.is_local {
        findings.ok(format!("{fact}; it is local, so that leaves out the seeks of its disk"));
    } else if folder.delay >= LONG_DELAY && !setup.writes_back() && !setup.options.read_only {
        findings.note(
            format!("{fact}, and each write waits for it"),
            "use mode=writeback for faster writes, and a longer ttl for fewer checks",
        );
    } else {
        findings.ok(fact);
    }
}

fn check_abilities(setup: &Setup, folder: &Folder, findings: &mut Findings) {
    let survey = &folder.survey;
    let abilities = [
        (survey.has_xattrs, "xattrs", "keep files that need xattrs elsewhere"),
        (survey.has_acls, "POSIX ACLs", "control access with owners and modes"),
        (
            survey.has_stable_identity,
            "lasting file identities",
            "rename files through the mount; one that is renamed outside is fetched again",
        ),
    ];
    let has = abilities.iter().filter(|(has, ..)| *has).map(|(_, what, _)| format!("{what}, "));
    findings.ok(format!(
        "the origin has {}names of up to {} bytes",
        String::from_iter(has),
        survey.name_max
    ));
    for (_, what, cure) in abilities.iter().filter(|(has, ..)| !has) {
        findings.note(format!("the origin has no {what}"), cure);
    }
    if folder.ignores_case == Some(true) {
        findings.note(
            "the origin ignores letter case, so a rename that changes only the case does nothing",
            "rename by way of a third name",
        );
    }
    if folder.is_read_only && !setup.options.read_only {
        findings.warning(
            "the origin is read-only, so every write fails",
            "mount the origin writable, or add ro",
        );
    } else if folder.total_bytes > 0 && folder.free_bytes == 0 && !setup.options.read_only {
        findings.warning("the origin is full", "make room on it");
    }
    let cure = "mount the origin without nolock, local_lock or nobrl";
    match setup.service.locks {
        _ if !survey.withholds_locks => {}
        Locks::Origin => findings.problem(
            "locks do not reach the origin's server, so locks=origin fails each one",
            cure,
        ),
        Locks::Local => findings.note(
            "locks do not reach the origin's server",
            format!("before you use locks=origin, {cure}"),
        ),
    }
}

fn check_mount(setup: &Setup, path: &Path, table: &MountTable, findings: &mut Findings) {
    let Some(mount) = table.containing(path) else { return };
    let point = printable(&mount.mountpoint);
    if mount.filesystem_type.starts_with("nfs")
        && (mount.has_option("soft") || mount.has_option("softerr"))
    {
        findings.warning(
            "the origin is a soft NFS mount, which fails writes when its server is slow",
            format!("mount {point} with hard; origin_timeout keeps programs from hanging"),
        );
    }
    if mount.is_private_fuse() && setup.options.allow_other == Some(true) {
        findings.warning(
            "the mount is open to all users, but the origin refuses all except its owner",
            format!("mount {point} with allow_other"),
        );
    }
}
