//! One filesystem beneath the origin, and what every call to it goes through: the test seam,
//! retries, and the watch on its health.
//!
//! An error that may come from a lost connection is passed on only once a probe has found the
//! origin present. Otherwise it becomes `Offline`, which nobody takes for a fact about a file.

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

use rustix::fs::fstatvfs;
use rustix::io::Errno;

use super::answers::{OriginError, Result};
use super::faults::{Call, Faults, Verdict};
use super::health::Health;
use super::learned::Learned;
use super::root::Root;
use super::traits::Traits;
use crate::threads::{POLL, Pool};
use crate::types::{Error, Features};

const MOST_INTERRUPTIONS: u32 = 1000;
const STALE_RETRIES: u32 = 2;
/// A close is waited for until the volume has been silent for this long, or for the longest time.
const CLOSE_SILENCE: Duration = Duration::from_millis(250);
const LONGEST_CLOSE: Duration = Duration::from_secs(1);
const MOST_HUNG_HELPERS: usize = 1024;

pub struct Volume {
    pub root: Arc<Root>,
    pub health: Health,
    faults: Option<Arc<dyn Faults>>,
    pub learned: Learned,
    /// What earlier mounts knew, which stands in until it is first reached.
    pub remembered: OnceLock<Features>,
    /// Makes the calls that nobody waits long for.
    helpers: Pool,
}

impl Volume {
    pub fn new(root: Root, faults: Option<Arc<dyn Faults>>) -> io::Result<Self> {
        let root = Arc::new(root);
        let ask = {
            let (root, faults) = (Arc::clone(&root), faults.clone());
            move || is_present(&root, faults.as_deref())
        };
        Ok(Self {
            health: Health::watch(Arc::clone(&root), Box::new(ask))?,
            root,
            faults,
            learned: Learned::default(),
            remembered: OnceLock::new(),
            helpers: Pool::new("origin-helper", MOST_HUNG_HELPERS),
        })
    }

    pub fn traits(&self) -> Traits {
        let found = self.root.traits();
        self.faults.as_ref().map_or(found, |faults| faults.traits(found))
    }

    pub fn features(&self) -> Features {
        let remembered = self.remembered.get().filter(|_| !self.root.is_known());
        self.traits().features | self.learned.features() | remembered.copied().unwrap_or_default()
    }

    /// Finds out which filesystem is at the mount point now.
    pub fn identify(&self) -> Result<()> {
        let before = self.root.traits().volume;
        match self.root.open() {
            // It is another user's FUSE mount, or lies where a server shuts the daemon out.
            Ok(_) | Err(OriginError::Refused(Errno::ACCESS | Errno::PERM)) => {}
            Err(error) => return Err(error),
        }
        if self.root.traits().volume != before {
            self.learned.forget();
        }
        Ok(())
    }

    /// Makes a call that changes nothing, and gives up on it once the volume has been silent for
    /// `patience`, or is offline.
    pub fn ask_within<T: Send + 'static>(
        self: &Arc<Self>,
        patience: Duration,
        path: &Path,
        ask: impl Fn(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let is_away = || self.health.is_offline() || self.health.silent_for() >= patience;
        let (answer, wait) = mpsc::channel();
        if !is_away() {
            let (volume, path) = (Arc::clone(self), path.to_owned());
            self.helpers.spawn(move || {
                drop(answer.send(volume.by_path(Call::Stat, &path, || ask(&volume))))
            });
        }
        loop {
            match wait.recv_timeout(if is_away() { Duration::ZERO } else { POLL }) {
                Ok(answer) => return answer,
                Err(mpsc::RecvTimeoutError::Timeout) if !is_away() => {}
                Err(_) => return Err(OriginError::Offline),
            }
        }
    }

    /// Makes a call that resolves `path` anew at each attempt, which may cure a stale handle.
    pub fn by_path<T>(
        &self,
        call: Call,
        path: &Path,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        self.call(call, path, self.root.connection(), STALE_RETRIES, |_| attempt())
    }

    /// Makes a call on a file opened during `connection`. `attempt` is told how many bytes it may
    /// move.
    pub fn by_descriptor<T>(
        &self,
        call: Call,
        path: &Path,
        connection: u64,
        attempt: impl FnMut(usize) -> Result<T>,
    ) -> Result<T> {
        // These report a lost write once, so a second attempt would succeed and hide it.
        let retries = if matches!(call, Call::Sync | Call::Flush) { 0 } else { STALE_RETRIES };
        self.call(call, path, connection, retries, attempt)
    }

    /// Closes a file without hanging on a silent origin.
    pub fn close(self: &Arc<Self>, files: [Option<OwnedFd>; 2]) {
        if self.traits().local {
            return;
        }
        let (closed, wait) = mpsc::sync_channel::<()>(0);
        let volume = Arc::clone(self);
        self.helpers.spawn(move || {
            let _in_flight = volume.health.begin_call();
            drop(files);
            drop(closed);
        });
        // Network filesystems hide a file that is removed while open, and then refuse to remove
        // its directory. So the close comes before whatever the caller does next, if it can.
        let began = Instant::now();
        while self.health.silent_for() < CLOSE_SILENCE
            && began.elapsed() < LONGEST_CLOSE
            && wait.recv_timeout(POLL) == Err(mpsc::RecvTimeoutError::Timeout)
        {}
    }

    fn call<T>(
        &self,
        call: Call,
        path: &Path,
        connection: u64,
        stale_retries: u32,
        attempt: impl FnMut(usize) -> Result<T>,
    ) -> Result<T> {
        if self.health.is_offline() {
            return Err(OriginError::Offline);
        }
        let in_flight = self.health.begin_call();
        let outcome = persist(self.faults.as_deref(), call, path, stale_retries, attempt);
        drop(in_flight);
        match outcome {
            Err(error) if suggests_outage(error) => {
                let undisturbed = self.health.confirm() && self.root.connection() == connection;
                Err(if undisturbed { error } else { OriginError::Offline })
            }

            outcome => outcome,
        }
    }
}

fn persist<T>(
    faults: Option<&dyn Faults>,
    call: Call,
    path: &Path,
    mut stale_retries: u32,
    mut attempt: impl FnMut(usize) -> Result<T>,
) -> Result<T> {
    for _ in 0..MOST_INTERRUPTIONS {
        let outcome = match faults.map_or(Verdict::Pass, |faults| faults.before(call, path)) {
            Verdict::Pass => attempt(usize::MAX),
            Verdict::Short(bytes) => attempt(bytes.max(1)),
            Verdict::Fail(errno) => Err(errno.into()),
        };
        match outcome {
            Err(OriginError::Refused(Errno::INTR)) => {}
            Err(OriginError::Refused(Errno::STALE)) if stale_retries > 0 => stale_retries -= 1,
            outcome => return outcome,
        }
    }
    Err(Errno::IO.into())
}

/// The probe. statfs is the call that the fewest clients answer from a cache.
fn is_present(root: &Root, faults: Option<&dyn Faults>) -> bool {
    let ask = |_| Ok(fstatvfs(root.open()?)?);
    let answer = persist(faults, Call::Probe, Path::new(""), STALE_RETRIES, ask);
    !answer.is_err_and(suggests_outage)
}

fn suggests_outage(error: OriginError) -> bool {
    Error::from(error).suggests_outage()
}
