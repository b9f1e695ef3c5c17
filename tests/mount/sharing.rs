//! Two mounts with a cache each over one origin, as two machines over a shared filesystem.

use std::fs::{self, File};
use std::io;
use std::sync::Barrier;

use crate::rig::*;

fn assert_one_winner(make: fn(String) -> io::Result<()>, name: &str) {
    let start = Barrier::new(2);
    let results = std::thread::scope(|scope| {
        let race = |point| {
            let start = &start;
            scope.spawn(move || {
                start.wait();
                make(format!("{point}/{name}")).map_err(|error| error.kind())
            })
        };
        [race("mnt"), race("mnt2")].map(|racer| racer.join().unwrap())
    });
    assert!(
        results.contains(&Ok(())) && results.contains(&Err(io::ErrorKind::AlreadyExists)),
        "{results:?}"
    );
}

fn share() {
    for mode in ["writethrough", "writearound"] {
        let options = format!("ttl=0,mode={mode}");
        let mounts = [Mount::new(&options), Mount::at("origin", "cache2", "mnt2", &options)];
        for round in 0..20 {
            let (writer, reader) = if round % 2 == 0 { ("mnt", "mnt2") } else { ("mnt2", "mnt") };
            let mut bytes = put(format!("{writer}/f"), 5000 + round / 4 * 70_000);
            assert!(fs::read(format!("{reader}/f")).unwrap() == bytes, "rewrite {round}");
            edit(&format!("{writer}/f"), &mut bytes, 100, 100);
            assert!(fs::read(format!("{reader}/f")).unwrap() == bytes, "edit {round}");

            assert_one_winner(|path| File::create_new(path).map(drop), "lock");
            assert_one_winner(fs::create_dir, "lock.d");
            fs::remove_file(format!("{writer}/lock")).unwrap();
            fs::remove_dir(format!("{writer}/lock.d")).unwrap();
            assert!(!names(reader).iter().any(|name| name.starts_with("lock")));
        }
        mounts.iter().for_each(Mount::unmount);
    }
}

#[test]
fn two_mounts_share_a_local_directory() {
    sandbox!();
    share();
}

#[test]
fn two_mounts_share_juicefs() {
    sandbox!();
    sh(
        "juicefs --no-agent format --bucket=$PWD/bucket/ --trash-days=0 sqlite3://$PWD/meta.db volume",
    );
    let _juicefs = Job::start(
        "exec juicefs --no-agent mount --no-usage-report --no-syslog --metrics=127.0.0.1:0 \
         --backup-meta=0 --cache-size=0 --cache-dir=memory sqlite3://$PWD/meta.db origin",
    );
    wait_until("JuiceFS has mounted", || fs::exists("origin/.stats").unwrap_or(false));
    share();
}
