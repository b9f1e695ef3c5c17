//! Changes that the mount accepts and the origin later refuses: kept, reported, and in nobody's
//! way.

use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;

use serde_json::Value;

use crate::rig::*;

const ALICE: u32 = 2001;
const BOB: u32 = 2002;

/// Gives each user a folder with a few files, and mounts so that their changes stay pending.
fn mount_homes(options: &str) -> Mount {
    for (name, user) in [("alice", ALICE), ("bob", BOB)] {
        sh(&format!(
            "mkdir origin/{name}; cd origin/{name}
            for f in old other victim; do echo $f >$f; done; chown -R {user}:{user} ."
        ));
    }
    let mount = Mount::new(&format!("{HELD},exclusive,{options}"));
    sh("ls -lR mnt");
    mount
}

fn by(user: u32, script: &str) {
    sh(&as_user(user, &[], script));
}

fn take_away(home: &str) {
    sh(&format!("chown -R 0:0 origin/{home}"));
}

fn give_back(home: &str, user: u32) {
    sh(&format!("chown -R {user}:{user} origin/{home}"));
}

/// Has the origin reject what Alice does in her folder.
fn reject(script: &str) {
    by(ALICE, &format!("cd mnt/alice; {script}"));
    take_away("alice");
    refused("fcache flush mnt", &["rejected"]);
}

fn listed(path: &str) -> Vec<Value> {
    serde_json::from_str(&sh(&format!("fcache rejected {path} --json"))).unwrap()
}

/// Each change as its operation and its path in the mount, sorted.
fn summary(path: &str) -> Vec<String> {
    let line = |change: &Value| {
        let path = change["path"].as_str().unwrap().split_once("/mnt/").unwrap().1;
        format!("{} {path}", change["operation"].as_str().unwrap())
    };
    let mut lines: Vec<_> = listed(path).iter().map(line).collect();
    lines.sort();
    lines
}

/// Checks that `script` is listed as `expected` after a kill, and that a retry delivers it.
fn is_kept_and_delivered(script: &str, expected: &[&str], on_origin: &str) {
    let mut mount = mount_homes("");
    let before = sh("cd origin/alice; ls -R; cat *; stat -c %a *");
    reject(script);
    assert_eq!(summary("mnt"), expected);
    assert_eq!(sh("cd origin/alice; ls -R; cat *; stat -c %a *"), before);
    assert_eq!(sh("cd mnt/alice; ls -R; cat *; stat -c %a *"), before);
    mount.kill();
    mount.start();
    assert!(mount.log().contains("the cache holds"));
    assert_eq!(summary("mnt"), expected);

    refused("fcache rejected mnt --retry", &["still refuses", "mnt/alice/"]);
    assert_eq!(summary("mnt"), expected);
    give_back("alice", ALICE);
    sh("fcache rejected mnt --retry; fcache flush mnt");
    sh(&format!("for top in origin mnt; do (cd $top/alice; {on_origin}); done"));
    assert_eq!(sh(&format!("find origin/alice ! -uid {ALICE}")), "");
    mount.unmount();
}

#[test]
fn a_refused_create_is_kept_and_delivered() {
    sandbox!();
    is_kept_and_delivered("echo new >f", &["create alice/f"], "grep -qx new f");
}

#[test]
fn a_refused_write_is_kept_and_delivered() {
    sandbox!();
    is_kept_and_delivered(
        "echo more >>old",
        &["write alice/old"],
        "test $(paste -sd, old) = old,more",
    );
}

#[test]
fn a_refused_mkdir_takes_its_tree_along() {
    sandbox!();
    is_kept_and_delivered(
        "mkdir -p d/e; echo deep >d/e/f; ln -s e/f d/link",
        &["create alice/d/e/f", "mkdir alice/d", "mkdir alice/d/e", "symlink alice/d/link"],
        "grep -qx deep d/link",
    );
}

#[test]
fn a_refused_unlink_is_kept_and_delivered() {
    sandbox!();
    is_kept_and_delivered("rm victim", &["unlink alice/victim"], "test ! -e victim");
}

#[test]
fn a_refused_replacing_rename_is_kept_and_delivered() {
    sandbox!();
    is_kept_and_delivered(
        "mv old victim",
        &["rename alice/old"],
        "grep -qx old victim; test ! -e old",
    );
}

#[test]
fn a_refused_chmod_is_kept_and_delivered() {
    sandbox!();
    is_kept_and_delivered("chmod 600 old", &["chmod alice/old"], "test $(stat -c %a old) = 600");
}

#[test]
fn the_list_and_the_status_say_who_did_what() {
    sandbox!();
    let mount = mount_homes("");
    reject("echo precious >f; mv old victim");
    let change = &listed("mnt/alice/f")[0];
    assert_eq!((&change["uid"], &change["errno"]), (&ALICE.into(), &libc::EACCES.into()));
    assert!(change["bytes"].as_u64().unwrap() >= 9 && change["stops_log"] == false);
    assert!(listed("mnt/alice/victim")[0]["to"].as_str().unwrap().ends_with("/mnt/alice/victim"));
    assert_eq!(mount.count("rejected"), 2);
    sh(&format!(
        "fcache rejected mnt >list; grep -E '{ALICE} +create .* Permission denied .*/alice/f$' list
        grep 'rename .*/old -> .*/victim' list
        fcache status mnt | grep 'rejected  *2 changes'
        fcache status --prometheus | grep '^fcache_rejected.* 2$'"
    ));
    refused("fcache rejected mnt --retry --discard", &["cannot be used with"]);
    refused("fcache rejected origin/absent", &["origin/absent"]);
}

#[test]
fn a_rejection_holds_up_only_its_own_path() {
    sandbox!();
    let _mount = mount_homes("");
    by(ALICE, "echo a >mnt/alice/f");
    by(BOB, "echo b >mnt/bob/f");
    take_away("alice");
    for path in ["mnt/alice/f", "mnt/alice/f", "mnt/alice", "mnt"] {
        refused(&format!("fcache flush {path}"), &["rejected", "alice/f"]);
    }
    assert_holds("origin/bob/f", b"b\n");
    sh("fcache flush mnt/bob; fcache flush mnt/alice/old");
    refused("fcache flush mnt/alice/absent", &["no such file"]);
    assert!(listed("mnt/bob").is_empty() && listed("mnt/gone/file").is_empty());
}

#[test]
fn the_next_fsync_fails_once() {
    sandbox!();
    let _mount = mount_homes("");
    let watcher = fs::File::open("mnt/alice/old").unwrap();
    reject("echo more >>old");
    assert_eq!(errno(watcher.sync_all()), libc::EACCES);
    watcher.sync_all().unwrap();
}

#[test]
fn discard_drops_only_what_lies_under_its_path() {
    sandbox!();
    let mut mount = mount_homes("");
    sh("ln -s ../bob origin/link; mv origin/link origin/alice; fcache evict mnt; ls -lR mnt");
    by(BOB, "echo b >mnt/bob/f");
    take_away("bob");
    reject("mkdir d; echo a >d/f; rm link");
    sh("fcache rejected mnt/alice/link --discard");
    assert_eq!(summary("mnt"), ["create alice/d/f", "create bob/f", "mkdir alice/d"]);
    sh("fcache rejected mnt/alice/d --discard; fcache flush mnt/alice");
    mount.kill();
    mount.start();
    assert_eq!(summary("mnt"), ["create bob/f"]);
    sh("fcache rejected mnt --discard");
    mount.assert_drains();
    mount.unmount();
}

#[test]
fn save_makes_private_copies_with_their_holes_and_replaces_nothing() {
    sandbox!();
    let _mount = mount_homes("");
    let big = put("big", 3 * 1024 * KIB + 17);
    reject(
        r"echo odd >$'\xff\n'; mkdir d; cp ../../big d/big; : >empty; echo more >>old
        echo end | dd of=sparse bs=1M seek=40 status=none",
    );
    let before = summary("mnt");
    assert!(sh("fcache rejected mnt --save new/saved").contains("no data: mkdir"));
    assert_eq!(summary("mnt"), before);
    assert_holds("new/saved/alice/d/big", &big);
    assert_holds("new/saved/alice/old", b"old\nmore\n");
    sh(r"grep -qx odd new/saved/alice/$'\xff\n'");
    let sparse = fs::metadata("new/saved/alice/sparse").unwrap();
    assert!(sparse.len() == (40 << 20) + 4 && sparse.blocks() < 1024, "{sparse:?}");
    assert_eq!(sh("find new -printf '%y %m %U\\n' | sort -u"), "d 700 0\nf 600 0");

    sh("echo mine >new/saved/alice/d/big; fcache rejected mnt/alice/d/big --save new/saved");
    assert_holds("new/saved/alice/d/big", b"mine\n");
    assert_holds("new/saved/alice/d/big.saved-2", &big);
}

#[test]
fn save_marks_a_file_of_which_the_rest_is_out_of_reach() {
    sandbox!();
    let _mount = mount_homes("");
    put("origin/alice/big", 8 * 1024 * KIB);
    give_back("alice", ALICE);
    sh("fcache evict mnt");
    reject("dd if=/dev/urandom of=big bs=4k count=1 conv=notrunc status=none");
    sh("rm origin/alice/big");
    let said = sh("fcache rejected mnt --save saved");
    assert!(said.contains("saved/alice/big.partial  partial, valid bytes: 0.."), "{said}");
    assert_eq!(names("saved/alice"), ["big.partial"]);
}

#[test]
fn a_full_folder_fails_the_save_and_gets_no_half_file() {
    sandbox!();
    let _mount = mount_homes("");
    reject("head -c 3M /dev/urandom >big; echo small >small");
    sh("mkdir saved; mount -t tmpfs -o size=1M tmpfs saved");
    refused("fcache rejected mnt --save saved", &["alice/big", "no space"]);
    assert_eq!(names("saved/alice"), ["small"]);
}

/// Stops the log at a change of Alice's, with one of Bob's behind it.
fn stop_the_log() -> Mount {
    let mount = mount_homes("journal=data");
    by(ALICE, "echo a >mnt/alice/f");
    by(BOB, "echo b >mnt/bob/f");
    take_away("alice");
    refused("fcache flush mnt", &["rejected"]);
    assert_eq!(listed("mnt/alice/f")[0]["stops_log"], true);
    assert!(sh("fcache rejected mnt").contains("stops the log"));
    assert!(!fs::exists("origin/bob/f").unwrap());
    mount
}

#[test]
fn a_retry_restarts_a_stopped_log() {
    sandbox!();
    let mut mount = stop_the_log();
    sh("fcache rejected mnt --save saved");
    assert_holds("saved/alice/f", b"a\n");
    refused("fcache rejected mnt --retry", &["still refuses"]);
    mount.unmount_keeping_dirty();
    mount.start();
    give_back("alice", ALICE);
    sh("fcache rejected mnt --retry; fcache flush mnt");
    assert_eq!(sh("cat origin/{alice,bob}/f"), "a\nb");
}

#[test]
fn a_discard_restarts_a_stopped_log() {
    sandbox!();
    let mount = stop_the_log();
    sh("fcache rejected mnt/alice --discard");
    mount.unmount();
    assert_holds("origin/bob/f", b"b\n");
    assert!(!fs::exists("origin/alice/f").unwrap());
}

#[test]
fn a_stopped_log_does_not_hold_up_the_daemons_exit() {
    sandbox!();
    let mount = stop_the_log();
    refused("fcache umount mnt", &["--discard"]);
    sh("umount mnt");
    mount.daemon().wait_for_exit();
    assert!(mount.log().contains("rejected change kept in the cache"), "{}", mount.log());
}

#[test]
fn umount_fails_and_the_other_ways_out_warn() {
    sandbox!();
    let mut mount = mount_homes("");
    reject("echo a >f");
    let refusal = refused("fcache umount mnt", &["stays mounted", "--retry", "--keep-dirty"]);
    assert!(refusal.code == Some(32) && mount.is_mounted());

    sh("ln -s fcache bin/umount.fcache");
    for command in ["fcache umount mnt --keep-dirty", "umount.fcache mnt"] {
        let outcome = attempt(command);
        assert!(
            outcome.code == Some(0) && outcome.err.contains("1 rejected change"),
            "{outcome:?}"
        );
        mount.daemon().wait_for_exit();
        mount.start();
    }
    assert_eq!(mount.log().matches("unmounted with 1 rejected change").count(), 2);
    assert_eq!(summary("mnt"), ["create alice/f"]);
}

#[test]
fn check_finds_no_damage_and_rescue_copies_the_data() {
    sandbox!();
    let mount = mount_homes("");
    reject("echo precious >f");
    mount.unmount_keeping_dirty();
    let said = sh("fcache check cache");
    assert!(said.contains("sound") && said.contains("1 rejected change"), "{said}");
    assert!(sh("fcache rescue cache out").contains("out/alice/f  rejected"));
    assert_holds("out/alice/f", b"precious\n");
}

#[test]
fn another_user_sees_the_count_and_can_touch_nothing() {
    sandbox!();
    let _mount = mount_homes("");
    reject("echo private >secret");
    sh("mkdir -m 777 out");
    for action in ["", "--json", "--retry", "--discard", "--save out"] {
        let command = as_user(BOB, &[], &format!("fcache rejected mnt {action}"));
        assert!(!format!("{:?}", refused(&command, &["permission denied"])).contains("secret"));
    }
    let status = sh(&as_user(BOB, &[], "fcache status mnt"));
    assert!(status.contains("1 change") && !status.contains("secret"), "{status}");
    assert!(names("out").is_empty());
    assert_eq!(summary("mnt"), ["create alice/secret"]);
}

#[test]
fn rights_that_the_origin_grants_are_no_cause_for_a_rejection() {
    sandbox!();
    in_each_mode(|mount| {
        sh(
            "mkdir -m 777 mnt/d; install -m 711 /bin/true mnt/d/run; install -m 666 /bin/true mnt/d/cut",
        );
        fs::File::create("mnt/d/shared").unwrap().write_all(b"x").unwrap();
        sh("chmod 6777 mnt/d/shared; fcache flush mnt; fcache evict mnt");
        by(
            ALICE,
            r#"cd mnt/d; ./run; fallocate -l 8k shared; perl -MFcntl -e '
            sysopen(F, "frozen", O_CREAT | O_WRONLY, 0444) && truncate(F, 5) or die $!;
            sysopen(G, "cut", O_RDONLY | O_TRUNC) or die $!'"#,
        );
        mount.flush();
        assert_eq!(sh("cd origin/d; stat -c '%s %a' frozen cut shared"), "5 444\n0 666\n8192 777");
    });
}

#[test]
fn retried_mode_goes_to_its_file_and_not_to_the_one_that_replaces_it() {
    sandbox!();
    let mount = mount_homes("");
    reject("ln old kept; echo more >>old; chmod 755 old; mv other old");
    give_back("alice", ALICE);
    sh("fcache rejected mnt --retry");
    mount.assert_drains();
    assert_eq!(
        sh("cd origin/alice; cat kept old; stat -c %a kept old"),
        "old\nmore\nother\n755\n644"
    );
}

#[test]
fn retried_mode_spares_a_file_that_has_taken_its_path() {
    sandbox!();
    let _mount = mount_homes("");
    reject("chmod 755 old");
    give_back("alice", ALICE);
    by(ALICE, "cd mnt/alice; mv other old");
    refused("fcache flush mnt", &["rejected"]);
    refused("fcache rejected mnt --retry", &["still refuses"]);
    assert_eq!(sh("cd origin/alice; cat old; stat -c %a old"), "other\n644");
}
