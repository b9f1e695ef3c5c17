//! Mounting, unmounting and options. Bad input gets a message that names it, and changes nothing.

use std::fs;

use rustix::process::Signal;

use crate::rig::*;

#[test]
fn bad_arguments_are_refused_by_name_and_change_nothing() {
    sandbox!();
    sh("mkdir mnt/inner origin/inner; touch plain");
    for (arguments, words) in [
        ("absent mnt -o cache=cache", &["absent"][..]),
        ("nas:/export mnt -o cache=cache", &["mount it first", "mount -t nfs nas:/export"]),
        ("me@nas:data mnt -o cache=cache,start_offline", &["sshfs me@nas:data"]),
        ("//nas/share mnt -o cache=cache", &["mount -t cifs //nas/share"]),
        ("UUID=1234 mnt -o cache=cache", &["a disk", "mount it first"]),
        ("origin mnt -o cache=cache,uid=1000", &["'uid'", "origin's own mount"]),
        ("plain mnt -o cache=cache", &["plain", "directory"]),
        ("origin absent -o cache=cache", &["absent"]),
        ("origin mnt -o cache=cache,mdoe=writeback", &["mdoe", "mode"]),
        ("origin mnt -o cache=cache,mode=writebak", &["writebak", "writeback"]),
        ("origin mnt -o cache=cache,size=10X", &["size", "10X"]),
        ("origin mnt -o cache=cache,block_size=3K", &["block_size"]),
        ("origin mnt -o cache=cache,gc_percent=95", &["gc_percent"]),
        (
            "origin mnt -o cache=cache,passthrough,writeback_cache",
            &["passthrough", "writeback_cache"],
        ),
        ("origin mnt -o cache=cache,writeback_cache", &["writeback_cache", "exclusive"]),
        ("origin mnt -o mode=writeback", &["cache"]),
        ("origin mnt -o cache=absent,mode=writeback", &["absent"]),
        ("origin mnt -o cache=mnt/inner", &["cache", "mount point"]),
        ("mnt/inner mnt -o cache=cache", &["origin", "mount point"]),
        ("origin mnt -o cache=origin/inner", &["cache", "origin"]),
    ] {
        refused(&format!("fcache mount {arguments}"), words);
        let left = sh("fails mountpoint -q mnt; find origin cache mnt /var/cache -mindepth 1");
        assert_eq!(left, "origin/inner\nmnt/inner", "{arguments}");
        assert!(!fs::exists("absent").unwrap());
    }
}

#[test]
fn cache_in_use_or_of_another_origin_is_refused() {
    sandbox!();
    sh("mkdir second other");
    let mut mount = Mount::new(HELD);
    let bytes = put("mnt/f", 5000);
    refused("fcache mount origin second -o cache=cache", &["in use"]);
    refused("fcache check cache", &["in use"]);
    mount.unmount_keeping_dirty();
    let before = Tree::of("cache");
    refused("fcache mount other mnt -o cache=cache", &["another origin", "/origin"]);
    Tree::of("cache").assert_same(&before);
    assert!(names("other").is_empty());
    refused(&mount.command("block_size=64K"), &["block_size"]);
    mount.start();
    assert_holds("mnt/f", &bytes);
}

#[test]
fn geometry_is_remembered_and_changes_on_a_clean_cache() {
    sandbox!();
    let bytes = put("origin/f", MIB);
    let mut mount = Mount::new("");
    for (options, block_size) in
        [("block_size=64K", "64K"), ("", "64K"), ("block_size=4M,assoc=4", "4M")]
    {
        mount.unmount();
        mount.start_with(options);
        assert_holds("mnt/f", &bytes);
        let shown = xattr("mnt", "user.fcache.block_size").unwrap();
        let in_bytes = sh(&format!("numfmt --from=iec {block_size}"));
        assert!(shown.starts_with(block_size) || shown == in_bytes, "{shown}");
    }
}

#[test]
fn meta_folder_must_be_the_caches_own() {
    sandbox!();
    sh("mkdir meta foreign empty");
    Mount::at("origin", "other", "mnt", "meta=$PWD/foreign").unmount();
    let mut mount = Mount::new(&format!("{HELD},meta=$PWD/meta"));
    let bytes = put("mnt/f", 5000);
    mount.unmount_keeping_dirty();
    assert!(disk_use("meta") >= 8 * MIB && disk_use("cache") < MIB);
    for wrong in ["foreign", "empty", "absent"] {
        refused(&mount.command(&format!("meta=$PWD/{wrong}")), &[wrong]);
    }
    mount.start();
    assert_holds("mnt/f", &bytes);
}

#[test]
fn other_files_in_the_cache_folder_are_left_alone() {
    sandbox!();
    let notes = put("cache/notes/todo", 100);
    let mount = Mount::new("");
    put("mnt/f", MIB);
    mount.kill();
    sh("fcache check cache --repair");
    assert_holds("cache/notes/todo", &notes);
}

#[test]
fn each_origin_has_its_own_default_cache_folder() {
    sandbox!();
    sh("mkdir other second; echo one >origin/f; echo two >other/f; export HOME=/var/cache/home
        said=$(fcache mount origin mnt); fcache mount other second -o size=10M
        test $(cat mnt/f) = one; test $(cat second/f) = two
        fcache umount mnt; fcache umount second");
    assert!(disk_use("/var/cache") > 0 && names("cache").is_empty());
}

#[test]
fn live_options_change_and_the_others_do_not() {
    sandbox!();
    let mount = Mount::new("mode=Write-Back,size=0.5g,ttl=500MS");
    assert_eq!(
        (mount.state("mode").as_str(), mount.count("capacity_bytes")),
        ("writeback", 512 * MIB)
    );
    mount.set("mode=writearound size=10MiB");
    assert_eq!(
        (mount.state("mode").as_str(), mount.count("capacity_bytes")),
        ("writearound", 10 * MIB)
    );
    set_xattr("mnt", "user.fcache.policy", "lru").unwrap();
    assert_eq!(xattr("mnt", "user.fcache.policy").unwrap(), "lru");
    mount.set("policy=cleaner");
    assert_eq!(mount.state("mode"), "cleaner");

    refused("fcache set mnt block_size=4K", &["block_size"]);
    refused("fcache set mnt mode=writeback ttl=soon", &["ttl", "soon"]);
    assert!(set_xattr("mnt", "user.fcache.mode", "fast").is_err());
    assert_eq!(mount.state("mode"), "cleaner");
}

#[test]
fn options_are_taken_as_people_type_them() {
    sandbox!();
    sh("mv origin nas:; HOME=$PWD fcache mount nas: mnt -o \
        'Mode=writeback, cache = ~/cache, size=64M, block-size=64K, dirty_percent=30%, NoExec'
        findmnt -no OPTIONS mnt | grep noexec
        fcache set mnt Migration-Threshold=10M/s ttl=1h30m");
    let keys = ["mode", "block_size", "dirty_percent", "migration_threshold", "ttl"];
    let values = keys.map(|key| xattr("mnt", &format!("user.fcache.{key}")).unwrap());
    assert_eq!(values, ["writeback", "65536", "30", "10485760", "5400"]);
    assert_eq!(names("cache"), ["fcache-store"]);
}

#[test]
fn fcache_xattrs_are_complete_unlisted_and_kept_from_the_origin() {
    sandbox!();
    let _mount = Mount::new(HELD);
    put("mnt/f", 2 * PAGE);
    let stats = json_xattr("mnt", "user.fcache.stats");
    let keys = "pid mode policy origin_state cache_state capacity_bytes cached_bytes dirty_bytes \
        pending_ops read_hits read_misses write_hits write_misses promotions demotions \
        origin_read_bytes origin_write_bytes crc_errors writeback_errors conflicts";
    for key in keys.split_whitespace() {
        assert!(stats.get(key).is_some(), "{key} is not in {stats}");
    }
    let status = xattr("mnt", "user.fcache.status").unwrap();
    assert!(
        status.trim_end().split(' ').all(|pair| pair.contains('=') && !pair.contains('\n')),
        "{status}"
    );
    let file = json_xattr("mnt/f", "user.fcache.file");
    assert!(
        file["size"] == 2 * PAGE && file["dirty_bytes"] == 2 * PAGE && file["pinned"] == false,
        "{file}"
    );

    set_xattr("mnt/f", "user.fcache.hot_track", "0").unwrap();
    assert!(set_xattr("mnt/f", "user.fcache.unknown", "1").is_err());
    sh("fcache flush mnt");
    for path in ["mnt", "mnt/f", "origin", "origin/f"] {
        assert!(xattr_names(path).is_empty(), "{path}");
    }
}

#[test]
fn generic_flags_mean_what_they_mean_elsewhere() {
    sandbox!();
    sh("cp /bin/true origin/");
    let _mount = Mount::new("noexec,nosuid,nodev,noatime,nofail,_netdev,x-note=1");
    let shown = sh("findmnt -no FSTYPE,SOURCE,OPTIONS mnt");
    for word in ["fuse.fcache", "/origin", "noexec", "nosuid", "nodev", "noatime"] {
        assert!(shown.contains(word), "{shown}");
    }
    refused("mnt/true", &["permission denied"]);
}

#[test]
fn fcache_umount_drains_unless_told_to_keep_dirty_data() {
    sandbox!();
    let mut mount = Mount::new(HELD);
    let bytes = put("mnt/f", MIB);
    let busy = open("mnt/f");
    refused("fcache umount mnt", &["busy"]);
    drop(busy);
    let later = put("mnt/later", MIB);
    mount.unmount_keeping_dirty();
    assert_holds("origin/later", b"");
    mount.start();
    mount.unmount();
    assert_holds("origin/f", &bytes);
    assert_holds("origin/later", &later);
}

#[test]
fn daemon_drains_after_a_plain_umount_and_a_new_mount_follows_it() {
    sandbox!();
    let mut mount = Mount::new(&format!("{HELD},migration_threshold=4M"));
    let bytes = put("mnt/f", 4 * MIB);
    sh("umount -i mnt");
    mount.start();
    assert_holds("mnt/f", &bytes);
    let more = put("mnt/more", MIB);
    sh("umount -i mnt");
    mount.daemon().wait_for_exit();
    assert_holds("origin/f", &bytes);
    assert_holds("origin/more", &more);
}

#[test]
fn sigterm_unmounts_and_leaves_dirty_data_for_a_mount_in_any_mode() {
    sandbox!();
    for mode in ["writethrough", "writearound", "cleaner"] {
        let mut mount = Mount::new(HELD);
        let bytes = put(format!("mnt/{mode}"), MIB);
        mount.daemon().signal(Signal::TERM);
        within(10, || mount.daemon().wait_for_exit());
        assert!(!mount.is_mounted());
        assert_holds(format!("origin/{mode}"), b"");
        mount.options = format!("mode={mode}");
        mount.start();
        mount.wait_until_clean();
        assert_holds(format!("origin/{mode}"), &bytes);
        mount.unmount();
    }
}

#[test]
fn idle_mount_writes_nothing_and_uses_no_cpu() {
    sandbox!();
    let mount = Mount::new("mode=writeback");
    put("mnt/f", MIB);
    mount.flush();
    let state = || {
        let stat = fs::read_to_string(mount.daemon().path("stat")).unwrap();
        let ticks = stat.split(' ').skip(13).take(2).map(|field| field.parse::<u64>().unwrap());
        let times: Vec<_> =
            walk("cache").iter().map(|(_, file)| file.modified().unwrap()).collect();
        (ticks.sum::<u64>(), times)
    };
    wait_until("three seconds pass with no write and no CPU time", || {
        let before = state();
        let_pass(3000);
        let after = state();
        after.0 <= before.0 + 1 && after.1 == before.1
    });
}

#[test]
fn daemon_that_is_killed_while_it_starts_exits() {
    sandbox!();
    let mount = Mount::new("");
    mount.unmount();
    for _ in 0..40 {
        let daemon = Job::start(&format!("exec {}", mount.command("foreground")));
        while !mount.is_mounted() {}
        std::thread::sleep(std::time::Duration::from_micros(fastrand::u64(..1500)));
        daemon.process().freeze();
        daemon.process().signal(Signal::KILL);
        assert_eq!(daemon.finish().code, None);
        mount.detach();
    }
}
