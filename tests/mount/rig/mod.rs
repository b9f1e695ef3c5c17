//! What the tests stand on: a sandbox for each test, and the mounts, origins and disks in it.
//!
//! Inside a sandbox the working directory is the test's scratch folder, which starts with the
//! empty directories `origin`, `cache` and `mnt`. Tests name files relative to it.

mod disk;
mod files;
mod flaky;
mod mount;
mod process;
pub mod sandbox;
mod shell;
mod shutdown;
mod sshfs;
mod tree;

use std::str::FromStr;
use std::time::{Duration, Instant};

pub use disk::Disk;
pub use files::*;
pub use flaky::{Fault, FlakyOrigin};
pub use mount::{HELD, Mount, in_each_mode};
pub use process::Process;
pub use shell::{Job, as_user, attempt, python, refused, sh};
pub use sshfs::Sshfs;
pub use tree::Tree;

/// A script that makes `origin` a FUSE filesystem with all of ext4's features, which shows the
/// folder `server` and caches nothing.
pub const REMOTE_ORIGIN: &str = "mv origin server; mkdir origin
    mergerfs -o allow_other,use_ino,minfreespace=0,cache.attr=0,cache.entry=0,cache.files=off \
        $PWD/server origin </dev/null >/dev/null 2>&1";

/// Moves the calling test into a sandbox of its own, and fails it after `limit` (two minutes).
macro_rules! sandbox {
    () => {
        sandbox!(std::time::Duration::from_secs(120))
    };
    ($limit:expr) => {
        if !$crate::rig::sandbox::enter($limit) {
            return;
        }
    };
}

/// The value of the environment variable `name`, or `default` if it is not set.
pub fn setting<T: FromStr>(name: &str, default: T) -> T {
    match std::env::var(name).map(|text| text.parse()) {
        Ok(Ok(value)) => value,
        Ok(Err(_)) => panic!("{name} is not a number"),
        Err(_) => default,
    }
}

/// How many times longer than usual anything may take, as on an emulated processor.
pub fn slowness() -> u32 {
    setting("FCACHE_TEST_SLOWNESS", 1)
}

/// The seed of every random choice. It is printed, so that a failure can be tried again.
pub fn seed() -> u64 {
    let seed = setting("FCACHE_TEST_SEED", 1);
    println!("FCACHE_TEST_SEED={seed}");
    seed
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30) * slowness();
    while !holds() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Runs `work`, and fails if it takes more than `seconds`.
#[track_caller]
pub fn within<T>(seconds: u64, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    let taken = start.elapsed() / slowness();
    assert!(taken.as_secs() < seconds, "took {taken:?}; the limit is {seconds} s");
    result
}

/// Lets time pass, for the tests in which time itself is the input: an age, a tick, a random
/// moment.
pub fn let_pass(milliseconds: u64) {
    std::thread::sleep(Duration::from_millis(milliseconds));
}

/// Whether this kernel is older than the one that has a `feature`. If so, the run names the calling
/// test as left out.
pub fn kernel_lacks(feature: &str, since: [u32; 2]) -> bool {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let own: Vec<u32> =
        release.split(['.', '-']).take(2).map(|part| part.parse().unwrap()).collect();
    let lacks = own[..] < since[..];
    if lacks {
        println!("{}{feature} needs Linux {}.{}", sandbox::LEFT_OUT, since[0], since[1]);
    }
    lacks
}
