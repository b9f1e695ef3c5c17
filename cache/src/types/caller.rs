//! Who asks for an operation, and how long they can wait for it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use super::abilities::VolumeId;
use super::credentials::Credentials;
use super::error::{Error, Result};
use super::process::credentials_of;

#[derive(Debug)]
struct Identity {
    uid: u32,
    gid: u32,
    pid: u32,
    credentials: OnceLock<Credentials>,
    abandoned: AtomicBool,
    /// The volume that its request is about.
    volume: AtomicU64,
}

/// The process behind one request.
#[derive(Clone, Debug)]
pub struct Caller {
    identity: Arc<Identity>,
    nonblocking: bool,
    synchronous: bool,
}

impl Caller {
    /// A caller that may wait. A `pid` of 0 has no secondary groups, and no capabilities unless it
    /// is root.
    pub fn new(uid: u32, gid: u32, pid: u32) -> Self {
        let (credentials, abandoned, volume) = Default::default();
        Self {
            identity: Arc::new(Identity { uid, gid, pid, credentials, abandoned, volume }),
            nonblocking: false,
            synchronous: false,
        }
    }

    /// The engine's own process.
    pub fn daemon() -> Self {
        Self::with_credentials(Credentials::daemon().clone())
    }

    pub(crate) fn with_credentials(credentials: Credentials) -> Self {
        let caller = Self::new(credentials.uid, credentials.gid, std::process::id());
        caller.identity.credentials.get_or_init(|| credentials);
        caller
    }

    /// The same caller, whose changes all go to the origin before they return.
    pub(crate) fn synchronous(&self) -> Self {
        Self { synchronous: true, ..self.clone() }
    }

    pub(crate) fn is_synchronous(&self) -> bool {
        self.synchronous
    }

    pub(crate) fn pid(&self) -> u32 {
        self.identity.pid
    }

    /// The same caller, getting [`Error::WouldWait`] in place of any wait.
    pub fn nonblocking(&self) -> Self {
        Self { nonblocking: true, ..self.clone() }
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
        caller.set_volume(self.volume());
        if let Some(known) = self.identity.credentials.get() {
            caller.identity.credentials.get_or_init(|| known.clone());
        }
        caller
    }

    /// Has its waits end when this volume is away, as well as when the whole origin is.
    pub(crate) fn set_volume(&self, volume: VolumeId) {
        self.identity.volume.store(volume.0, Ordering::Relaxed);
    }

    pub(crate) fn volume(&self) -> VolumeId {
        VolumeId(self.identity.volume.load(Ordering::Relaxed))
    }

    pub(crate) fn uid(&self) -> u32 {
        self.identity.uid
    }

    pub(crate) fn credentials(&self) -> &Credentials {
        let Identity { uid, gid, pid, .. } = *self.identity;
        self.identity.credentials.get_or_init(|| credentials_of(uid, gid, pid))
    }
}
