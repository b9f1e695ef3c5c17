//! A FUSE session from the mount to the unmount.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Context;
use fcache_cache::{Engine, printable};
use fuser::{Config, Session, SessionACL};

use super::attach::{Attachment, MountSpec};
use super::dispatch::Adapter;
use super::invalidations::{Invalidations, Recipient};
use super::mirror::Mirror;

/// How long work in progress gets to finish once the kernel has gone.
const FINISH_GRACE: Duration = Duration::from_secs(1);

/// A mount that is being served.
pub struct Mounted {
    session: JoinHandle<io::Result<()>>,
    unmounter: Unmounter,
}

/// Ends a mount from any thread.
#[derive(Clone)]
pub struct Unmounter {
    attachment: Arc<Attachment>,
    mirror: Arc<Mirror>,
    invalidations: Arc<Invalidations>,
}

/// Mounts `engine` and starts to serve it.
pub fn mount(
    engine: Engine,
    invalidations: Arc<Invalidations>,
    spec: &MountSpec,
) -> anyhow::Result<Mounted> {
    let place = printable(&spec.mountpoint);
    let mirror = Arc::new(Mirror::new(engine).context("cannot start the watchdog")?);
    let attachment = Attachment::new(spec).with_context(|| format!("cannot mount on {place}"))?;
    let unmounter = Unmounter { attachment: Arc::new(attachment), mirror, invalidations };
    match unmounter.serve() {
        Ok(session) => Ok(Mounted { session, unmounter }),
        Err(error) => {
            // The error that made the mount useless is the one to report.
            let _ = unmounter.unmount(true);
            Err(error).with_context(|| format!("cannot serve the mount on {place}"))
        }
    }
}

impl Mounted {
    pub fn unmounter(&self) -> Unmounter {
        self.unmounter.clone()
    }

    /// Returns when the kernel has ended the session, with the files that were open released.
    pub fn wait(self) {
        if let Ok(Err(error)) = self.session.join() {
            tracing::error!("the FUSE session failed: {error}");
        }
        let Unmounter { mirror, invalidations, .. } = self.unmounter;
        invalidations.stop(Duration::ZERO);
        // An unmount discards the releases that the kernel had yet to send.
        mirror.files.close_all();
        mirror.workers.wait_until_idle(FINISH_GRACE);
        mirror.read_preparers.wait_until_idle(FINISH_GRACE);
    }
}

impl Unmounter {
    /// Unmounts this mount, and never another that has taken its place. One that is in use gives
    /// `ResourceBusy` unless `lazy`, which is for a daemon about to exit.
    pub fn unmount(&self, lazy: bool) -> io::Result<()> {
        let outcome = self.attachment.detach(lazy);
        // An invalidation waits unkillably for kernel locks that callers hold until they are
        // answered. A process that exits meanwhile never ends, and neither do they.
        if lazy && !self.invalidations.stop(FINISH_GRACE / 4) {
            self.mirror.watchdog.give_up_on_all();
            self.invalidations.stop(FINISH_GRACE);
        }
        outcome
    }

    fn serve(&self) -> io::Result<JoinHandle<io::Result<()>>> {
        let mut config = Config::default();
        // More than the cores, since a hit waits for the cache's disk.
        let cores = thread::available_parallelism().map_or(1, usize::from);
        config.n_threads = Some((2 * cores).clamp(8, 16));
        let adapter = Adapter(Arc::clone(&self.mirror));
        // The kernel enforces allow_other.
        let session =
            Session::from_fd(adapter, self.attachment.device()?, SessionACL::All, config)?;
        self.attachment.raise_readahead();
        self.mirror.kernel.get_or_init(|| session.notifier());
        self.invalidations.start(Recipient {
            kernel: session.notifier(),
            device: self.attachment.device()?.into(),
            inodes: Arc::clone(&self.mirror.inodes),
        })?;
        thread::Builder::new().name("fuse-session".into()).spawn(move || session.run())
    }
}
