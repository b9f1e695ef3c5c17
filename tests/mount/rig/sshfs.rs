//! The directory `server`, mounted on `origin` by sshfs over a socket pair to sftp-server.
//!
//! It is a real network filesystem with no network: whole-second times, no xattrs, new inode
//! numbers at each mount, and write errors that arrive at close.

use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};

use rustix::mount::{UnmountFlags, unmount};
use rustix::process::{Pid, Signal};

use super::{Process, sh, wait_until};

pub struct Sshfs {
    server: Child,
    client: Child,
}

impl Sshfs {
    /// What is in `origin` moves to the server first, backdated: a file that changed within the
    /// current second cannot be trusted on an origin with whole-second times.
    pub fn new() -> Sshfs {
        sh("mv origin server; mkdir origin; find server -exec touch -h -d '1 hour ago' {} +");
        Sshfs::connect()
    }

    /// Mounts `server` as it is.
    pub fn connect() -> Sshfs {
        let (near, far) = UnixStream::pair().unwrap();
        let (near, far) = (OwnedFd::from(near), OwnedFd::from(far));
        let home = std::env::current_dir().unwrap();
        let server = Command::new("/usr/lib/openssh/sftp-server")
            .args(["-e", "-l", "VERBOSE"])
            .stdin(far.try_clone().unwrap())
            .stdout(far)
            .stderr(File::create("requests").unwrap())
            .spawn()
            .unwrap();
        let client = Command::new("sshfs")
            .arg(format!("server:{}/server", home.display()))
            .arg(home.join("origin"))
            .args(["-f", "-o", "passive,allow_other"])
            .stdin(near.try_clone().unwrap())
            .stdout(near)
            .spawn()
            .unwrap();
        let device = |path| fs::metadata(path).unwrap().dev();
        wait_until("sshfs has mounted", || device("origin") != device("."));
        Sshfs { server, client }
    }

    /// Requests get no answer until `resume`.
    pub fn hang(&self) {
        Process(Pid::from_child(&self.server)).freeze();
    }

    pub fn resume(&self) {
        Process(Pid::from_child(&self.server)).signal(Signal::CONT);
    }

    /// Leaves a dead mount, on which every call fails with ENOTCONN.
    pub fn disconnect(&mut self) {
        for process in [&mut self.client, &mut self.server] {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    /// Leaves the empty directory that the mount covered.
    pub fn unmount(&mut self) {
        self.disconnect();
        unmount("origin", UnmountFlags::DETACH).unwrap();
    }

    pub fn remount(&mut self) {
        self.unmount();
        *self = Sshfs::connect();
    }

    /// The requests since the last connection whose line in the server's log holds `word`.
    pub fn requests(&self, word: &str) -> usize {
        fs::read_to_string("requests").unwrap().lines().filter(|line| line.contains(word)).count()
    }
}
