//! Root's mount, used by others: each gets what the origin would give, and learns nothing more.

use std::fs;

use crate::rig::*;

const ALICE: u32 = 2001;
const BOB: u32 = 2002;
const STAFF: u32 = 3000;

/// Has both users work under `root`.
fn work_in(root: &str) {
    sh(&format!(
        "cd {root}; mkdir -m 1777 sticky; mkdir -m 777 open acl; mkdir -m 2770 staff
        chgrp {STAFF} staff; setfacl -dm u:{BOB}:rwx,o::- acl
        for f in setuid cut; do echo x >open/$f; chmod 6777 open/$f; done"
    ));
    sh(&as_user(ALICE, &[STAFF], &format!(
        "cd {root}; umask 027; mkdir staff/d acl/d open/d; ln -s x open/link
        for f in staff/d/f acl/d/f sticky/f open/private open/frozen open/given; do echo alice >$f; done
        chmod 400 open/frozen; chgrp {STAFF} open/given; fails chown {BOB} open/given
        echo more >>open/setuid; truncate -s 1 open/cut"
    )));
    sh(&as_user(
        BOB,
        &[],
        &format!(
        "cd {root}; echo bob >>acl/d/f; fails cat open/private; fails ls staff; fails rm -f sticky/f
        fails mv sticky/f sticky/g; fails chmod 777 open/private; fails touch open/d/f"
    ),
    ));
}

fn describe(root: &str) -> String {
    sh(&format!(
        "cd {root}; find * -printf '%p %M %U:%G\\n' | sort; getfacl -n acl/d acl/d/f; cat acl/d/f"
    ))
}

#[test]
fn each_user_gets_what_the_origin_would_give_also_after_a_kill() {
    sandbox!();
    fs::create_dir("bare").unwrap();
    work_in("bare");
    let expected = describe("bare");
    in_each_mode(|mount| {
        work_in("mnt");
        assert_eq!(describe("mnt"), expected);
        mount.kill();
        mount.start();
        assert_eq!(describe("mnt"), expected);
    });
}

#[test]
fn cached_data_follows_a_change_of_mode_on_the_origin() {
    sandbox!();
    put("origin/f", 5000);
    let _mount = Mount::new("ttl=0");
    sh(&as_user(BOB, &[], "cmp mnt/f origin/f"));
    sh(&format!("setfacl -m u:{BOB}:- origin/f"));
    refused(&as_user(BOB, &[], "cat mnt/f"), &["permission denied"]);
    sh(&as_user(ALICE, &[], "cmp mnt/f origin/f"));
    sh("chmod 600 origin/f");
    refused(&as_user(ALICE, &[], "cat mnt/f"), &["permission denied"]);
}

#[test]
fn write_back_acts_as_the_writer() {
    sandbox!();
    let disk = Disk::formatted("origin", 32, "mkfs.ext4 -q -m 50");
    sh("chmod 777 origin");
    let mut mount = Mount::new(&format!("{HELD},origin_timeout=2"));
    // More than a user may have, and less than root's reserve would take.
    sh(&as_user(ALICE, &[], "head -c 16M /dev/urandom >mnt/f"));
    mount.kill();
    mount.start();
    refused("fcache flush mnt", &["space"]);
    assert_eq!(disk.free_bytes() / MIB, 0);
}

#[test]
fn directory_swapped_for_a_symlink_leads_nowhere_outside_the_origin() {
    sandbox!();
    let mut dirty = put("origin/d/dirty", 5000);
    put("origin/d/cold", 5000);
    sh("cp -a origin/d outside");
    put("outside/cold", 5000);
    let before = Tree::of("outside");
    let _mount = Mount::new(&format!("{HELD},ttl=forever,readahead=0,origin_timeout=2"));
    sh("ls -l mnt/d");
    edit("mnt/d/dirty", &mut dirty, 0, 5000);
    sh("mv origin/d origin/away; ln -s $PWD/outside origin/d");
    // From inside the directory, the kernel does not follow the link on its own account.
    let seen = attempt(
        "cd -P mnt/d; [[ $PWD != */outside ]]; cmp cold ../../outside/cold && echo leaked; touch new",
    );
    assert!(!seen.out.contains("leaked"));
    attempt("fcache flush mnt");
    Tree::of("outside").assert_same(&before);
}

#[test]
fn cache_and_controls_are_closed_to_other_users() {
    sandbox!();
    sh("mkdir -m 700 origin/private; chmod 777 origin");
    let mount = Mount::new(HELD);
    put("mnt/private/secret-name", MIB);
    read("mnt/private/secret-name");
    let found = attempt(&as_user(BOB, &[], "find cache log -type f -readable -size +0"));
    assert_eq!(found.out, "");

    for command in ["set mnt mode=cleaner", "evict mnt", "warm --pin mnt", "umount mnt"] {
        refused(&as_user(BOB, &[], &format!("fcache {command}")), &[]);
    }
    let set_mode = r#"python3 -c 'import os; os.setresuid(2002, 2002, 2002); os.setxattr("mnt", "user.fcache.mode", b"cleaner")'"#;
    refused(set_mode, &["PermissionError"]);
    assert_eq!(mount.state("mode"), "writeback");

    for command in ["status", "status mnt", "status mnt --json", "heat mnt", "heat mnt --json"] {
        let outcome = attempt(&as_user(BOB, &[], &format!("fcache {command}")));
        assert!(!format!("{outcome:?}").contains("secret-name"), "{outcome:?}");
    }
}

#[test]
fn control_characters_in_names_reach_no_terminal_and_no_log() {
    sandbox!();
    let disk = Disk::ext4("origin", 16);
    let mount = Mount::new(&format!("{HELD},origin_timeout=1"));
    put("mnt/odd\x1b[2J\x07\nname", MIB);
    disk.fill();
    let mut said = attempt("for c in flush status heat; do fcache $c mnt 2>&1 || true; done").out;
    mount.wait_for_log("odd");
    mount.unmount_keeping_dirty();
    said += &attempt("fcache rescue cache out 2>&1").out;
    said += &mount.log();
    assert!(said.matches("odd").count() >= 5, "{said:?}");
    assert!(!said.contains(['\x1b', '\x07']) && !said.contains("\nname"), "{said:?}");
}

#[test]
fn cached_file_is_served_to_another_user_during_an_outage() {
    sandbox!();
    let bytes = put("origin/d/f", 5000);
    fs::write("copy", &bytes).unwrap();
    let mut origin = Sshfs::new();
    let mount = Mount::new("ttl=100ms");
    sh("ls mnt mnt/d; cmp mnt/d/f copy");
    origin.disconnect();
    mount.wait_for("origin_state", "offline");
    sh(&as_user(BOB, &[], "cmp mnt/d/f copy"));
}
