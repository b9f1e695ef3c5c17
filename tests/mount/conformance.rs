//! pjdfstest and fsx in each mode. `FCACHE_TEST_FSX_OPS` sets the length of the fsx runs.

use std::fs::{self, File};
use std::time::Duration;

use crate::rig::*;

const PJDFSTEST: &str = r#"
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}
[settings]
naptime = 0.02
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
"#;

/// Every case that pjdfstest skips, with the reason. Any other skip fails the test.
const SKIPPED: [(&str, &[&str]); 2] = [
    (
        "needs to remount the filesystem; `read_only_mount_refuses_every_change` covers it",
        &[
            "chmod::erofs_named",
            "chown::erofs_named",
            "chown::lchown::erofs_named",
            "link::erofs_named",
            "mkdir::erofs_new_file",
            "mkfifo::erofs_new_file",
            "open::erofs_named",
            "open::erofs_new_file",
            "rename::erofs_named",
            "rmdir::erofs_named",
            "symlink::erofs_new_file",
            "truncate::erofs_named",
            "unlink::erofs_named",
        ],
    ),
    ("the C library does not know LINK_MAX of any FUSE filesystem", &["link::link_count_max"]),
];

pub const FSX: &str = "
flen = 8388608
[opsize]
max = 131072
[weights]
close_open = 1
read = 10
write = 10
mapread = 5
mapwrite = 5
invalidate = 1
truncate = 1
fsync = 1
fdatasync = 1
posix_fallocate = 1
punch_hole = 1
sendfile = 1
posix_fadvise = 1
copy_file_range = 1
";

fn pjdfstest(options: &str) {
    sandbox!();
    let mount = Mount::new(options);
    fs::write("pjdfstest.toml", PJDFSTEST).unwrap();
    let outcome = attempt("NO_COLOR=1 pjdfstest -c pjdfstest.toml -p $PWD/mnt -s /run");
    let notable: Vec<_> = outcome.out.lines().filter(|line| !line.ends_with(" ok")).collect();
    assert!(outcome.code == Some(0), "{}\n{}", notable.join("\n"), outcome.err);

    let mut skipped: Vec<_> =
        notable.iter().filter_map(|line| line.strip_suffix(" skipped")).map(str::trim).collect();
    skipped.sort_unstable();
    let mut expected: Vec<_> = SKIPPED.iter().flat_map(|(_, cases)| cases.to_vec()).collect();
    expected.sort_unstable();
    assert_eq!(skipped, expected);
    for (reason, cases) in SKIPPED {
        println!("skipped {}: {reason}", cases.join(", "));
    }
    mount.assert_drains();
}

/// `prepare` is a script that is run before the mount.
fn fsx(options: &str, prepare: &str) {
    let operations = setting("FCACHE_TEST_FSX_OPS", 1500);
    sandbox!(Duration::from_secs(120 + operations / 20));
    sh(prepare);
    let mount = Mount::new(&format!("{options},size=2M,block_size=32K,writeback_delay=100ms"));
    fs::write("fsx.toml", FSX).unwrap();
    let script = format!("fsx -f fsx.toml -N {operations} -S {} -P . mnt/file", seed());
    std::thread::scope(|scope| {
        let fsx = scope.spawn(|| sh(&script));
        // Otherwise the kernel's page cache would answer most of the reads.
        while !fsx.is_finished() {
            if let Ok(file) = File::open("mnt/file") {
                drop_pages(&file);
            }
            let_pass(20);
        }
    });
    assert!(mount.count("capacity_bytes") <= 2 * MIB, "the cache must be smaller than the file");
    assert_eq!(mount.count("crc_errors"), 0);
    mount.assert_drains();
}

macro_rules! conform {
    ($($mode:ident: $options:literal,)*) => {$(
        mod $mode {
            #[test]
            fn passes_pjdfstest() {
                super::pjdfstest($options);
            }

            #[test]
            fn passes_fsx() {
                super::fsx($options, "true");
            }
        }
    )*};
}

conform! {
    writethrough: "mode=writethrough",
    writearound: "mode=writearound",
    writeback: "mode=writeback",
    cleaner: "mode=cleaner",
    exclusive: "mode=writeback,exclusive",
    writeback_cache: "mode=writeback,exclusive,writeback_cache",
    passthrough: "mode=writeback,passthrough",
    logged_writeback: "mode=writeback,journal=data",
    logged_writethrough: "mode=writethrough,journal=data",
}

#[test]
fn bursts_of_writethrough_pass_fsx() {
    fsx("mode=writethrough", REMOTE_ORIGIN);
}

#[test]
fn bursts_of_writearound_pass_fsx() {
    fsx("mode=writearound", REMOTE_ORIGIN);
}
