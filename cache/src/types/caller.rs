//! Who asks for an operation, and how long they can wait for it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use rustix::process::{getegid, geteuid};

use super::attr::Credentials;
use super::error::{Error, Result};

#[derive(Debug)]
struct Identity {
    uid: u32,
    gid: u32,
    pid: u32,
    credentials: OnceLock<Credentials>,
    abandoned: AtomicBool,
}

/// The process behind one request.
#[derive(Clone, Debug)]
pub struct Caller {
    identity: Arc<Identity>,
    nonblocking: bool,
}

impl Caller {
    /// A caller that may wait. A `pid` of 0 has no secondary groups.
    pub fn new(uid: u32, gid: u32, pid: u32) -> Self {
        let (credentials, abandoned) = Default::default();
        Self {
            identity: Arc::new(Identity { uid, gid, pid, credentials, abandoned }),
            nonblocking: false,
        }
    }

    /// The engine's own process.
    pub fn daemon() -> Self {
        Self::new(geteuid().as_raw(), getegid().as_raw(), std::process::id())
    }

    pub(crate) fn pid(&self) -> u32 {
        self.identity.pid
    }

    /// The same caller, getting [`Error::WouldWait`] in place of any wait.
    pub fn nonblocking(&self) -> Self {
        Self { identity: self.identity.clone(), nonblocking: true }
    }

    /// Another name for [`Self::nonblocking`].
    pub fn hurried(&self) -> Self {
        self.nonblocking()
    }

    /// Says that the caller has had its answer, so that its call starts no further change.
    pub fn abandon(&self) {
        self.identity.abandoned.store(true, Ordering::SeqCst);
    }

    /// Passes if the caller can wait and is still there.
    pub(crate) fn may_wait(&self) -> Result<()> {
        if self.nonblocking {
            Err(Error::WouldWait)
        } else if self.identity.abandoned.load(Ordering::SeqCst) {
            Err(Error::Abandoned)
        } else {
            Ok(())
        }
    }

    /// A caller with the same identity that outlives this request.
    pub(crate) fn detached(&self) -> Self {
        let caller = Self::new(self.identity.uid, self.identity.gid, self.identity.pid);
        if let Some(known) = self.identity.credentials.get() {
            caller.identity.credentials.get_or_init(|| known.clone());
        }
        caller
    }

    pub(crate) fn uid(&self) -> u32 {
        self.identity.uid
    }

    pub(crate) fn credentials(&self) -> &Credentials {
        let Identity { uid, gid, pid, .. } = *self.identity;
        self.identity.credentials.get_or_init(|| {
            let groups = if uid == 0 { Vec::new() } else { groups_of(pid) };
            Credentials { uid, gid, groups }
        })
    }
}

impl Credentials {
    pub(crate) fn is_member(&self, gid: u32) -> bool {
        self.uid == 0 || self.gid == gid || self.groups.contains(&gid)
    }
}

/// FUSE does not pass secondary groups. A process that has gone has none.
fn groups_of(pid: u32) -> Vec<u32> {
    let status = std::fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let groups = status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or("");
    groups.split_whitespace().filter_map(|group| group.parse().ok()).collect()
}
