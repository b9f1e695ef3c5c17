//! `fcache doctor`.

use crate::fstab::install;
use crate::rig::*;

/// Checks that `report` holds each of `words`, and that each finding comes with what to do.
#[track_caller]
fn assert_reports(report: &str, words: &[&str]) {
    for word in words {
        assert!(report.contains(word), "`{word}` is not in:\n{report}");
    }
    let lines: Vec<_> = report.lines().collect();
    for pair in lines.windows(2) {
        let is_finding =
            ["  note ", "  warning ", "  problem "].iter().any(|it| pair[0].starts_with(it));
        assert_eq!(is_finding, pair[1].starts_with("    to do "), "{report}");
    }
}

#[test]
fn new_set_up_is_described_and_nothing_is_written() {
    sandbox!();
    put("origin/f", 5000);
    let origin = Sshfs::new();
    let (before, report) = (Tree::of("server"), sh("fcache doctor origin cache/new"));
    let expected = [
        "Linux",
        "fuse.sshfs",
        "answers in",
        "no xattrs",
        "no POSIX ACLs",
        "will be made",
        "synced write",
        "_netdev",
    ];
    assert_reports(&report, &expected);
    Tree::of("server").assert_same(&before);
    assert_eq!(origin.requests("CREATE") + origin.requests("mkdir"), 0);
    assert!(names("cache").is_empty());
}

#[test]
fn set_up_that_would_not_mount_is_a_problem() {
    sandbox!();
    Mount::new("").unmount();
    sh("mkdir other; touch plain; ln -s origin link");
    for (arguments, words) in [
        ("absent cache", "does not exist"),
        ("plain cache", "not a directory"),
        ("nas:/export cache", "mount it first"),
        ("origin origin/cache", "is inside"),
        ("origin link/cache", "is inside"),
        ("other cache", "belongs to the origin"),
    ] {
        assert_reports(
            &refused(&format!("fcache doctor {arguments}"), &["1 problem"]).out,
            &[words],
        );
    }
    refused("fcache doctor other", &["ORIGIN and CACHE"]);
    assert_reports(&sh("cd link; fcache doctor . ../cache"), &["same filesystem", "is unwritten"]);
}

#[test]
fn silent_origin_is_reported_and_does_not_hold_the_command() {
    sandbox!();
    let origin = Sshfs::new();
    let _mount = Mount::new("");
    origin.hang();
    let outcome = within(20, || refused("fcache doctor mnt | cat", &[]));
    assert_reports(&outcome.out, &["it is mounted", "has not answered", "synced write"]);
    origin.resume();
}

#[test]
fn fstab_line_must_wait_for_its_origin_and_its_disk() {
    sandbox!();
    sh("mount -t tmpfs tmpfs origin; mount -t tmpfs tmpfs cache");
    install("");
    sh("echo nas:/export $PWD/origin nfs defaults >>fstab; echo LABEL=ssd $PWD/cache ext4 >>fstab");
    let expected = [
        "it is not mounted",
        "/origin, which holds the origin",
        "/cache, which holds the cache",
        "add x-systemd.requires-mounts-for=/",
        "move it below line 2",
        "add _netdev",
        "add nofail",
    ];
    assert_reports(&sh("fcache doctor mnt"), &expected);

    sh(r#"lines=$(tac fstab)
        after=x-systemd.requires=$(sed 's/-/\\x2d/g; s,/,-,g' <<<${PWD#/}/cache.mount)
        echo "${lines/size=64M/size=64M,nofail,_netdev,x-systemd.requires-mounts-for=$PWD/origin,${after//\\/\\134}}" >fstab
        mount $PWD/mnt"#);
    assert_reports(&sh("fcache doctor"), &["it is mounted", "mounts after all that it needs"]);
    sh(r#"lines=$(cat fstab); echo "${lines/size=/sise=}" >fstab"#);
    refused("fcache doctor", &["'sise'", "correct line 3"]);
}

#[test]
fn unwritten_data_that_nobody_has_mounted_is_a_problem() {
    sandbox!();
    let mut mount = Mount::new(HELD);
    put("mnt/f", MIB);
    sh("fcache doctor; fcache doctor mnt/f");
    mount.kill();
    // A cache that the first release left has no record.
    for command in ["fcache doctor", "FCACHE_STATE_DIR=/run/none fcache doctor origin cache"] {
        assert_reports(&refused(command, &[]).out, &["holds 1.0 MiB in 1 file", "mount it again"]);
    }
    mount.start();
    mount.unmount();
    sh("fcache doctor");
}

#[test]
fn fstab_line_is_judged_as_a_mount_would_judge_it() {
    sandbox!();
    install("");
    let line = |point: &str, options: &str| {
        sh(&format!("echo $PWD/origin $PWD/{point} fcache cache=$PWD/cache,{options} >fstab"));
    };
    sh("mkdir origin/inner; ln -s mnt link; echo a >bad");
    for (point, options, words) in [
        ("origin/inner", "nofail", "must be apart"),
        ("mnt", "rules=$PWD/bad", "line 1: the pattern has no setting"),
        ("mnt", "log=/no/such/log", "cannot be reached"),
    ] {
        line(point, options);
        refused("fcache doctor", &[words, "correct line 1"]);
    }
    let _mount = Mount::new("ro,ttl=1m");
    line("link", "nofail");
    let report = sh("fcache doctor");
    assert!(!report.contains("not mounted") && !report.contains("has no line"), "{report}");
    assert_reports(&sh(": >fstab; fcache doctor mnt"), &[",ro,size=67108864,", "ttl=60"]);
}

#[test]
fn cache_disk_that_is_frozen_or_in_memory_is_reported() {
    sandbox!();
    let _disk = Disk::ext4("cache", 64);
    let frozen =
        "fsfreeze -f cache; fcache doctor origin cache >said || true; fsfreeze -u cache; cat said";
    assert_reports(&sh(frozen), &["at a write, the cache", "has not answered"]);
    let report = sh("mkdir memory; mount -t tmpfs tmpfs memory; fcache doctor origin memory");
    assert_reports(&report, &["under mode=writeback", "in memory"]);
}
