//! Runs each test again as a process of its own, in new mount, process and network namespaces.
//!
//! When that process ends, panics or runs out of time, the kernel kills all that it started and
//! drops its mounts and loop devices. So no test cleans up after itself, none can hang the run,
//! and none sees another's mounts or inherits its descriptors.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::mount::{UnmountFlags, mount_bind, unmount};

pub const LEFT_OUT: &str = "left out: ";
const INSIDE: &str = "FCACHE_TEST_SANDBOX";
const BINARY: &str = env!("CARGO_BIN_EXE_fcache");
const TOOLS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/bin");

/// True inside the sandbox. Outside, it runs the calling test in one, and is false if that passed.
pub fn enter(limit: Duration) -> bool {
    let inside = std::env::var_os(INSIDE).is_some();
    if inside {
        furnish()
    } else {
        supervise(limit * super::slowness())
    }
    inside
}

fn supervise(limit: Duration) {
    assert!(rustix::process::geteuid().is_root(), "these tests need root; run scripts/test");
    let test = std::thread::current().name().unwrap().to_owned();
    // pjdfstest panics at some lengths of its base path, so the length is fixed.
    let scratch = tempfile::Builder::new()
        .prefix("fcache-test-")
        .permissions(Permissions::from_mode(0o755))
        .disable_cleanup(std::env::var_os("FCACHE_TEST_KEEP").is_some())
        .tempdir_in("/var/tmp")
        .unwrap();
    let home = scratch.path();
    let output = File::create(home.join("output")).unwrap();
    let path = std::env::var("PATH").unwrap();
    let mut child = Command::new("setpriv")
        .args(["--pdeathsig=KILL", "unshare", "--mount", "--net", "--pid"])
        .args(["--kill-child", "--mount-proc"])
        // The shell stays as process 1, where it reaps the daemons.
        .args(["sh", "-c", r#"umask 022; "$@"; exit $?"#, "init"])
        .arg(std::env::current_exe().unwrap())
        .args([&test, "--exact", "--nocapture"])
        .env(INSIDE, "1")
        .env("PATH", format!("{}/bin:{TOOLS}:{path}:/usr/sbin", home.display()))
        .env("LC_ALL", "C")
        .env("FCACHE_STATE_DIR", "/run/state/0")
        .current_dir(home)
        .stdin(Stdio::null())
        .stdout(output.try_clone().unwrap())
        .stderr(output)
        .spawn()
        .unwrap();

    let deadline = Instant::now() + limit;
    while child.try_wait().unwrap().is_none() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(10));
    }
    let timed_out = child.try_wait().unwrap().is_none();
    child.kill().unwrap();
    let passed = child.wait().unwrap().success();

    let said = last_lines(&home.join("output"), 100);
    println!("{said}");
    if let Some((_, reason)) = said.lines().find_map(|line| line.split_once(LEFT_OUT)) {
        // The test runner captures only what the macros print.
        let line = format!("{test} was {LEFT_OUT}{reason}\n");
        std::io::stderr().write_all(line.as_bytes()).unwrap();
    }
    if !passed {
        println!("The daemon's log ends:\n{}", last_lines(&home.join("log"), 15));
    }
    assert!(!timed_out, "still running after {limit:?} in {}", home.display());
    assert!(passed && said.contains(" 1 passed"), "failed in {}", home.display());
}

fn last_lines(path: &Path, count: usize) -> String {
    let bytes = fs::read(path).unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    let lines: Vec<_> = text.lines().collect();
    lines[lines.len().saturating_sub(count)..].join("\n")
}

fn furnish() {
    release_inherited_mounts();
    for folder in ["origin", "cache", "mnt", "bin"] {
        fs::create_dir(folder).unwrap();
    }
    // Other users can run it from here, wherever the checkout is.
    File::create("bin/fcache").unwrap();
    mount_bind(BINARY, "bin/fcache").unwrap();
    super::sh(
        "for folder in /run /var/cache; do mount -n -t tmpfs -o mode=755 tmpfs $folder; done
        mkdir -m 1777 /run/state",
    );
}

/// A copy of one of the machine's FUSE mounts would keep its daemon alive until the test ends.
fn release_inherited_mounts() {
    for line in fs::read_to_string("/proc/mounts").unwrap().lines().rev() {
        let fields: Vec<_> = line.split(' ').collect();
        if fields[2].starts_with("fuse.") && !Path::new(BINARY).starts_with(fields[1]) {
            let _ = unmount(fields[1], UnmountFlags::DETACH);
        }
    }
}
