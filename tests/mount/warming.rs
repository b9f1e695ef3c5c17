//! What `warm` and `evict` say of their work, lists of paths, and a user's own `warm` and `flush`.

use crate::rig::*;

const ALICE: u32 = 2001;

#[test]
fn warm_fills_the_cache_in_order_and_says_what_did_not_fit() {
    sandbox!();
    for name in ["a", "b", "c", "d"] {
        put(format!("origin/{name}"), 5 * MIB);
    }
    let mount = Mount::new("size=12M");
    refused("fcache warm mnt/{d,c,b,a}", &["not cached", "mnt/b and 1 other file", "no room"]);
    assert_eq!(["mnt/d", "mnt/c", "mnt/a"].map(cached_bytes), [5 * MIB, 5 * MIB, 0]);
    assert!(mount.count("origin_read_bytes") <= 12 * MIB);
}

#[test]
fn evict_says_what_it_has_kept() {
    sandbox!();
    let mount = Mount::new(HELD);
    put("mnt/f", MIB);
    let said = sh("fcache evict mnt 2>&1");
    assert!(said.contains("mnt/f, 1.0 MiB: not on the origin yet"), "{said}");
    mount.flush();
    assert_eq!((sh("fcache evict mnt 2>&1").as_str(), cached_bytes("mnt/f")), ("", 0));
}

#[test]
fn another_machines_hot_set_is_warmed_from_a_list() {
    sandbox!();
    for name in ["hot one", "d/hot", "gone", "cold"] {
        put(format!("origin/{name}"), MIB);
    }
    let mut mount = Mount::new("");
    sh("cat mnt/hot* mnt/d/hot mnt/gone >/dev/null; fcache heat mnt --json >hot.json");
    mount.unmount();
    sh("rm -r cache/* origin/gone");
    mount.start();
    refused("fcache warm --from hot.json", &["gone", "no such file"]);
    assert_eq!(["mnt/hot one", "mnt/d/hot", "mnt/cold"].map(cached_bytes), [MIB, MIB, 0]);

    sh(r"fcache evict mnt; cd mnt; printf 'cold\r\n\r\nd\r\n' | fcache warm --pin --from -");
    assert_eq!(["mnt/hot one", "mnt/d/hot", "mnt/cold"].map(cached_bytes), [0, MIB, MIB]);
    assert!(is_pinned("mnt/cold"));
    refused("fcache warm --from absent", &["absent"]);
}

#[test]
fn a_user_warms_what_they_may_read_and_no_more() {
    sandbox!();
    for path in ["d/open", "d/secret", "d/closed/secret-name", "hidden/f"] {
        put(format!("origin/{path}"), MIB);
    }
    sh("chmod 600 origin/d/secret; chmod 700 origin/d/closed origin/hidden
        mkdir origin/links; ln origin/d/secret origin/d/closed/secret-link; ln origin/d/secret origin/links/f");
    let mount = Mount::new("ttl=forever");
    sh("ls -l mnt/links mnt/d mnt/d/closed");
    let said =
        refused(&as_user(ALICE, &[], "fcache warm mnt/links"), &["mnt/links/f", "denied"]).err;
    assert!(!said.contains("secret"), "{said}");
    sh(&as_user(ALICE, &[], "fcache warm mnt/d/open"));
    assert_eq!(cached_bytes("mnt/d/open"), MIB);
    let said = refused(&as_user(ALICE, &[], "fcache warm mnt/d"), &["1 other file", "denied"]).err;
    assert!(!said.contains("secret-"), "{said}");
    for command in ["warm mnt/d/secret", "warm mnt/hidden/f", "flush mnt/hidden/f", "pins mnt"] {
        refused(&as_user(ALICE, &[], &format!("fcache {command}")), &["denied"]);
    }
    assert_eq!(mount.count("origin_read_bytes"), MIB);
}

#[test]
fn a_user_flushes_their_own_files() {
    sandbox!();
    sh("chmod 777 origin");
    let mount = Mount::new(HELD);
    put("mnt/roots", MIB);
    let work = "cd mnt; mkdir own; echo a >own/f; echo b >log; chmod 200 log";
    sh(&as_user(ALICE, &[], &format!("{work}; fcache flush own; fcache flush log")));
    assert_eq!(sh("cat origin/own/f origin/log"), "a\nb");
    assert_eq!(mount.count("dirty_bytes"), MIB);
}

#[test]
fn a_users_warming_goes_on_across_a_restart_and_ends_with_its_command() {
    sandbox!();
    for name in ["f", "g"] {
        put(format!("origin/{name}"), 8 * MIB);
    }
    let mut mount = Mount::new("migration_threshold=64K");
    let warm = Job::start(&format!("exec {}", as_user(ALICE, &[], "exec fcache warm mnt/f")));
    wait_until("it has begun", || mount.count("origin_read_bytes") > 0);
    mount.restart();
    mount.set("migration_threshold=0");
    warm.succeed();
    assert_eq!(cached_bytes("mnt/f"), 8 * MIB);

    mount.set("migration_threshold=1M");
    let warm = Job::start(&format!("exec {}", as_user(ALICE, &[], "exec fcache warm mnt/g")));
    wait_until("it has begun", || cached_bytes("mnt/g") > 0);
    warm.process().signal(rustix::process::Signal::TERM);
    within(5, || warm.finish());
    mount.unmount();
}
