//! Outside changes that are easy to miss: to open files, to linked files, and just before our own.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use crate::rig::*;

const MODES: [&str; 3] = ["mode=writethrough", "mode=writearound", "mode=writeback"];

/// Runs `test` on a fresh mount with `options`, in each mode that allows outside changes.
fn in_shared_modes(options: &str, test: impl Fn(&Mount)) {
    for mode in MODES {
        let mount = Mount::new(&format!("{mode},{options}"));
        test(&mount);
        mount.unmount();
        sh("rm -r origin cache; mkdir origin cache");
    }
}

#[test]
fn descriptor_of_a_replaced_file_never_reads_the_new_one() {
    sandbox!();
    in_shared_modes("ttl=forever,readahead=0", |_| {
        let old = put("origin/f", 2 * MIB);
        let file = File::open("mnt/f").unwrap();
        put("origin/new", 2 * MIB);
        fs::rename("origin/new", "origin/f").unwrap();
        let mut page = vec![0; PAGE];
        let outcome = file.read_exact_at(&mut page, MIB as u64);
        assert!(outcome.is_err() || page == old[MIB..][..PAGE]);
    });
}

#[test]
fn descriptor_of_a_replaced_file_never_changes_the_new_one() {
    sandbox!();
    in_shared_modes("ttl=0", |_| {
        put("origin/f", 5000);
        let mut file = File::options().append(true).open("mnt/f").unwrap();
        let theirs = put("origin/new", 5000);
        fs::rename("origin/new", "origin/f").unwrap();
        // Either may fail; neither may land in the other file.
        let _ = (file.write_all(b"ours"), file.set_len(10));
        drop(file);
        attempt("fcache flush mnt");
        assert_holds("origin/f", &theirs);
        assert_holds("mnt/f", &theirs);
    });
}

#[test]
fn write_to_a_file_that_was_renamed_outside_is_kept_or_refused() {
    sandbox!();
    in_shared_modes("ttl=0", |mount| {
        sh("echo first >origin/log");
        let mut file = File::options().append(true).open("mnt/log").unwrap();
        sh("mv origin/log origin/rotated; fails test -e mnt/log");
        let outcome = file.write_all(b"second\n").and_then(|()| file.sync_all());
        drop(file);
        mount.flush();
        let expected = if outcome.is_ok() { "first\nsecond\n" } else { "first\n" };
        assert_holds("origin/rotated", expected.as_bytes());
    });
}

#[test]
fn own_change_does_not_hide_an_outside_one_that_kept_size_and_mtime() {
    sandbox!();
    in_shared_modes("ttl=300ms", |mount| {
        let before = put("origin/f", 5000);
        assert_holds("mnt/f", &before);
        let_pass(20);
        sh("touch -r origin/f when");
        let theirs = put("origin/f", 5000);
        sh("touch -r when origin/f; chmod 600 mnt/f");
        mount.flush();
        let_pass(400);
        assert_holds("mnt/f", &theirs);
    });
}

#[test]
fn own_write_does_not_hide_an_outside_acl() {
    sandbox!();
    in_shared_modes("ttl=300ms", |mount| {
        let mut bytes = put("origin/f", 5000);
        sh(&as_user(2001, &[], "cat mnt/f >/dev/null"));
        let_pass(20);
        sh("setfacl -m u:2001:- origin/f");
        edit("mnt/f", &mut bytes, 0, 10);
        mount.flush();
        let_pass(400);
        sh(&as_user(2001, &[], "fails cat mnt/f"));
    });
}

#[test]
fn write_to_an_unlinked_file_reaches_its_unseen_other_name() {
    sandbox!();
    in_shared_modes("ttl=1", |mount| {
        sh("mkdir origin/a origin/b; echo old >origin/a/f; ln origin/a/f origin/b/f
            exec 3>>mnt/a/f; rm mnt/a/f; echo new >&3");
        mount.flush();
        assert_holds("origin/b/f", b"old\nnew\n");
    });
}

#[test]
fn directory_moves_outside_while_a_file_linked_from_it_is_dirty() {
    sandbox!();
    let mount = Mount::new("mode=writeback,writeback_delay=1h,ttl=0");
    sh("mkdir origin/old; echo first >origin/f; ln origin/f origin/old/f; cat mnt/old/f mnt/f");
    sh("echo second >>mnt/f; mv origin/old origin/new");
    sh(r#"test "$(ls mnt | xargs)" = 'f new'; fcache flush mnt"#);
    assert_holds("origin/new/f", b"first\nsecond\n");
    sh(r#"test "$(ls origin | xargs)" = 'f new'"#);
    mount.unmount();
}

#[test]
fn linked_files_of_a_cloned_filesystem_stay_apart_from_their_source() {
    sandbox!();
    sh("mkdir seed origin/a origin/b; echo same >seed/f; ln seed/f seed/g
        truncate -s 16M /run/a.img; mkfs.ext4 -q -d seed /run/a.img; cp /run/a.img /run/b.img
        for d in a b; do mount -o loop /run/$d.img origin/$d; done; echo other >origin/b/f");
    let _mount = Mount::new("");
    assert_eq!(sh("cd mnt; cat a/f b/f a/g b/g"), "same\nother\nsame\nother");
}

#[test]
fn rewound_listing_shows_outside_changes_at_ttl_zero() {
    sandbox!();
    let _mount = Mount::new("ttl=0");
    let mut listing = rustix::fs::Dir::new(File::open("mnt").unwrap()).unwrap();
    assert_eq!(listing.by_ref().count(), 2);
    put("origin/f", 1);
    listing.rewind();
    assert_eq!(listing.count(), 3);
}

#[test]
fn symlink_that_changes_within_one_second_is_noticed_on_sshfs() {
    sandbox!();
    let _origin = Sshfs::new();
    let _mount = Mount::new("ttl=0");
    for target in ["aaa", "bbb", "ccc"] {
        sh(&format!("ln -sfn {target} origin/link"));
        assert_eq!(sh("readlink mnt/link"), target);
    }
}

#[test]
fn bursts_of_writes_hide_no_outside_change_between_them() {
    sandbox!();
    sh(REMOTE_ORIGIN);
    for mode in &MODES[..2] {
        let mut bytes = put("server/f", MIB);
        let mount = Mount::new(&format!("{mode},ttl=300ms"));
        assert_holds("mnt/f", &bytes);
        let file = open("mnt/f");
        for (round, syncs) in [false, true].into_iter().enumerate() {
            file.write_all_at(&bytes[..PAGE], 0).unwrap();
            syncs.then(|| file.sync_all().unwrap());
            let_pass(if syncs { 20 } else { 250 * u64::from(slowness()) });
            edit("server/f", &mut bytes, 500_000 + round, 10);
            file.write_all_at(&bytes[..PAGE], 0).unwrap();
            let_pass(400);
            assert_holds("mnt/f", &bytes);
        }
        drop(file);
        mount.unmount();
        sh("rm -r cache");
    }
}

#[test]
fn outside_mode_and_acl_show_while_a_burst_goes_on() {
    sandbox!();
    sh(REMOTE_ORIGIN);
    put("server/f", PAGE);
    let _mount = Mount::new("ttl=300ms");
    sh(&as_user(2001, &[], "cat mnt/f >/dev/null"));
    let _writer = Job::start("exec 3>>mnt/f; while sleep 0.005; do echo line >&3; done");
    wait_until("it writes", || fs::metadata("server/f").unwrap().len() > PAGE as u64);
    sh("chmod 664 server/f; setfacl -m u:2001:- server/f");
    let_pass(400);
    assert_eq!(sh("stat -c %a mnt/f"), "664");
    sh(&as_user(2001, &[], "fails cat mnt/f"));
}
