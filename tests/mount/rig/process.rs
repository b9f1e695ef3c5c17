//! A process in the sandbox: signals to it, and what /proc says of it.

use std::fs;

use rustix::process::{Pid, Signal, kill_process};

use super::{names, wait_until};

#[derive(Clone, Copy)]
pub struct Process(pub(super) Pid);

impl Process {
    pub fn signal(self, signal: Signal) {
        kill_process(self.0, signal).unwrap();
    }

    /// Returns once the process runs no more code of its own. Threads may still be in system calls.
    pub fn freeze(self) {
        self.signal(Signal::STOP);
        // The first thread that takes the signal stops the others.
        wait_until("the process has stopped", || {
            names(self.path("task")).iter().any(|thread| {
                let stat = fs::read_to_string(self.path(&format!("task/{thread}/stat")));
                stat.is_ok_and(|stat| stat.contains(") T ") || stat.contains(") Z "))
            })
        });
    }

    #[track_caller]
    pub fn wait_for_exit(self) {
        wait_until("the process has exited", || !fs::exists(self.path("")).unwrap_or(true));
    }

    pub fn path(self, name: &str) -> String {
        format!("/proc/{}/{name}", self.0.as_raw_nonzero())
    }

    /// The number after `key` in one of its files under /proc.
    pub fn figure(self, file: &str, key: &str) -> usize {
        let text = fs::read_to_string(self.path(file)).unwrap();
        let rest = text.lines().find_map(|line| line.strip_prefix(key)).unwrap();
        rest.split_whitespace().next().unwrap().parse().unwrap()
    }
}
