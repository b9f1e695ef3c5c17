//! The daemon's end of the socket to its standby.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::process::Child;
use std::sync::{Arc, OnceLock, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use fcache_cache::Custodian;
use parking_lot::RwLock;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::brief::{self, Brief, Message, Role};
use super::standby::{OWN_PROGRAM, command};
use crate::passing;

/// A close that takes longer is waiting for a silent origin.
const CLOSE_PATIENCE: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };
const REPLACEMENT_DELAY: Duration = Duration::from_millis(100);

pub struct StandbyLink {
    socket: RwLock<OwnedFd>,
    on_replacement: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl StandbyLink {
    /// Starts a standby, and another whenever that has been killed.
    pub fn start(mountpoint: &Path) -> Result<Arc<Self>> {
        let ((started, outcome), mountpoint) = (mpsc::channel(), mountpoint.to_owned());
        // The kernel tells a standby of the end of the thread that started it, so that one stays.
        let watch = move || match spawn(&mountpoint) {
            Ok((socket, child)) => {
                let link =
                    Arc::new(Self { socket: RwLock::new(socket), on_replacement: OnceLock::new() });
                let _ = started.send(Ok(link.clone()));
                link.keep_replacing(child, mountpoint);
            }
            Err(error) => drop(started.send(Err(error))),
        };
        thread::Builder::new().name("standby".into()).spawn(watch)?;
        outcome.recv()?.context("cannot start the standby process")
    }

    /// Has `tell` say everything again to a standby that is new.
    pub fn on_replacement(&self, tell: impl Fn() + Send + Sync + 'static) {
        self.on_replacement.get_or_init(|| Box::new(tell));
    }

    fn keep_replacing(&self, mut child: Child, mountpoint: PathBuf) {
        loop {
            let _ = child.wait();
            thread::sleep(REPLACEMENT_DELAY);
            if let Ok((socket, next)) = spawn(&mountpoint) {
                tracing::warn!("the standby process has ended; another takes its place");
                (*self.socket.write(), child) = (socket, next);
                self.on_replacement.get().inspect(|tell| tell());
            }
        }
    }

    pub fn brief(&self, brief: &Brief, files: &BTreeMap<Role, OwnedFd>) -> Result<()> {
        brief::send_brief(&*self.socket.read(), brief, files)
            .context("cannot reach the standby process")
    }
}

/// A standby that does not get these has ended, and the next is told everything.
impl Custodian for StandbyLink {
    fn hold(&self, key: u64, label: &[u8], file: BorrowedFd) {
        let _ =
            brief::send(&*self.socket.read(), &Message::Hold { key, label: label.into() }, &[file]);
    }

    fn release(&self, key: u64) {
        let pipe = io::pipe().ok();
        let files: Vec<_> = pipe.iter().map(|(_, writer)| writer.as_fd()).collect();
        let _ = brief::send(&*self.socket.read(), &Message::Release { key }, &files);
        if let Some((reader, writer)) = pipe {
            drop(writer);
            let _ = poll(&mut [PollFd::new(&reader, PollFlags::IN)], Some(&CLOSE_PATIENCE));
        }
    }
}

fn spawn(mountpoint: &Path) -> io::Result<(OwnedFd, Child)> {
    let (ours, theirs) = passing::pair()?;
    Ok((ours, command(OWN_PROGRAM, "stand-by", mountpoint, theirs).spawn()?))
}
