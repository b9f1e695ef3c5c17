//! Who asks for an operation, and how long they can wait for it.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use super::abilities::VolumeId;
use super::credentials::Credentials;
use super::error::{Error, Result};
use super::process::{credentials_of, is_nfs_server};

/// What has become of a request's change.
const UNBEGUN: u8 = 0;
const BEGUN: u8 = 1;
const WITHDRAWN: u8 = 2;

#[derive(Debug, Default)]
struct Identity {
    uid: u32,
    gid: u32,
    pid: u32,
    credentials: OnceLock<Credentials>,
    abandoned: AtomicBool,
    has_left: AtomicBool,
    change: AtomicU8,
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
        Self {
            identity: Arc::new(Identity { uid, gid, pid, ..Identity::default() }),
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

    pub fn pid(&self) -> u32 {
        self.identity.pid
    }

    /// The same caller, getting [`Error::WouldWait`] in place of any wait.
    pub fn nonblocking(&self) -> Self {
        Self { nonblocking: true, ..self.clone() }
    }

    pub fn is_nonblocking(&self) -> bool {
        self.nonblocking
    }

    /// Another name for [`Self::nonblocking`].
    pub fn hurried(&self) -> Self {
        self.nonblocking()
    }

    /// Says that the caller has had its answer, so that its call starts no further change.
    pub fn abandon(&self) {
        self.identity.abandoned.store(true, Ordering::SeqCst);
        self.leave();
    }

    /// Says that the caller has had its answer, and lets its call run to its end.
    pub fn leave(&self) {
        self.identity.has_left.store(true, Ordering::SeqCst);
    }

    pub fn has_left(&self) -> bool {
        self.identity.has_left.load(Ordering::SeqCst)
    }

    /// Abandons the call unless it has begun a change. If true, it changes nothing.
    pub fn withdraw(&self) -> bool {
        let is_withdrawn = self.move_change(UNBEGUN, WITHDRAWN) != BEGUN;
        is_withdrawn.then(|| self.abandon()).is_some()
    }

    /// Precedes the step from which a change cannot be withdrawn. True for the call's first.
    pub(crate) fn begin_change(&self) -> Result<bool> {
        if self.identity.abandoned.load(Ordering::SeqCst) {
            self.move_change(UNBEGUN, WITHDRAWN);
        }
        match self.move_change(UNBEGUN, BEGUN) {
            WITHDRAWN => Err(Error::Abandoned),
            before => Ok(before == UNBEGUN),
        }
    }

    /// Runs an `attempt` at a change, which can still be withdrawn unless it `has_changed` something.
    pub(crate) fn attempt_change<T>(
        &self,
        attempt: impl FnOnce() -> Result<T>,
        has_changed: impl FnOnce(&T) -> bool,
    ) -> Result<T> {
        let (is_first, outcome) = (self.begin_change()?, attempt());
        if is_first && !outcome.as_ref().is_ok_and(has_changed) {
            self.move_change(BEGUN, UNBEGUN);
        }
        outcome
    }

    /// Returns the state that it found.
    fn move_change(&self, from: u8, to: u8) -> u8 {
        let change = &self.identity.change;
        change
            .compare_exchange(from, to, Ordering::SeqCst, Ordering::SeqCst)
            .unwrap_or_else(|found| found)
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

    pub fn uid(&self) -> u32 {
        self.identity.uid
    }

    pub(crate) fn gid(&self) -> u32 {
        self.identity.gid
    }

    pub(crate) fn is_nfs_server(&self) -> bool {
        is_nfs_server(self.identity.pid)
    }

    pub(crate) fn credentials(&self) -> &Credentials {
        let Identity { uid, gid, pid, .. } = *self.identity;
        self.identity.credentials.get_or_init(|| credentials_of(uid, gid, pid))
    }
}
