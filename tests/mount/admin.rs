//! The administrator's commands: warm, pin, evict, status and top.

use rustix::process::Signal;

use crate::rig::*;

#[test]
fn warm_fetches_a_tree_with_its_listings_and_is_quiet_in_a_pipe() {
    sandbox!();
    put_tree("origin/tree", 60);
    put("origin/tree/big", 3 * MIB);
    let mut origin = Sshfs::new();
    let mount = Mount::new("");
    let said = sh("fcache warm mnt/tree 2>&1");
    assert!(said.lines().count() <= 1 && !said.contains(['\r', '\x1b']), "{said:?}");
    origin.disconnect();
    mount.wait_for("origin_state", "offline");
    Tree::of("mnt/tree").assert_same_bytes(&Tree::of("server/tree"));
}

#[test]
fn interrupted_warm_does_no_harm() {
    sandbox!();
    let bytes = put("origin/f", 16 * MIB);
    let origin = Sshfs::new();
    let mount = Mount::new("migration_threshold=4M");
    let warm = Job::start("exec fcache warm mnt/f");
    wait_until("it has begun", || mount.count("origin_read_bytes") > 0);
    origin.hang();
    warm.process().signal(Signal::TERM);
    within(5, || warm.finish());
    origin.resume();
    assert_holds("mnt/f", &bytes);
    mount.unmount();
}

#[test]
fn pin_survives_a_remount_and_a_scan_until_unpin() {
    sandbox!();
    put("origin/d/pinned", 4 * MIB);
    put("origin/scan", 32 * MIB);
    let mut mount = Mount::new("size=8M,policy=fifo");
    sh("fcache warm --pin mnt/d");
    mount.remount();
    read("mnt/scan");
    assert!(is_pinned("mnt/d/pinned") && cached_bytes("mnt/d/pinned") == 4 * MIB);
    sh("fcache unpin mnt/d");
    read("mnt/scan");
    assert!(!is_pinned("mnt/d/pinned") && cached_bytes("mnt/d/pinned") < 4 * MIB);
}

#[test]
fn file_deleted_while_it_is_being_pinned_keeps_no_room() {
    sandbox!();
    in_each_mode(|mount| {
        mount.set("migration_threshold=16M");
        put("origin/f", 32 * MIB);
        let warm = Job::start("exec fcache warm --pin mnt");
        wait_until("it has begun", || mount.count("pinned_bytes") > 0);
        sh("rm mnt/f");
        warm.succeed();
        wait_until("nothing is pinned", || mount.count("pinned_bytes") == 0);
    });
}

#[test]
fn pin_that_cannot_fit_is_refused_with_both_sizes() {
    sandbox!();
    put("origin/f", 23 * MIB);
    let _mount = Mount::new("size=8M");
    let said = refused("fcache warm --pin mnt/f", &[]).err;
    for mebibytes in [23, 8] {
        let forms = [
            (mebibytes * MIB).to_string(),
            format!("{mebibytes}.0 MiB"),
            format!(" {mebibytes} MiB"),
        ];
        assert!(forms.iter().any(|form| said.contains(form)), "{said}");
    }
    assert!(!is_pinned("mnt/f"));
}

#[test]
fn evict_forgets_clean_data_and_keeps_dirty_data() {
    sandbox!();
    let mut bytes = put("origin/f", MIB);
    let mount = Mount::new(HELD);
    read("mnt/f");
    edit("mnt/f", &mut bytes, 0, PAGE);
    sh("fcache evict mnt");
    assert!(cached_bytes("mnt/f") <= 256 * KIB);
    assert!(mount.fetched(|| sh("cat mnt/f >copy")) >= 768 * KIB);
    assert_holds("copy", &bytes);
}

#[test]
fn status_speaks_to_people_scripts_and_prometheus() {
    sandbox!();
    let _mounts = [Mount::new(HELD), Mount::at("origin", "cache2", "second", "mode=writearound")];
    put("mnt/f", MIB);
    let all = sh("fcache status");
    for word in ["/mnt", "/second", "writeback", "writearound", "online"] {
        assert!(all.contains(word), "{all}");
    }
    let stats: serde_json::Value = serde_json::from_str(&sh("fcache status mnt --json")).unwrap();
    assert_eq!(stats["dirty_bytes"], MIB);

    let text = sh("fcache status --prometheus");
    let mut types: Vec<_> = text.lines().filter(|line| line.starts_with("# TYPE ")).collect();
    types.sort_unstable();
    assert!(types.windows(2).all(|pair| pair[0] != pair[1]), "a metric is declared twice");
    for line in text.lines().filter(|line| !line.starts_with('#')) {
        let (metric, value) = line.rsplit_once(' ').unwrap();
        assert!(metric.starts_with("fcache_") && value.parse::<f64>().is_ok(), "{line}");
    }
    assert!(text.lines().any(|line| line.contains("dirty_bytes") && line.ends_with(" 1048576")));
}

#[test]
fn status_fails_when_a_daemon_is_dead_and_still_shows_the_others() {
    sandbox!();
    let (dead, _live) = (Mount::new(""), Mount::at("origin", "cache2", "second", ""));
    dead.daemon().signal(Signal::KILL);
    dead.daemon().wait_for_exit();
    refused("fcache status", &["/mnt is gone", "/second"]);
    refused("fcache status --json", &["/mnt is gone", "/second"]);
    // A collector that got a failure would keep its last, healthy figures.
    sh(
        "fcache status --prometheus | grep '^fcache_up.*/mnt.* 0$'; fcache umount mnt; fcache status",
    );
}

#[test]
fn commands_work_from_inside_a_read_only_mount() {
    sandbox!();
    put("origin/d/f", MIB);
    let mount = Mount::new("ro");
    sh("cd mnt/d; fcache warm --pin f; fcache unpin ../d; fcache heat .; fcache flush f
        fcache status f; fcache set . policy=lru; fcache evict f");
    assert_eq!((mount.state("policy").as_str(), cached_bytes("mnt/d/f")), ("lru", 0));
    refused("fcache warm origin", &["origin"]);
    refused("fcache warm mnt/absent", &["absent"]);
    mount.unmount();
}

#[test]
fn commands_honour_no_color_and_end_quietly_on_a_closed_pipe() {
    sandbox!();
    let _mount = Mount::new("");
    put("mnt/f", 3 * MIB);
    for command in ["status mnt", "status --prometheus", "heat mnt", "heat mnt/f"] {
        let on_terminal =
            sh(&format!("TERM=xterm NO_COLOR=1 script -qec 'fcache {command}' /dev/null"));
        assert!(!on_terminal.contains('\x1b'), "{on_terminal:?}");
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output =
            std::process::Command::new("fcache").args(command.split(' ')).stdout(writer).output();
        assert_eq!(String::from_utf8_lossy(&output.unwrap().stderr), "");
    }
}

#[test]
fn top_shows_the_hottest_file_and_quits() {
    sandbox!();
    let _mount = Mount::new("");
    put("mnt/busiest", MIB);
    sh("{ until grep -qs busiest screen; do sleep 0.1; done; printf q; } |
        TERM=xterm script -qfec 'stty cols 80 rows 24; fcache top mnt' screen");
}

#[test]
fn each_help_has_an_example() {
    sandbox!();
    for command in
        "mount umount status set flush warm unpin evict heat top check rescue forget doctor simulate setup"
            .split(' ')
    {
        let help = sh(&format!("fcache {command} --help"));
        assert!(help.contains("Example"), "{help}");
    }
}

#[test]
fn mount_with_a_size_below_the_pins_is_refused() {
    sandbox!();
    let bytes = put("origin/f", 20 * MIB);
    let mut mount = Mount::new("");
    sh("fcache warm --pin mnt/f");
    mount.unmount();
    refused(&mount.command("size=4M"), &["pin"]);
    mount.start();
    assert_eq!(mount.fetched(|| assert_holds("mnt/f", &bytes)), 0);
}
