//! An fcache mount, driven through the binary as a user would. Every daemon logs to `log`.

use std::fs;

use rustix::mount::{UnmountFlags, unmount};
use rustix::process::{Pid, Signal};

use super::{Process, Tree, json_xattr, names, sh, wait_until};

/// Write-back that starts only when it is asked for, so that data stays dirty.
pub const HELD: &str = "mode=writeback,writeback_delay=1d,dirty_percent=100";

/// Runs `test` on a fresh mount in each mode, then checks that the drained origin equals the mount.
pub fn in_each_mode(test: impl Fn(&mut Mount)) {
    for options in [
        "mode=writethrough",
        "mode=writearound",
        "mode=writeback",
        "mode=writeback,exclusive",
        "mode=writeback,journal=data",
    ] {
        let mut mount = Mount::new(options);
        test(&mut mount);
        mount.assert_drains();
        mount.unmount();
        sh("rm -r origin cache; mkdir origin cache");
    }
}

pub struct Mount {
    pub origin: String,
    pub cache: String,
    pub point: String,
    /// They are added to the rig's own (`size=64M,journal_size=8M`), and override them.
    pub options: String,
    daemon: Option<Process>,
}

impl Mount {
    /// Mounts `origin` on `mnt`, with the cache in `cache`.
    #[track_caller]
    pub fn new(options: &str) -> Mount {
        Mount::at("origin", "cache", "mnt", options)
    }

    #[track_caller]
    pub fn at(origin: &str, cache: &str, point: &str, options: &str) -> Mount {
        fs::create_dir_all(cache).unwrap();
        fs::create_dir_all(point).unwrap();
        let [origin, cache, point, options] = [origin, cache, point, options].map(str::to_owned);
        let mut mount = Mount { origin, cache, point, options, daemon: None };
        mount.start();
        mount
    }

    /// The command that mounts it, with `extra` options that override the mount's own.
    pub fn command(&self, extra: &str) -> String {
        let Mount { origin, cache, point, options, .. } = self;
        let all =
            format!("cache=$PWD/{cache},log=$PWD/log,size=64M,journal_size=8M,{options},{extra}");
        let mut chosen: Vec<&str> = Vec::new();
        for option in all.split(',').filter(|option| !option.is_empty()) {
            chosen.retain(|earlier| earlier.split('=').next() != option.split('=').next());
            chosen.push(option);
        }
        format!("fcache mount $PWD/{origin} $PWD/{point} -o {}", chosen.join(","))
    }

    #[track_caller]
    pub fn start(&mut self) {
        self.start_with("");
    }

    #[track_caller]
    pub fn start_with(&mut self, extra: &str) {
        sh(&self.command(extra));
        self.daemon = Pid::from_raw(self.count("pid") as i32).map(Process);
    }

    #[track_caller]
    pub fn unmount(&self) {
        sh(&format!("fcache umount {}", self.point));
        self.daemon().wait_for_exit();
    }

    #[track_caller]
    pub fn unmount_keeping_dirty(&self) {
        sh(&format!("fcache umount {} --keep-dirty", self.point));
        self.daemon().wait_for_exit();
    }

    #[track_caller]
    pub fn remount(&mut self) {
        self.unmount();
        self.start();
    }

    pub fn daemon(&self) -> Process {
        self.daemon.unwrap()
    }

    /// Has `fcache restart` replace the daemon.
    #[track_caller]
    pub fn restart(&mut self) {
        sh(&format!("fcache restart {}", self.point));
        self.find_next_daemon();
    }

    /// Kills the daemon of a mount with `respawn`, and waits for the next.
    #[track_caller]
    pub fn crash(&mut self) {
        self.daemon().signal(Signal::KILL);
        self.daemon().wait_for_exit();
        self.find_next_daemon();
    }

    #[track_caller]
    fn find_next_daemon(&mut self) {
        let (old, new) = (self.daemon().0, Pid::from_raw(self.count("pid") as i32).unwrap());
        assert_ne!(old, new);
        self.daemon = Some(Process(new));
    }

    /// The process that acts when the daemon has gone.
    pub fn standby(&self) -> Process {
        let mut found = None;
        wait_until("the daemon has a standby", || {
            let threads = names(self.daemon().path("task"));
            let children =
                |thread| fs::read_to_string(self.daemon().path(&format!("task/{thread}/children")));
            found = threads.iter().find_map(|thread| children(thread).ok()?.trim().parse().ok());
            found.is_some()
        });
        Process(found.and_then(Pid::from_raw).unwrap())
    }

    /// Kills the daemon and clears the dead mount away.
    pub fn kill(&self) {
        self.daemon().signal(Signal::KILL);
        self.daemon().wait_for_exit();
        self.detach();
    }

    pub fn detach(&self) {
        while self.is_mounted() {
            unmount(&self.point, UnmountFlags::DETACH).unwrap();
        }
    }

    pub fn is_mounted(&self) -> bool {
        let point = std::env::current_dir().unwrap().join(&self.point);
        fs::read_to_string("/proc/mounts").unwrap().contains(&format!(" {} ", point.display()))
    }

    #[track_caller]
    pub fn count(&self, key: &str) -> usize {
        json_xattr(&self.point, "user.fcache.stats")[key].as_u64().expect(key) as usize
    }

    #[track_caller]
    pub fn state(&self, key: &str) -> String {
        json_xattr(&self.point, "user.fcache.stats")[key].as_str().expect(key).to_owned()
    }

    /// By how much the counter `key` grows during `work`.
    #[track_caller]
    pub fn growth<T>(&self, key: &str, work: impl FnOnce() -> T) -> usize {
        let before = self.count(key);
        work();
        self.count(key) - before
    }

    /// The bytes read from the origin during `work`.
    #[track_caller]
    pub fn fetched<T>(&self, work: impl FnOnce() -> T) -> usize {
        self.growth("origin_read_bytes", work)
    }

    #[track_caller]
    pub fn wait_for(&self, key: &str, state: &str) {
        wait_until(&format!("{key} is {state}"), || self.state(key) == state);
    }

    #[track_caller]
    pub fn wait_until_clean(&self) {
        wait_until("all is written back", || {
            self.count("dirty_bytes") + self.count("pending_ops") == 0
        });
    }

    #[track_caller]
    pub fn set(&self, options: &str) {
        sh(&format!("fcache set {} {options}", self.point));
    }

    #[track_caller]
    pub fn flush(&self) {
        sh(&format!("fcache flush {}", self.point));
    }

    /// Has the origin show that it takes the usual changes to names, which are deferred from then
    /// on.
    #[track_caller]
    pub fn try_out_origin(&self) {
        sh(&format!(
            "cd {}; mkdir trial; cd trial; touch a b; mv a c; mv b c; rm c; cd ..; rmdir trial",
            self.point
        ));
        self.flush();
    }

    /// Drains, and checks that the origin then holds what the mount showed, with no conflict.
    #[track_caller]
    pub fn assert_drains(&self) {
        let shown = Tree::of(&self.point);
        self.flush();
        assert_eq!(self.count("conflicts"), 0, "conflicts");
        assert_eq!(self.count("dirty_bytes"), 0, "dirty bytes after a flush");
        Tree::of(&self.origin).assert_same(&shown);
    }

    #[track_caller]
    pub fn wait_for_log(&self, word: &str) {
        wait_until(&format!("the log says `{word}`"), || self.log().contains(word));
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read("log").unwrap()).into_owned()
    }
}
