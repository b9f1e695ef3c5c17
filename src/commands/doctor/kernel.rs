//! What the kernel offers, judged by its version, and whether this user can mount.

use std::fs::File;
use std::path::Path;

use rustix::process::geteuid;

use super::findings::Findings;
use crate::hazards::Setup;

type Version = (u32, u32);

const OLDEST: Version = (5, 8);
const WITH_PASSTHROUGH_AND_RESEND: Version = (6, 9);

/// Each with what happens on a kernel that is older.
const FEATURES: [(Version, &str); 8] = [
    ((5, 9), "a killed daemon may keep its cache busy"),
    ((6, 1), "O_TMPFILE fails in the mount"),
    ((6, 2), "an outside change to a name undoes a bind mount onto it"),
    ((6, 8), "a killed daemon's cache is recovered as after a power cut"),
    (
        WITH_PASSTHROUGH_AND_RESEND,
        "there is no passthrough, and a respawn fails the calls in flight",
    ),
    ((6, 14), "the daemon answers each use of a symlink"),
    ((6, 16), "after a flood of outside changes, some show only after ttl"),
    ((6, 18), "with over 150,000 names in use, bind mounts onto files may be undone"),
];

fn running() -> Version {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let mut numbers = release.split(['.', '-']).map(|number| number.parse().unwrap_or(0));
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
}

pub fn check(findings: &mut Findings) {
    check_version(running(), findings);
    match File::options().read(true).write(true).open("/dev/fuse") {
        Ok(_) => findings.ok("this user can open /dev/fuse"),
        Err(error) => findings.problem(
            format!("cannot open /dev/fuse: {error}"),
            "run 'modprobe fuse' and give the device mode 666; a container needs --device /dev/fuse",
        ),
    }
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut folders = std::env::split_paths(&path).chain(["/usr/bin".into(), "/bin".into()]);
    let has_helper =
        |folder: &Path| ["fusermount3", "fusermount"].iter().any(|name| folder.join(name).exists());
    if !geteuid().is_root() && !folders.any(|folder| has_helper(&folder)) {
        findings.problem(
            "only root can mount, since fusermount3 is missing",
            "install the package fuse3",
        );
    }
}

fn check_version(version @ (major, minor): Version, findings: &mut Findings) {
    if version < OLDEST {
        let cure = format!("upgrade to Linux {}.{} or later", OLDEST.0, OLDEST.1);
        return findings.problem(format!("Linux {major}.{minor} is too old for fcache"), cure);
    }
    let mut lacking = FEATURES.iter().filter(|(since, _)| version < *since).peekable();
    findings.ok(match lacking.peek() {
        Some(_) => format!("Linux {major}.{minor} runs fcache"),
        None => format!("Linux {major}.{minor} is new enough for all that fcache uses"),
    });
    for ((major, minor), effect) in lacking {
        findings.note(effect, format!("if that matters, upgrade to Linux {major}.{minor}"));
    }
}

/// Whether the kernel has what the options ask for.
pub fn check_options(setup: &Setup, findings: &mut Findings) {
    let (major, minor) = WITH_PASSTHROUGH_AND_RESEND;
    if setup.options.passthrough && running() < (major, minor) {
        let cure = format!("upgrade to Linux {major}.{minor}, or drop the option");
        findings.warning("passthrough has no effect on this kernel", cure);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kernel_is_told_only_what_it_lacks() {
        let said = |version| {
            let mut findings = Findings::default();
            check_version(version, &mut findings);
            findings.text()
        };
        assert!(said((5, 4)).contains("problem"));
        assert!(said((6, 1)).contains("no passthrough") && !said((6, 1)).contains("O_TMPFILE"));
        assert_eq!(said((7, 0)).lines().count(), 1);
    }
}
