//! Nobody can do through a mount what the origin would refuse them, nor less than it would allow.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::rig::*;

const ALICE: u32 = 2001;
const BOB: u32 = 2002;

fn alice(script: &str) -> String {
    as_user(ALICE, &[], script)
}

fn bob(script: &str) -> String {
    as_user(BOB, &[], script)
}

fn mode_of(path: &str) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o7777
}

/// Runs `test` on a mount that believes what it has seen, in each mode that has its own way to
/// the origin.
fn on_stale_mounts(prepare: &str, test: impl Fn(&Mount)) {
    for options in [
        "mode=writethrough",
        "mode=writethrough,journal=data",
        HELD,
        &format!("{HELD},exclusive"),
        &format!("{HELD},journal=data"),
    ] {
        sh(prepare);
        let mount = Mount::new(&format!("{options},ttl=1h,origin_timeout=2"));
        test(&mount);
        mount.kill();
        sh("rm -r origin cache; mkdir origin cache");
    }
}

#[test]
fn write_that_the_origin_refuses_is_not_repeated_as_anyone_else() {
    sandbox!();
    on_stale_mounts("echo old >origin/f; chmod 666 origin/f", |_| {
        sh(&alice("cat mnt/f"));
        sh("chmod 600 origin/f");
        for change in ["echo mine >>mnt/f", "truncate -s 1 mnt/f", "fallocate -p -l 2 mnt/f"] {
            attempt(&alice(change));
            attempt("fcache flush mnt");
            assert_holds("origin/f", b"old\n");
        }
    });
}

#[test]
fn writer_whom_the_origin_refuses_does_not_ride_with_one_whom_it_allows() {
    sandbox!();
    sh(&format!("echo old >origin/f; chown {ALICE} origin/f; chmod 666 origin/f"));
    let _mount = Mount::new(&format!("{HELD},ttl=1h"));
    sh(&alice("echo alice >>mnt/f"));
    sh(&bob("echo bob >>mnt/f"));
    sh("chmod 644 origin/f");
    sh(&alice("echo again >>mnt/f"));
    refused("fcache flush mnt", &["rejected"]);
    assert!(!sh("cat origin/f").contains("bob"));
}

#[test]
fn writer_whom_the_origin_already_refuses_is_refused_at_the_open() {
    sandbox!();
    sh("echo old >origin/f; chmod 666 origin/f");
    let mount = Mount::new(&format!("{HELD},ttl=1h"));
    sh("stat mnt/f; chmod 644 origin/f");
    refused(&bob("echo bob >>mnt/f"), &["permission denied"]);
    mount.flush();
}

#[test]
fn names_and_attributes_that_the_origin_refuses_stay_as_they_are() {
    sandbox!();
    let prepare = format!("mkdir origin/d; echo old >origin/d/f; chown -R {ALICE} origin/d");
    on_stale_mounts(&prepare, |_| {
        sh(&alice("ls -l mnt/d; cat mnt/d/f"));
        sh("chown -R 0 origin/d");
        let before = Tree::of("origin");
        for change in [
            "chmod 4777 f",
            "touch -d 2001-01-01 f",
            "setfattr -n user.a -v b f",
            "mkdir new",
            "ln f g",
            "mv f h",
            "rm f",
        ] {
            attempt(&alice(&format!("cd mnt/d; {change}")));
            attempt("fcache flush mnt");
            Tree::of("origin").assert_same(&before);
        }
    });
}

#[test]
fn miss_and_prefetch_fetch_nothing_that_the_origin_would_refuse() {
    sandbox!();
    for name in ["a", "b", "c", "d", "e", "closed/f", "secret"] {
        put(format!("origin/top/{name}"), 5000);
    }
    let mount = Mount::new("ttl=1h");
    sh(&alice("ls -lR mnt"));
    sh("chmod 600 origin/top/secret; chmod 700 origin/top/closed");
    sh(&alice("cat mnt/top/{a,b,c,d,e} >/dev/null"));
    refused(&alice("cat mnt/top/secret"), &["permission denied"]);
    refused(&alice("cat mnt/top/closed/f"), &["permission denied"]);
    assert_eq!(mount.count("origin_read_bytes"), 5 * 5000);
}

#[test]
fn users_bytes_never_lie_under_anothers_set_uid_bit() {
    sandbox!();
    on_stale_mounts(
        &format!("echo old >origin/f; chown {ALICE} origin/f; chmod 666 origin/f"),
        |_| {
            sh(&alice("cat mnt/f"));
            sh("chown 0 origin/f; chmod 4777 origin/f");
            sh(&alice("echo mine >>mnt/f"));
            attempt(&alice("chmod 4755 mnt/f"));
            attempt("fcache flush mnt");
            assert_eq!(sh("find origin mnt -user 0 -perm -4000 -size +4c"), "");
        },
    );
}

#[test]
fn mount_does_not_show_a_users_set_uid_bit_under_a_new_owner() {
    sandbox!();
    sh(&format!("echo old >origin/f; chown {ALICE} origin/f"));
    let _mount = Mount::new(&format!("{HELD},ttl=0"));
    sh(&alice("echo mine >>mnt/f; chmod 4755 mnt/f"));
    sh("chown 0 origin/f");
    assert_eq!((fs::metadata("mnt/f").unwrap().uid(), mode_of("mnt/f")), (0, 0o755));
}

#[test]
fn set_id_bits_are_cleared_before_the_first_byte_arrives() {
    sandbox!();
    sh("echo old >origin/f; chmod 6777 origin/f");
    // The server is root, so it clears nothing by itself.
    let _origin = Sshfs::new();
    let mount = Mount::new(&format!("{HELD},migration_threshold=64K"));
    sh(&alice("head -c 1M /dev/zero >>mnt/f"));
    let _flush = Job::start("exec fcache flush mnt");
    wait_until("bytes have arrived", || fs::metadata("server/f").unwrap().len() > 4);
    assert_eq!(mode_of("server/f"), 0o777);
    mount.kill();
}

#[test]
fn conflict_copy_is_open_to_nobody_who_could_not_read_the_original() {
    sandbox!();
    let outside_changes = [
        "mv origin/d origin/moved",
        "rm -r origin/d; mkdir -m 777 origin/d",
        "echo theirs >origin/d/f; chmod 600 origin/d/f; chmod 777 origin/d",
        &format!("echo theirs >origin/d/f; setfacl -m u:{BOB}:- origin/d/f; chmod 777 origin/d"),
    ];
    for change in outside_changes {
        sh(&format!(
            "chmod 777 origin; mkdir -m 700 origin/d; echo secret >origin/d/f; chown -R {ALICE}:{ALICE} origin/d"
        ));
        let mount = Mount::new(HELD);
        sh(&alice("cat mnt/d/f; echo more >>mnt/d/f"));
        sh(change);
        mount.flush();
        assert_eq!(sh(&alice("grep -rl more origin")).lines().count(), 1, "{change}");
        assert!(!attempt(&bob("grep -rs more origin")).out.contains("more"), "{change}");
        mount.unmount();
        sh("rm -r origin cache; mkdir origin cache");
    }
}

#[test]
fn writer_who_may_not_read_gets_no_copy_of_what_others_fetched() {
    sandbox!();
    sh("chmod 777 origin; echo secret >origin/log; chmod 622 origin/log");
    let _mount = Mount::new(HELD);
    sh("cat mnt/log");
    sh(&alice("echo mine >>mnt/log"));
    sh("echo theirs >>origin/log");
    refused("fcache flush mnt", &["rejected"]);
    assert_eq!(names("origin"), ["log"]);
}

#[test]
fn capabilities_count_as_they_do_on_the_origin() {
    sandbox!();
    let with = |capability: &str, script: &str| {
        format!(
            "setpriv --reuid={ALICE} --regid={ALICE} --clear-groups --inh-caps=+{capability} --ambient-caps=+{capability} sh -ec '{script}'"
        )
    };
    in_each_mode(|mount| {
        sh("mkdir -m 700 mnt/d; echo secret >mnt/d/f; chmod 600 mnt/d/f");
        mount.flush();
        sh("fcache evict mnt");
        assert_eq!(sh(&with("dac_read_search", "cat mnt/d/f")), "secret");
        refused(&with("dac_read_search", "echo x >>mnt/d/f"), &["permission denied"]);
        sh(&with("dac_override", "echo more >>mnt/d/f; echo new >mnt/d/g; mv mnt/d/g mnt/d/h"));
        sh(&with("dac_override,+chown", &format!("chown {BOB} mnt/d/h")));
        mount.kill();
        mount.start();
    });
}

#[test]
fn root_without_capabilities_has_none_on_the_origin() {
    sandbox!();
    on_stale_mounts("echo old >origin/f", |_| {
        sh("cat mnt/f");
        sh(&format!("chown {ALICE} origin/f"));
        attempt("setpriv --bounding-set=-all --inh-caps=-all sh -c 'echo mine >>mnt/f'");
        attempt("fcache flush mnt");
        assert_holds("origin/f", b"old\n");
    });
}

/// A user namespace whose root is Alice, and whose other users are 100001 and up.
fn container() -> (Job, String) {
    let holder = Job::start(&format!(
        "exec setpriv --reuid={ALICE} --regid={ALICE} --clear-groups unshare -U sleep 1000"
    ));
    let process = holder.process();
    wait_until("it has its namespace", || {
        fs::read_to_string(process.path("comm")).unwrap() == "sleep\n"
    });
    for map in ["uid_map", "gid_map"] {
        fs::write(process.path(map), format!("0 {ALICE} 1\n1 100001 65535\n")).unwrap();
    }
    (holder, format!("nsenter --user={} sh -ec", process.path("ns/user")))
}

#[test]
fn root_of_a_container_has_its_rights_over_the_files_that_it_maps() {
    sandbox!();
    let (_holder, inside) = container();
    in_each_mode(|mount| {
        sh(&format!(
            "install -d -o {ALICE} -g {ALICE} mnt/v; install -d -m 700 -o 100033 -g 100033 mnt/v/www"
        ));
        sh(&format!(
            "{inside} 'cd mnt/v; echo a >f; chown 33:33 f; chmod 400 f; echo b >>f; echo c >www/g; mv f www; ln www/f www/h; rm www/g'"
        ));
        mount.flush();
        sh("fcache evict mnt");
        assert_eq!(sh(&format!("{inside} 'cat mnt/v/www/h'")), "a\nb");
        assert_eq!(fs::metadata("origin/v/www/f").unwrap().uid(), 100_033);
    });
}

#[test]
fn root_of_a_container_has_no_rights_over_other_files() {
    sandbox!();
    let (_holder, inside) = container();
    on_stale_mounts(
        "mkdir origin/d; echo old | tee origin/d/f origin/d/cold; chown -R 100033:100033 origin/d",
        |_| {
            sh(&format!("{inside} 'ls -l mnt/d; cat mnt/d/f'"));
            sh("chown -R 0:0 origin/d; chmod 600 origin/d/*");
            let before = Tree::of("origin");
            refused(&format!("{inside} 'cat mnt/d/cold'"), &["permission denied"]);
            for change in
                ["echo mine >>f", "chmod 777 f", "chown 0 f", "touch new", "mv f g", "rm cold"]
            {
                attempt(&format!("{inside} 'cd mnt/d; {change}'"));
                attempt("fcache flush mnt");
                Tree::of("origin").assert_same(&before);
            }
        },
    );
}

#[test]
fn open_file_outlives_the_rights_that_it_was_opened_with() {
    sandbox!();
    in_each_mode(|mount| {
        sh(
            "chmod 777 mnt; echo shared >mnt/theirs; chmod 666 mnt/theirs; rm -f go done; mkfifo -m 666 go done",
        );
        let writer = Job::start(&alice(
            "cd mnt; umask 777; exec 3>born; umask 22; exec 4>frozen 5>>theirs 6<theirs
            echo 1 >&3; echo 1 >&4; chmod 0 frozen; echo >../done; read <../go
            echo 2 >&3; echo 2 >&4; echo 2 >&5; head -n 1 <&6",
        ));
        sh("read <done; chmod 600 mnt/theirs; fcache flush mnt; fcache evict mnt; echo >go");
        assert_eq!(writer.succeed(), "shared");
        mount.flush();
        assert_eq!(sh("cd origin; cat born frozen theirs"), "1\n2\n1\n2\nshared\n2");
        assert_eq!(
            ["born", "frozen", "theirs"].map(|name| mode_of(&format!("origin/{name}"))),
            [0, 0, 0o600]
        );
    });
}

#[test]
fn read_only_file_gets_its_owners_data_and_keeps_its_mode_after_a_kill() {
    sandbox!();
    sh("chmod 777 origin");
    let mut mount = Mount::new(HELD);
    sh(&alice("umask 222; echo object >mnt/f; sync mnt/f"));
    mount.kill();
    mount.start();
    mount.assert_drains();
    assert_holds("origin/f", b"object\n");
    assert_eq!(mode_of("origin/f"), 0o444);
}

#[test]
fn read_only_file_that_is_deleted_before_its_turn_does_not_stop_the_log() {
    sandbox!();
    sh("chmod 777 origin");
    let mount = Mount::new(&format!("{HELD},exclusive,journal=data"));
    sh(&alice("umask 222; echo object >mnt/f; rm -f mnt/f; echo next >mnt/g"));
    mount.assert_drains();
    assert_holds("origin/g", b"next\n");
}

#[test]
fn working_directory_below_a_closed_one_stays_usable() {
    sandbox!();
    in_each_mode(|mount| {
        sh(
            "mkdir -p mnt/closed/open; chmod 777 mnt/closed/open; chmod 700 mnt/closed; echo old >mnt/closed/open/f",
        );
        mount.flush();
        sh("fcache evict mnt");
        sh(&format!("cd mnt/closed/open; {}", alice("cat f; ls; echo new >g; mv g h")));
    });
}

#[test]
fn linked_file_is_usable_although_another_of_its_names_is_in_a_closed_directory() {
    sandbox!();
    let prepare = "cd origin; mkdir -m 700 closed; mkdir open; echo old >closed/f; chmod 666 closed/f; ln closed/f open/f";
    for order in ["mnt/closed mnt/open", "mnt/open mnt/closed"] {
        on_stale_mounts(prepare, |mount| {
            sh(&format!("for dir in {order}; do ls -l $dir; done"));
            assert_eq!(sh(&alice("echo new >>mnt/open/f; cat mnt/open/f")).trim(), "old\nnew");
            mount.flush();
            assert_holds("origin/closed/f", b"old\nnew\n");
        });
    }
}

#[test]
fn program_that_may_only_be_executed_runs() {
    sandbox!();
    sh("install -m 711 /bin/true origin/program");
    let _mount = Mount::new("");
    sh(&alice("fails cat mnt/program; mnt/program"));
}

#[test]
fn xattrs_that_one_user_cannot_read_are_not_lost_to_others() {
    sandbox!();
    sh(&format!(
        "echo x >origin/f; chmod 600 origin/f; setfacl -m u:{BOB}:w origin/f; setfattr -n user.a -v 1 origin/f; setfattr -n trusted.b -v 2 origin/f"
    ));
    let _mount = Mount::new("ttl=1h");
    assert_eq!(sh(&bob("getfacl -n mnt/f | grep -c ^user")), "2");
    refused(&bob("getfattr -n user.a mnt/f"), &["permission denied"]);
    assert_eq!(xattr("mnt/f", "user.a").unwrap(), "1");
    sh("fcache evict mnt");
    sh(&bob("getfacl mnt/f"));
    assert!(xattr_names("mnt/f").contains(&"trusted.b".into()));
}

#[test]
fn writer_whose_bytes_have_arrived_needs_no_rights_any_more() {
    sandbox!();
    sh("chmod 777 origin");
    let mount = Mount::new(&format!("{HELD},exclusive"));
    sh(&alice("echo a >mnt/f; mv mnt/f mnt/g"));
    sh("fcache flush mnt; chown 0:0 mnt/g; echo b >>mnt/g");
    mount.assert_drains();
    assert_holds("origin/g", b"a\nb\n");
}

#[test]
fn directory_that_is_closed_on_the_origin_stops_pending_work_below_it() {
    sandbox!();
    for options in [format!("{HELD},ttl=0"), format!("{HELD},exclusive")] {
        sh("mkdir -m 777 origin/d origin/d/e; echo old >origin/d/e/f; chmod 666 origin/d/e/f");
        let mut mount = Mount::new(&options);
        sh(&alice("echo mine >>mnt/d/e/f"));
        mount.unmount_keeping_dirty();
        sh("chmod 700 origin/d");
        mount.start();
        sh("ls -lR mnt");
        refused("fcache flush mnt", &["rejected"]);
        assert_holds("origin/d/e/f", b"old\n");
        mount.kill();
        sh("rm -r origin cache; mkdir origin cache");
    }
}

#[test]
fn pending_change_of_rights_opens_one_directory_and_no_other() {
    sandbox!();
    sh(
        "mkdir -p origin/top/sub/in; chmod 700 origin/top/sub; echo x | tee origin/top/sub/in/{a,b}",
    );
    let mount = Mount::new(&format!("{HELD},exclusive,readahead=0"));
    sh("ls -lR mnt; chmod 755 mnt/top/sub");
    sh(&alice("cat mnt/top/sub/in/a"));
    sh("chmod 775 mnt/top/sub; chmod 700 origin/top");
    refused(&alice("cat mnt/top/sub/in/b"), &["permission denied"]);
    assert_eq!(mount.count("rejected"), 0);
}

#[test]
fn deferred_mkdir_does_not_take_another_users_directory_for_its_own() {
    sandbox!();
    sh("chmod 1777 origin");
    let _mount = Mount::new(&format!("{HELD},exclusive"));
    sh(&alice("mkdir -m 700 mnt/d; echo secret >mnt/d/f"));
    sh(&bob("mkdir -m 777 origin/d"));
    refused("fcache flush mnt", &["rejected"]);
    assert!(names("origin/d").is_empty());
}

#[test]
fn change_of_rights_does_not_overtake_what_others_did_before_it() {
    sandbox!();
    in_each_mode(|_| {
        sh("chmod 777 mnt");
        sh(&alice("umask 0; echo a >mnt/f; mkdir mnt/d"));
        sh(&bob("setfattr -n user.a -v 1 mnt/f; ln mnt/f mnt/g; echo b >mnt/d/f"));
        sh(&alice(&format!("chmod 444 mnt/f; setfacl -m u:{BOB}:- mnt/d")));
    });
}

#[test]
fn directory_is_closed_on_the_origin_before_later_data_arrives_in_it() {
    sandbox!();
    put("origin/d/f", 5);
    let _mount = Mount::new(&format!("{HELD},exclusive"));
    sh("chmod 700 mnt/d; echo secret >>mnt/d/f; fcache flush mnt/d/f");
    assert_eq!(mode_of("origin/d"), 0o700);
}

#[test]
fn truncation_that_changes_no_byte_still_clears_set_id_bits() {
    sandbox!();
    in_each_mode(|mount| {
        sh("echo x >mnt/f; chmod 6777 mnt/f");
        sh(&alice("truncate -s 2 mnt/f"));
        mount.flush();
        assert_eq!(mode_of("origin/f"), 0o777);
    });
}

#[test]
fn writer_may_touch_anothers_file_when_the_kernel_keeps_its_times() {
    sandbox!();
    sh("echo a >origin/f; chmod 666 origin/f; touch -d 2001-01-01 origin/f");
    let mount = Mount::new(&format!("{HELD},exclusive,writeback_cache"));
    sh(&alice("touch mnt/f"));
    mount.assert_drains();
    assert!(fs::metadata("origin/f").unwrap().mtime() > 1_500_000_000);
}

#[test]
fn work_below_a_directory_arrives_before_the_mount_closes_it() {
    sandbox!();
    for close in ["chmod 700 mnt/d", "setfacl -m o::- mnt/d"] {
        sh("mkdir -m 777 origin/d origin/d/e");
        let mount = Mount::new(&format!("{HELD},exclusive"));
        sh(&alice("echo mine >mnt/d/e/f"));
        sh(close);
        mount.kill();
        assert_holds("origin/d/e/f", b"mine\n");
        sh("rm -r origin cache; mkdir origin cache");
    }
}

#[test]
fn removal_from_a_sticky_directory_follows_the_chown_that_allows_it() {
    sandbox!();
    sh("mkdir -m 1777 origin/tmp; touch origin/tmp/{removed,replaced}");
    let mount = Mount::new(&format!("{HELD},exclusive"));
    sh(&format!("chown {ALICE} mnt/tmp/*"));
    sh(&alice("cd mnt/tmp; rm removed; touch new; mv new replaced"));
    mount.assert_drains();
}
