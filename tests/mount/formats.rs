//! Caches of every released format open whole. `scripts/make-fixture` makes the archives.

use crate::rig::*;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

#[test]
fn cache_of_each_format_shows_and_drains_its_unwritten_work() {
    sandbox!();
    let mut archives = names(FIXTURES);
    archives.retain(|name| name.starts_with("format-"));
    assert!(!archives.is_empty());
    for archive in archives {
        sh(&format!("rm -rf meta data; tar --xattrs --numeric-owner -xf '{FIXTURES}/{archive}'"));
        for journal in ["meta", "data"] {
            let [origin, cache, shown] =
                ["origin", "cache", "shown"].map(|part| format!("{journal}/{part}"));
            let options =
                format!("{HELD},exclusive,origin_moved,journal_size=8M,journal={journal}");
            let mount = Mount::at(&origin, &cache, "mnt", &options);
            assert!(mount.count("dirty_bytes") > 0 && mount.count("pending_ops") > 0);
            Tree::of("mnt").assert_same(&Tree::of(shown));
            mount.assert_drains();
            mount.unmount();
            sh(&format!("fcache check {cache}"));
        }
    }
}

#[test]
fn format_1_cache_with_a_full_journal_mounts_and_drains() {
    sandbox!();
    // Its xattrs are too large for ext4.
    sh("mkdir wedged; mount -n -t tmpfs -o mode=755 tmpfs wedged");
    sh(&format!("tar -C wedged --xattrs --numeric-owner -xf '{FIXTURES}/wedged-1.tar.gz'"));
    let mount = Mount::at("wedged/origin", "wedged/cache", "mnt", &format!("{HELD},origin_moved"));
    assert_eq!(mount.state("cache_state"), "ok");
    Tree::of("mnt").assert_same_bytes(&Tree::of("wedged/shown"));
    mount.assert_drains();
    mount.unmount();
    sh("fcache check wedged/cache");
}
