//! The cache of names and attributes, and prefetch for programs that walk a tree.

use crate::rig::*;

#[test]
fn warm_tree_is_listed_and_read_after_a_remount_without_the_origin() {
    sandbox!();
    put_tree("origin/tree", 100);
    sh("ln -s d0/f0 origin/tree/link");
    let mut origin = Sshfs::new();
    let mut mount = Mount::new("ttl=1d");
    let shown = Tree::of("mnt");
    let inodes = sh("find mnt -printf '%i %p\\n' | sort");
    mount.unmount();
    origin.remount();
    mount.start();
    Tree::of("mnt").assert_same(&shown);
    sh("fails stat mnt/tree/absent");
    assert_eq!(sh("find mnt -printf '%i %p\\n' | sort"), inodes);
    assert_eq!(origin.requests("tree"), 0);
}

#[test]
fn everything_is_trusted_for_ttl_until_it_is_evicted() {
    sandbox!();
    sh("cd origin; mkdir d; echo old >d/f; ln -s old d/link");
    set_xattr("origin/d/f", "user.a", "old").unwrap();
    let mut mount = Mount::new("ttl=forever");
    let shown = Tree::of("mnt");
    sh("cd origin/d; echo newer >f; ln -sf new link; touch added");
    set_xattr("origin/d/f", "user.a", "new").unwrap();
    mount.remount();
    sh("fails stat mnt/d/added");
    Tree::of("mnt").assert_same(&shown);
    sh("fcache evict mnt/d");
    Tree::of("mnt").assert_same(&Tree::of("origin"));
}

#[test]
fn exclusive_checks_each_entry_once_per_mount() {
    sandbox!();
    put_tree("origin", 5);
    let mut mount = Mount::new("exclusive,ttl=0");
    Tree::of("mnt");
    mount.unmount();
    sh("cd origin/d0; echo changed >f0; rm f1; touch added");
    mount.start();
    let shown = Tree::of("mnt");
    shown.assert_same(&Tree::of("origin"));
    sh("rm origin/d0/f2");
    Tree::of("mnt").assert_same(&shown);
}

#[test]
fn inode_numbers_survive_eviction() {
    sandbox!();
    put_tree("origin/tree", 30);
    let mut mount = Mount::new("");
    let list = "find mnt -printf '%i %p\\n' | sort";
    let inodes = sh(list);
    sh("fcache evict mnt");
    mount.remount();
    assert_eq!(sh(list), inodes);
}

#[test]
fn small_files_are_prefetched_only_for_a_program_that_reads_through_them() {
    sandbox!();
    for n in 0..60 {
        put(format!("origin/d/f{n:02}"), PAGE);
    }
    let _origin = Sshfs::new();
    let mount = Mount::new("");
    sh("ls -lR mnt; cat mnt/d/f30 >/dev/null");
    let_pass(300);
    assert_eq!(mount.count("origin_read_bytes"), PAGE);
    sh("cd mnt/d; cat $(ls -U | sed -n 1,6p) >/dev/null");
    wait_until("later files are fetched", || mount.count("origin_read_bytes") >= 15 * PAGE);
}

#[test]
fn many_files_need_few_descriptors() {
    sandbox!();
    put_tree("origin", 3000);
    let mount = Mount::new("");
    mount.unmount();
    sh(&format!("ulimit -n 1024; {}; diff -r origin mnt", mount.command("")));
}

#[test]
fn directory_on_sshfs_has_the_origins_mtime_after_a_create() {
    sandbox!();
    put("origin/d/old", 1);
    let _origin = Sshfs::new();
    let _mount = Mount::new("mode=writeback,ttl=forever");
    let shown = sh("ls mnt/d >/dev/null; : >mnt/d/new; stat -c %y mnt/d");
    assert_eq!(shown, sh("stat -c %y origin/d"));
}

#[test]
fn walk_of_many_files_unloads_idle_nodes_and_spares_bind_mounts() {
    sandbox!();
    sh("mount -t tmpfs tmpfs origin; cd origin
        for d in {1..210}; do mkdir $d; (cd $d; touch {1..1000}); done");
    let mount = Mount::new("size=1G");
    sh("echo mask >mask; : >bound; mount --bind mask mnt/1/1; mount --bind mnt/1/2 bound");
    assert_eq!(sh("find mnt -type f | wc -l"), "210000");
    wait_until("idle nodes are unloaded", || mount.count("nodes") <= 200_000);
    if kernel_lacks("sparing bind mounts", [6, 18]) {
        return;
    }
    assert_eq!(sh("cat mnt/1/1; findmnt -no FSROOT bound; umount mnt/1/1 bound"), "mask\n/1/2");
}
