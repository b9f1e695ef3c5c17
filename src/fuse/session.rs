//! A FUSE session, from the mount or its takeover to the unmount or its handover.

use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use fcache_cache::{Caller, Engine, printable};
use fuser::Session;

use super::attach::{Attachment, MountSpec};
use super::dispatch::Adapter;
use super::failure::errno_of;
use super::handshake::{self, Handshake};
use super::invalidations::{Invalidations, Recipient};
use super::kernel_state::{Event, KernelState};
use super::mirror::Mirror;

/// How long work in progress gets to finish once the kernel has gone.
const FINISH_GRACE: Duration = Duration::from_secs(1);
/// How long each attempt at a pause waits for the requests in progress. One of those may need
/// another that is not read meanwhile, so the first attempts are short.
const PAUSE_PATIENCES_MS: [u64; 5] = [250, 500, 1000, 3000, 10_000];
/// How long the threads that read requests get to stop.
const READERS_PATIENCE: Duration = Duration::from_secs(10);

/// A mount whose requests wait until it is served.
pub struct Unserved {
    session: Session<Adapter>,
    pub mounted: Mounted,
}

/// A hold on a mount, for any thread.
#[derive(Clone)]
pub struct Mounted {
    pub attachment: Arc<Attachment>,
    pub handshake: Handshake,
    mirror: Arc<Mirror>,
}

/// Mounts `engine`.
pub fn mount(
    engine: Engine,
    invalidations: Arc<Invalidations>,
    spec: &MountSpec,
) -> anyhow::Result<Unserved> {
    let place = printable(&spec.mountpoint);
    let mirror = Mirror::new(engine, invalidations, KernelState::default())
        .context("cannot start the watchdog")?;
    let attachment =
        Arc::new(Attachment::new(spec).with_context(|| format!("cannot mount on {place}"))?);
    let shake_hands = || {
        let request = handshake::read_request(&attachment.device)?;
        let (unserved, answer) = Unserved::new(mirror, attachment.clone(), request)?;
        (&attachment.device).write_all(&answer)?;
        attachment.raise_readahead();
        io::Result::Ok(unserved)
    };
    // The error that made the mount useless is the one to report.
    shake_hands()
        .inspect_err(|_| drop(attachment.detach(true)))
        .with_context(|| format!("cannot serve the mount on {place}"))
}

/// Takes over a live mount, whose `state` the engine has inherited.
pub fn take_over(
    engine: Engine,
    invalidations: Arc<Invalidations>,
    attachment: Attachment,
    handshake: Handshake,
    state: KernelState,
) -> io::Result<Unserved> {
    let mirror = Mirror::new(engine, invalidations, state)?;
    mirror.negotiated.get_or_init(|| handshake.negotiated);
    if handshake.can_resend() {
        // It fails if the mount has ended meanwhile, which the session then finds.
        let _ = handshake::resend(&attachment.device);
    }
    Ok(Unserved::new(mirror, Arc::new(attachment), handshake.request)?.0)
}

impl Unserved {
    /// Also gives the answer to the handshake's `request`.
    fn new(
        mirror: Mirror,
        attachment: Arc<Attachment>,
        request: Vec<u8>,
    ) -> io::Result<(Self, Vec<u8>)> {
        let (mirror, device) = (Arc::new(mirror), &attachment.device);
        let (session, answer) =
            handshake::open_session(Adapter(mirror.clone()), &request, mirror.readers.count)?;
        let negotiated = *mirror.negotiated.get().ok_or(io::ErrorKind::InvalidData)?;
        let fails_at_death = mirror.engine.service_options().respawn && !negotiated.can_resend;
        handshake::attach(session.as_fd(), device, fails_at_death)?;
        if negotiated.has_passthrough() {
            let device = device.try_clone()?;
            mirror.state.read(|state| mirror.inodes.enable_passthrough(device, state));
        }
        mirror.kernel.get_or_init(|| session.notifier());
        let (kernel, inodes) = (session.notifier(), mirror.inodes.clone());
        mirror
            .invalidations
            .start(Recipient { kernel, device: device.try_clone()?, inodes }, session.as_fd())?;
        let mounted = Mounted { attachment, handshake: Handshake { request, negotiated }, mirror };
        Ok((Self { session, mounted }, answer))
    }

    /// Returns when the kernel has ended the session, with the files that were open released.
    pub fn serve(self) {
        if let Err(error) = self.session.run() {
            tracing::error!("the FUSE session failed: {error}");
        }
        let mirror = self.mounted.mirror;
        mirror.invalidations.stop(Duration::ZERO);
        // An unmount discards the releases that the kernel had yet to send.
        mirror.files.close_all();
        mirror.workers.wait_until_idle(FINISH_GRACE);
        mirror.read_preparers.wait_until_idle(FINISH_GRACE);
    }
}

impl Mounted {
    /// Unmounts this mount, and never another that has taken its place. One that is in use gives
    /// `ResourceBusy` unless `lazy`, which is for a daemon about to exit.
    pub fn unmount(&self, lazy: bool) -> io::Result<()> {
        let (outcome, invalidations) = (self.attachment.detach(lazy), &self.mirror.invalidations);
        // An invalidation waits unkillably for kernel locks that callers hold until they are
        // answered. A process that exits meanwhile never ends, and neither do they.
        if lazy && !invalidations.stop(FINISH_GRACE / 4) {
            self.mirror.watchdog.give_up_on_all();
            invalidations.stop(FINISH_GRACE);
        }
        outcome
    }

    /// A file that has the [`KernelState`] from now on.
    pub fn state_log(&self) -> io::Result<OwnedFd> {
        self.mirror.state.log()
    }

    /// Stops reading requests, and waits until all that were read are answered. Someone must send
    /// `statfs` requests meanwhile. After an error the mount goes on.
    pub fn pause(&self) -> anyhow::Result<()> {
        let Mirror { readers, lock_waiters, read_preparers, workers, .. } = &*self.mirror;
        self.mirror.invalidations.wait_until_sent();
        for patience in PAUSE_PATIENCES_MS.map(Duration::from_millis) {
            if !readers.stop(READERS_PATIENCE) {
                self.resume();
                bail!("its requests do not reach the daemon; is the mount covered by another?");
            }
            lock_waiters.hold(true);
            let deadline = Instant::now() + patience;
            let left = || deadline.saturating_duration_since(Instant::now());
            if [lock_waiters, read_preparers, workers]
                .iter()
                .all(|pool| pool.wait_until_idle(left()))
            {
                return Ok(());
            }
            self.resume();
            // The readers need a moment for what has queued up.
            std::thread::sleep(patience / 10);
        }
        bail!("programs are waiting for the origin or for a lock; try again later")
    }

    pub fn resume(&self) {
        self.mirror.lock_waiters.hold(false);
        self.mirror.readers.go_on();
    }

    /// Completes the state of a paused mount for the next daemon. The engine must be closed next.
    pub fn hand_over(&self) {
        let Mirror { engine, files, state, .. } = &*self.mirror;
        for file in files.all() {
            // Some origins report a lost write only to the descriptor that is about to be closed.
            let flushed = engine.flush(&Caller::daemon(), file.handle());
            let errno = flushed.err().map(|error| errno_of(&error)).or(file.take_unreported());
            state.record(Event::Failed {
                file: file.number.0,
                errno: errno.map_or(0, |errno| errno.code()),
            });
        }
        state.record(Event::HandedOver(engine.hand_over()));
    }
}
