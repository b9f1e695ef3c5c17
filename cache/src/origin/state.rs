//! The origin as a whole: whether it and its volumes are there, and the locks that order work on
//! it.

use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::fstatvfs;

use super::answers::Usage;
use super::faults::{Call, Faults};
use super::file::OriginFile;
use super::health::Health;
use super::locks::{LockGuard, Locks};
use super::root::Root;
use super::throttle::Throttle;
use super::volume::Volume;
use super::volumes::Volumes;
use crate::types::{Caller, Error, LockKey, LockMode, Result, VolumeId};

/// The slow directory.
pub struct Origin {
    pub(super) volumes: Volumes,
    locks: Locks,
    throttle: Throttle,
}

impl Origin {
    /// Takes the filesystem that now holds the canonical path `root` to be the origin's. `covered`
    /// is that directory, if something is to be mounted on it.
    pub fn connect(
        root: &Path,
        covered: Option<OwnedFd>,
        faults: Option<Arc<dyn Faults>>,
    ) -> io::Result<Self> {
        Self::with_root(Root::find(root, covered)?, faults)
    }

    /// The same for an origin that may be away, and is known by the name of its `filesystem`.
    pub fn expect(
        root: &Path,
        covered: Option<OwnedFd>,
        filesystem: String,
        faults: Option<Arc<dyn Faults>>,
    ) -> io::Result<Self> {
        Self::with_root(Root::expect(root, covered, filesystem), faults)
            .inspect(|origin| origin.volumes.top().health.doubt())
    }

    fn with_root(root: Root, faults: Option<Arc<dyn Faults>>) -> io::Result<Self> {
        Ok(Self {
            volumes: Volumes::find(root, faults)?,
            locks: Locks::default(),
            throttle: Throttle::default(),
        })
    }

    pub fn throttle(&self) -> &Throttle {
        &self.throttle
    }

    /// Fails unless the caller can wait for a volume that is there.
    pub fn may_ask(&self, caller: &Caller) -> Result<()> {
        if self.is_offline(caller.volume()) { Err(Error::Offline) } else { caller.may_wait() }
    }

    pub fn lock(&self, caller: &Caller, locks: &[(LockKey, LockMode)]) -> Result<LockGuard<'_>> {
        let volume = caller.volume();
        let is_hopeless = |arrived| {
            self.is_offline(volume)
                || self.stranded_before(volume).is_some_and(|moment| arrived < moment)
        };
        self.locks.acquire(is_hopeless, caller, locks)
    }

    pub fn try_lock(&self, locks: &[(LockKey, LockMode)]) -> Option<LockGuard<'_>> {
        self.locks.try_acquire(locks)
    }

    /// Names the root's filesystem for people and for the superblock. A remount keeps the name.
    pub fn filesystem(&self) -> String {
        self.volumes.top().root.filesystem().name
    }

    /// Whether the root could be a mount point with nothing mounted on it.
    pub fn may_be_bare(&self) -> bool {
        let root = &self.volumes.top().root;
        let is_empty = std::fs::read_dir(root.path()).is_ok_and(|mut all| all.next().is_none());
        root.covered().is_none()
            && is_empty
            && (!root.is_mount_root() || root.traits().is_automounter)
    }

    /// Whether no other filesystem is mounted beneath the root.
    pub fn is_one_volume(&self) -> bool {
        self.volumes.is_single()
    }

    /// The paths at which something has been mounted or unmounted since the last call.
    pub fn take_changed_mount_points(&self) -> Vec<PathBuf> {
        self.volumes.take_changed()
    }

    /// Sets how long a volume may be silent before it counts as offline.
    pub fn set_timeout(&self, timeout: Duration) {
        self.volumes.all().iter().for_each(|volume| volume.health.set_timeout(timeout));
    }

    /// The worse of what is so of the root's volume and of this one, which is reached through that.
    fn worst<T: Ord>(&self, volume: VolumeId, of: impl Fn(&Volume) -> T) -> T {
        let inner = (!volume.may_be(VolumeId::ROOT)).then(|| self.volumes.get(volume)).flatten();
        inner.into_iter().fold(of(self.volumes.top()), |top, inner| top.max(of(&inner)))
    }

    /// How long the probe has gone unanswered.
    pub fn silent_for(&self, volume: VolumeId) -> Duration {
        self.worst(volume, |volume| volume.health.silent_for())
    }

    /// Disconnected, replaced by another filesystem, or silent for the timeout. Calls fail at once.
    pub fn is_offline(&self, volume: VolumeId) -> bool {
        self.worst(volume, |volume| volume.health.is_offline())
    }

    /// Whether a filesystem is mounted at this path below the root.
    pub fn has_mount_at(&self, path: &Path) -> bool {
        self.volumes.refresh();
        self.volumes.is_mount_point(path)
    }

    pub fn is_any_offline(&self) -> bool {
        self.volumes.all().iter().any(|volume| volume.health.is_offline())
    }

    /// When a mount that has now been silent for the timeout was detached or mounted over. Calls
    /// from before then may never return, although the volume is no longer silent.
    pub fn stranded_before(&self, volume: VolumeId) -> Option<Instant> {
        self.worst(volume, |volume| volume.health.stranded_before())
    }

    /// The longest that a probe of any volume has gone unanswered.
    pub fn longest_silence(&self) -> Duration {
        self.volumes.all().iter().map(|volume| volume.health.silent_for()).max().unwrap_or_default()
    }

    /// Whether calls to any volume may never return.
    pub fn has_hung_calls(&self) -> bool {
        let hangs = |health: &Health| {
            health.stranded_before().is_some() || (health.is_offline() && health.has_calls())
        };
        self.volumes.all().iter().any(|volume| hangs(&volume.health))
    }

    /// Whether a file's volume is still the mount that it was opened on.
    pub fn is_current(&self, file: &OriginFile) -> bool {
        file.is_connected() && self.volumes.is_read_only(file.volume()).is_some()
    }

    /// Asks a volume for its size and free space.
    pub fn check_usage(&self, volume: VolumeId) -> Result<()> {
        let volume = self.volumes.get(volume).unwrap_or_else(|| self.volumes.top().clone());
        let found =
            volume.by_path(Call::Usage, Path::new(""), || Ok(fstatvfs(volume.root.open()?)?))?;
        volume.root.note_usage(found.into());
        Ok(())
    }

    /// What it last said of them.
    pub fn usage(&self, volume: VolumeId) -> Usage {
        let known = |volume: &Arc<Volume>| volume.root.filesystem().usage;
        self.volumes
            .get(volume)
            .as_ref()
            .and_then(known)
            .or_else(|| known(self.volumes.top()))
            .unwrap_or_default()
    }
}
