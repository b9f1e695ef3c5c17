//! The main thread of the daemon, from the first request to the closing of the cache.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use fcache_cache::{Engine, Error, NodeId, printable};
use fcache_mount_helper::{Exit, Utab};
use parking_lot::Mutex;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::brief::{Deaths, Order, Role};
use super::life::Life;
use super::record;
use super::requests::Daemon;
use super::standby_link::StandbyLink;
use super::succession::Succession;
use super::terms::Terms;
use crate::control::{Listener, Progress};
use crate::unwritten::Unwritten;
use crate::{fuse, logging, output};

/// Unmounting writes the kernel's dirty pages, which may wait for the origin.
const UNMOUNT_PATIENCE: Duration = Duration::from_secs(2);

/// After a signal the daemon exits this soon, even if the cache's disk hangs.
const SIGNAL_DEADLINE: Duration = Duration::from_secs(15);

/// The entries of fcache in libmount's table.
pub fn utab() -> Utab {
    Utab::of_helper("fcache")
}

/// All that a daemon has when it is about to serve.
pub struct Opening {
    pub terms: Terms,
    pub engine: Engine,
    pub invalidations: Arc<fuse::Invalidations>,
    pub session: fuse::Unserved,
    pub standby: Arc<StandbyLink>,
    pub life: Arc<Life>,
    pub listener: Listener,
    pub files: BTreeMap<Role, OwnedFd>,
    pub deaths: Deaths,
}

/// A mount that is being served.
pub struct Service {
    pub succession: Arc<Succession>,
    life: Arc<Life>,
}

impl Opening {
    /// Relieves the standby of any `predecessor`, and starts the threads that wait for the kernel and
    /// for commands.
    pub fn serve(self, predecessor: Option<OwnedFd>) -> Result<Service> {
        let Self {
            terms,
            engine,
            invalidations,
            session,
            standby,
            life,
            listener,
            mut files,
            deaths,
        } = self;
        files.insert(Role::Control, listener.try_clone()?);
        let (mounted, order) = (session.mounted.clone(), Mutex::new(Order::Abort));
        let succession = Arc::new(Succession {
            terms,
            engine: engine.clone(),
            mounted,
            standby,
            deaths,
            files,
            order,
        });
        succession.begin(predecessor)?;

        let daemon =
            Daemon { engine, invalidations, life: life.clone(), succession: succession.clone() };
        let session_life = life.clone();
        thread::Builder::new().name("session".into()).spawn(move || {
            session.serve();
            session_life.session_ended();
        })?;
        listener.spawn(move |client| daemon.serve(client))?;
        Ok(Service { succession, life })
    }
}

impl Service {
    /// Returns when the mount has ended and the cache is closed.
    pub fn run(self) -> Result<()> {
        let (Succession { terms, engine, mounted, .. }, life) = (&*self.succession, &self.life);
        let is_mounted = life.await_end_of_service();
        self.succession.end();
        if is_mounted {
            detach(mounted.clone());
        }
        if terms.is_in_utab {
            // fusermount3 and signals unmount behind libmount's back.
            let _ = utab().forget(&terms.mountpoint);
        }
        let outcome = drain_and_close(engine, life, terms);
        life.stopped(&outcome);
        outcome.map(drop).inspect_err(|error| tracing::error!("{}", output::describe(error)))
    }
}

pub fn watch_signals(life: Arc<Life>) -> Result<()> {
    // Caught, SIGXFSZ becomes an error of the one write that exceeded the limit.
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGUSR1, SIGXFSZ])?;
    let watch = move || {
        for signal in &mut signals {
            match signal {
                SIGHUP => logging::reopen(),
                SIGUSR1 => life.unmount(),
                SIGXFSZ => {}
                _ => break,
            }
        }
        tracing::info!("stopping on a signal");
        life.stop_now();
        thread::sleep(SIGNAL_DEADLINE);
        tracing::error!("could not commit in time; the next mount recovers from the journal");
        std::process::exit(Exit::Failure as i32);
    };
    thread::Builder::new().name("signals".into()).spawn(watch)?;
    Ok(())
}

/// Takes the mount out of the namespace, open files or not.
pub fn detach(mounted: fuse::Mounted) {
    let (done, outcome) = mpsc::channel();
    let spawned = thread::Builder::new().spawn(move || drop(done.send(mounted.unmount(true))));
    if let (Ok(_), Ok(Err(error))) = (spawned, outcome.recv_timeout(UNMOUNT_PATIENCE)) {
        tracing::warn!("cannot unmount: {error:#}");
    }
}

/// Gives a warning for whoever unmounted if unwritten data stays behind.
fn drain_and_close(engine: &Engine, life: &Life, terms: &Terms) -> Result<Option<String>> {
    let (cache, mut failure) = (terms.cache(), None);
    if life.should_drain() {
        let drained = engine.drain(NodeId::ROOT, &mut |left| {
            life.draining(Progress::Draining { bytes: left.bytes, operations: left.operations });
            life.should_drain()
        });
        // Rejections have a warning of their own.
        let is_news = |error: &Error| !matches!(error, Error::Rejected { .. });
        failure = drained.err().filter(|error| is_news(error) && life.should_drain());
    }
    let left = Unwritten::from(engine);
    record::note_stop(terms, engine);
    engine.close().with_context(|| format!("cannot commit the cache {}", printable(cache)))?;
    let pending = Unwritten { rejected: 0, ..left };
    let mut warnings = Vec::new();
    if failure.is_some() || !pending.is_empty() {
        warnings.push(format!(
            "{pending} unwritten{}; the next mount of the cache {} carries on",
            failure.map(|error| format!(" ({error})")).unwrap_or_default(),
            printable(cache),
        ));
    }
    if let rejected @ 1.. = left.rejected {
        warnings.push(format!(
            "{} kept in the cache {}; mount it again and see 'fcache rejected'",
            output::rejections(rejected),
            printable(cache),
        ));
    }
    if warnings.is_empty() {
        tracing::info!("unmounted");
        return Ok(None);
    }
    let warning = format!("unmounted with {}", warnings.join("; and with "));
    tracing::warn!("{warning}");
    Ok(Some(warning))
}
