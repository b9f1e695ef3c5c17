//! `journal=data`: the origin is always a state that a power cut could have left on a local disk.
//! `FCACHE_TEST_ROUNDS` sets the number of kills in the sqlite tests.

use std::fs;
use std::io::Write;
use std::time::Duration;

use crate::rig::*;

/// Each commit adds one row to `commits` and 1 to twenty scattered accounts.
const SCHEMA: &str = "
    create table accounts(id integer primary key, balance, padding);
    create index balances on accounts(balance);
    insert into accounts select value, 0, randomblob(400) from generate_series(0, 3999);
    create table commits(n integer primary key);";

const AUDIT: &str = "
    pragma integrity_check;
    select count(*) = coalesce(max(n), 0) from commits;
    select sum(balance) = 20 * (select count(*) from commits) from accounts;
    select count(*) from commits;";

/// Kills the daemon under sqlite and throws the cache away. Returns the number of commits on the
/// origin, or what is wrong with its database.
fn lose_the_cache(
    options: &str,
    journal_mode: &str,
    random: &mut fastrand::Rng,
) -> Result<u64, String> {
    sh("rm -r origin cache; mkdir origin cache");
    sh(&format!("sqlite3 origin/db 'pragma journal_mode={journal_mode}; {SCHEMA}'"));
    let mut script = String::from("pragma synchronous=full; pragma wal_autocheckpoint=100;\n");
    for n in 1..3000 {
        let row = random.u32(..200);
        script += &format!(
            "begin; insert into commits values({n}); update accounts set balance = balance + 1 \
             where id in (select value from generate_series({row}, 3999, 200)); commit;\n"
        );
    }
    fs::write("commits.sql", script).unwrap();

    // The rate limit keeps write-back busy, so that most kills strike in the middle of it.
    let mount = Mount::new(&format!(
        "mode=writeback,writeback_delay=20ms,migration_threshold=8M,{options}"
    ));
    let sqlite = Job::start("sqlite3 -bail mnt/db <commits.sql");
    wait_until("write-back is under way", || mount.count("origin_write_bytes") > 512 * KIB);
    let_pass(random.u64(..400));
    mount.kill();
    sqlite.finish();

    let audit = attempt(&format!("sqlite3 origin/db '{AUDIT}'"));
    match audit.out.strip_prefix("ok\n1\n1\n") {
        Some(commits) => Ok(commits.trim().parse().unwrap()),
        None => Err(format!("{}{}", audit.out, audit.err).chars().take(300).collect()),
    }
}

fn origin_holds_a_prefix(journal_mode: &str) {
    let rounds = setting("FCACHE_TEST_ROUNDS", 4);
    sandbox!(Duration::from_secs(120 + 10 * rounds));
    let mut random = fastrand::Rng::with_seed(seed());
    let mut commits = 0;
    for options in ["journal=data", "journal=data,exclusive"].iter().cycle().take(rounds as usize) {
        commits += lose_the_cache(options, journal_mode, &mut random).unwrap();
    }
    assert!(commits > 0, "no commit ever reached the origin");
}

#[test]
fn origin_holds_a_prefix_of_sqlite_commits_in_rollback_mode() {
    origin_holds_a_prefix("delete");
}

#[test]
fn origin_holds_a_prefix_of_sqlite_commits_in_wal_mode() {
    origin_holds_a_prefix("wal");
}

#[test]
fn journal_meta_can_leave_a_database_that_never_existed() {
    sandbox!();
    let mut random = fastrand::Rng::with_seed(seed());
    let mut rounds = ["delete", "wal"].iter().cycle().take(40);
    let damage = rounds.find_map(|mode| lose_the_cache("journal=meta", mode, &mut random).err());
    println!("{}", damage.expect("the sqlite test cannot tell the two journals apart"));
}

#[test]
fn synchronous_change_of_name_drains_the_log_first() {
    sandbox!();
    let _mount = Mount::new(&format!("{HELD},journal=data"));
    let bytes = put("mnt/f", 100 * KIB);
    sync("mnt/f");
    fs::create_dir("mnt/later").unwrap();
    assert_holds("origin/f", &bytes);
}

#[test]
fn nothing_is_discarded_across_a_barrier() {
    sandbox!();
    let mut bytes = put("origin/f", 64 * KIB);
    let mount = Mount::new(&format!("{HELD},journal=data"));
    for _ in 0..3 {
        edit("mnt/f", &mut bytes, 0, 64 * KIB);
        sync("mnt/f");
    }
    mount.assert_drains();
    assert_eq!(mount.count("origin_write_bytes"), 3 * 64 * KIB);
}

#[test]
fn failure_stops_the_log_and_says_so() {
    sandbox!();
    let disk = Disk::ext4("origin", 16);
    let earlier = put("origin/second", PAGE);
    put("origin/first", 0);
    disk.fill();
    let mount = Mount::new(&format!("{HELD},journal=data,origin_timeout=2"));
    open("mnt/first").write_all(&noise(1, MIB)).unwrap();
    sync("mnt/first");
    edit("mnt/second", &mut earlier.clone(), 0, PAGE);
    refused("fcache flush mnt", &["first", "space"]);
    assert_holds("origin/second", &earlier);
    disk.free();
    mount.assert_drains();
}

#[test]
fn full_log_makes_writers_wait_and_the_status_line_shows_it() {
    sandbox!();
    let mount = Mount::new(&format!("{HELD},journal=data,gc_percent=50"));
    let bytes = put("mnt/f", 30 * MIB);
    let status = xattr("mnt", "user.fcache.status").unwrap();
    for key in ["head=", "dirty_tail=", "reclaim_tail=", "segments"] {
        assert!(status.contains(key), "{status}");
    }
    mount.assert_drains();
    assert_holds("origin/f", &bytes);
}

#[test]
fn writethrough_loses_nothing_with_the_cache() {
    sandbox!();
    let mount = Mount::new("journal=data,mode=writeback");
    let first = put("mnt/first", MIB);
    mount.set("mode=writethrough");
    let second = put("mnt/second", MIB);
    mount.kill();
    assert_holds("origin/first", &first);
    assert_holds("origin/second", &second);
}

#[test]
fn allocation_does_not_overtake_the_log() {
    sandbox!();
    put("origin/first", 0);
    put("origin/second", 0);
    let _mount = Mount::new(&format!("{HELD},journal=data"));
    sh("echo logged >>mnt/first; sync mnt/first; fallocate -l 1M mnt/second");
    assert_holds("origin/first", b"logged\n");
}

#[test]
fn file_that_is_removed_in_mid_write_back_raises_no_conflict_after_a_kill() {
    sandbox!();
    put("origin/f", 0);
    let mut mount = Mount::new(&format!("{HELD},journal=data,exclusive,migration_threshold=1M"));
    open("mnt/f").write_all(&noise(1, MIB)).unwrap();
    mount.set("writeback_delay=0");
    wait_until("a pass is under way", || mount.count("origin_write_bytes") > 0);
    fs::remove_file("mnt/f").unwrap();
    mount.kill();
    mount.start_with("migration_threshold=0");
    mount.assert_drains();
}
