//! A deferred operation destroys nothing that its user has not seen, and is not done twice.

use crate::rig::*;

/// Leaves `pending` in a cache that is unmounted, has someone else run `outside` in the origin's
/// directory, and returns what the origin has after a flush, and how many changes were rejected.
/// The answer must be the same on an origin whose inode numbers mean nothing.
fn replayed(pending: &str, outside: &str) -> (String, usize) {
    let run = |real: &str| {
        let mut mount = Mount::new(&format!("{HELD},exclusive"));
        mount.try_out_origin();
        sh(&format!("cd mnt; {pending}"));
        mount.unmount_keeping_dirty();
        sh(&format!("cd origin; {outside}"));
        mount.start();
        attempt("fcache flush mnt");
        let rejected = mount.count("rejected");
        assert_eq!(mount.count("pending_ops"), 0);
        Tree::of("mnt").assert_same_bytes(&Tree::of(real));
        mount.unmount_keeping_dirty();
        (sh(&format!("cd {real}; grep -r . | sort || true")), rejected)
    };
    let prepare = "rm -rf origin cache; mkdir origin cache; echo A >origin/a; echo BB >origin/b";
    sh(prepare);
    let local = run("origin");
    sh(prepare);
    let mut origin = Sshfs::new();
    let remote = run("server");
    origin.unmount();
    sh("rm -r server");
    assert_eq!(local.0, remote.0);
    (local.0, local.1.min(remote.1))
}

#[test]
fn removal_spares_a_newer_file_of_that_name() {
    sandbox!();
    assert_eq!(replayed("rm a", "echo newer >t; mv t a"), ("a:newer\nb:BB".into(), 0));
}

#[test]
fn removal_of_a_file_that_has_changed_is_rejected() {
    sandbox!();
    assert_eq!(replayed("rm a", "echo more >>a"), ("a:A\na:more\nb:BB".into(), 1));
}

#[test]
fn rename_spares_a_newer_file_at_its_target() {
    sandbox!();
    assert_eq!(replayed("mv a c", "echo newer >c"), ("a:A\nb:BB\nc:newer".into(), 1));
    assert_eq!(replayed("mv a b", "echo newer >t; mv t b"), ("a:A\nb:newer".into(), 1));
    assert_eq!(replayed("mv a b", "echo more >>b"), ("a:A\nb:BB\nb:more".into(), 1));
}

#[test]
fn rename_does_not_put_another_file_in_the_place_of_one() {
    sandbox!();
    assert_eq!(replayed("mv a b", "echo newer >t; mv t a"), ("a:newer\nb:BB".into(), 1));
    assert_eq!(replayed("mv a b", "rm a"), ("b:BB".into(), 1));
}

#[test]
fn work_that_the_origin_already_has_is_done() {
    sandbox!();
    assert_eq!(replayed("mv a c", "mv a c"), ("b:BB\nc:A".into(), 0));
    assert_eq!(replayed("mv a b", "mv a b"), ("b:A".into(), 0));
    assert_eq!(replayed("rm a", "rm a"), ("b:BB".into(), 0));
    assert_eq!(replayed("mkdir d", "mkdir d"), ("a:A\nb:BB".into(), 0));
    // On a remote origin, only the second move between two directories is deferred.
    assert_eq!(
        replayed("mkdir d; mv b d; mv a d", "mkdir -p d; test -e d/b || mv b d; mv a d"),
        ("d/a:A\nd/b:BB".into(), 0)
    );
}

#[test]
fn rename_that_the_origin_gets_while_mounted_is_done() {
    sandbox!();
    sh("echo A >origin/a");
    let mount = Mount::new(&format!("{HELD},exclusive"));
    sh("mv mnt/a mnt/b; mv origin/a origin/b");
    mount.assert_drains();
    assert_holds("origin/b", b"A\n");
}

#[test]
fn mode_that_a_new_node_already_shows_reaches_a_server_with_its_own_umask() {
    sandbox!();
    let _origin = Sshfs::new();
    let mount = Mount::new(&format!("{HELD},exclusive"));
    sh("umask 0; mkdir mnt/d; echo x >mnt/f; chmod 777 mnt/d; chmod 666 mnt/f");
    mount.flush();
    assert_eq!(sh("stat -c %a server/d server/f"), "777\n666");
}
