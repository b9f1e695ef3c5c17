//! `exclusive` with `writeback`: changes to names complete in the journal and are replayed later.

use std::fs;

use crate::rig::*;

const CHANGES: &str = "cd mnt
    mkdir -p a/b/c gone; echo one >a/b/c/f; ln a/b/c/f a/hard; ln -s b/c/f a/soft; mkfifo a/fifo
    mv old/d0 a/b/moved; rm a/b/moved/f1; rm -r old; mkdir old; echo two >old/d0
    mv a/b/moved/f2 swap; mv a/b/moved/f3 a/b/moved/f2; mv swap a/b/moved/f3
    chown 7:8 a/b a/hard; chmod 750 a/b; setfacl -m u:9:r a/hard; truncate -s 10 a/b/moved/f4
    mv a z; rmdir gone; touch -d 2001-01-01 z/b/c/f z/b/c z/b";

fn exclusive() -> Mount {
    Mount::new(&format!("{HELD},exclusive,origin_timeout=2"))
}

#[test]
fn changes_wait_in_the_journal_survive_a_kill_and_replay_in_order() {
    sandbox!();
    put_tree("origin/old", 30);
    let before = Tree::of("origin");
    let mut mount = exclusive();
    sh(CHANGES);
    let shown = Tree::of("mnt");
    assert!(mount.count("pending_ops") > 0);
    Tree::of("origin").assert_same(&before);
    mount.kill();
    mount.start();
    Tree::of("mnt").assert_same(&shown);
    mount.assert_drains();
}

#[test]
fn directories_end_with_the_mtimes_that_the_mount_showed() {
    sandbox!();
    put_tree("origin/old", 30);
    let mount = exclusive();
    sh(CHANGES);
    let times = |root| sh(&format!("find {root} -mindepth 1 -type d -printf '%P %T@\\n' | sort"));
    let shown = times("mnt");
    mount.flush();
    assert_eq!(times("origin"), shown);
}

#[test]
fn replay_that_a_kill_interrupts_is_finished_by_the_next_mount() {
    sandbox!();
    put_tree("origin/old", 30);
    let _origin = Sshfs::new();
    let mut mount = exclusive();
    put_tree("mnt/new", 200);
    sh("cd mnt; for n in {0..9}; do mv new/d$n old/n$n; mkdir new/d$n; done; mv old/d0 new/d0/in");
    let shown = Tree::of("mnt");
    let mut random = fastrand::Rng::with_seed(seed());
    for _ in 0..6 {
        mount.set("writeback_delay=0");
        let_pass(random.u64(..150));
        mount.kill();
        mount.start();
    }
    mount.flush();
    Tree::of("server").assert_same_bytes(&shown);
}

#[test]
fn short_lived_file_never_reaches_the_origin() {
    sandbox!();
    let origin = Sshfs::new();
    let mount = exclusive();
    mount.try_out_origin();
    let sent =
        || mount.count("origin_write_bytes") + origin.requests("mkdir") + origin.requests("CREATE");
    let before = sent();
    sh("cd mnt; mkdir brief; seq 9999 >brief/f; mv brief/f brief/g; rm -r brief");
    mount.flush();
    assert_eq!(sent(), before);
}

#[test]
fn name_that_is_too_long_is_refused_at_once() {
    sandbox!();
    let mount = exclusive();
    assert_eq!(errno(fs::create_dir(format!("mnt/{}", "n".repeat(256)))), libc::ENAMETOOLONG);
    assert_eq!(mount.count("pending_ops"), 0);
}

#[test]
fn later_refusal_keeps_the_data_and_blocks_only_what_depends_on_it() {
    sandbox!();
    let _disk = Disk::ext4("origin", 32);
    sh("mkdir origin/locked");
    let mount = exclusive();
    let (blocked, free) = (put("mnt/locked/d/f", 5000), put("mnt/free/f", 5000));
    sh("chattr +i origin/locked");
    refused("fcache flush mnt", &["locked/d", "not permitted"]);
    sh("fcache flush mnt/free");
    assert_holds("origin/free/f", &free);
    assert!(names("mnt/locked").is_empty());
    sh("chattr -i origin/locked; fcache rejected mnt --retry");
    assert_holds("mnt/locked/d/f", &blocked);
    mount.assert_drains();
}

#[test]
fn names_change_at_once_without_exclusive() {
    sandbox!();
    let _mount = Mount::new(HELD);
    sh("mkdir mnt/d; echo x >mnt/d/lock; test -f origin/d/lock
        mv mnt/d/lock mnt/moved; test -f origin/moved; rm -r mnt/d mnt/moved");
    assert!(names("origin").is_empty());
}

#[test]
fn copy_that_preserves_everything_is_deferred() {
    sandbox!();
    put_tree("source", 30);
    let mount = exclusive();
    sh("setfacl -m u:9:r source/d0/f1; cp -a source mnt/copy");
    assert!(names("origin").is_empty());
    mount.assert_drains();
    Tree::of("origin/copy").assert_same(&Tree::of("source"));
}

#[test]
fn removing_what_the_origin_refuses_lets_the_drain_finish() {
    sandbox!();
    let disk = Disk::ext4("origin", 16);
    put("origin/kept", PAGE);
    let mount = exclusive();
    put("mnt/new", 20 * MIB);
    sh("mv mnt/new mnt/kept");
    let other = put("mnt/d/other", 0);
    refused("fcache flush mnt", &["space"]);
    sh("fcache flush mnt/d");
    assert_holds("origin/d/other", &other);
    sh("rm mnt/kept");
    mount.assert_drains();
    assert!(disk.free_bytes() > MIB);
}

#[test]
fn unseen_name_of_a_linked_file_counts_the_names_that_are_left() {
    sandbox!();
    sh("cd origin; mkdir a b c; touch a/f new; ln a/f b/f; ln a/f c/f");
    let _mount = exclusive();
    assert_eq!(sh("cd mnt; rm a/f; stat -c %h b/f; mv new b/f; stat -c %h c/f"), "2\n1");
}
