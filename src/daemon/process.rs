//! The main thread of the daemon, from opening the cache to closing it.

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use fcache_cache::{Engine, Error, NodeId, printable};
use fcache_mount_helper::{
    Exit, Insistence, MountTable, Readiness, Utab, raise_descriptor_limit, share_one_heap, unmount,
};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::life::Life;
use super::plan::Plan;
use super::requests::{self, Daemon};
use crate::control::{Connection, Listener, Progress, Reply, Request, is_fcache};
use crate::{fuse, logging, output, settings};

/// How long a cache may stay locked by a process that does not answer. One that
/// was just killed needs a moment to die.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
const LOCK_RETRY: Duration = Duration::from_millis(20);

/// Unmounting writes the kernel's dirty pages, which may wait for the origin.
const UNMOUNT_PATIENCE: Duration = Duration::from_secs(2);

/// After a signal the daemon exits this soon, even if the cache's disk hangs.
const SIGNAL_DEADLINE: Duration = Duration::from_secs(15);

/// The entries of fcache in libmount's table.
pub fn utab() -> Utab {
    Utab::of_helper("fcache")
}

/// Runs a mount from start to end. An error before `readiness` is announced
/// leaves nothing mounted.
pub fn run(plan: Plan, readiness: Option<Readiness>) -> Result<()> {
    std::env::set_current_dir("/")?;
    share_one_heap();
    logging::start(&plan.options, &plan.mountpoint)?;
    if let Err(error) = raise_descriptor_limit() {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    if plan.cache_is_default {
        settings::forbid_writeback();
        plan.create_default_cache()?;
    }
    let invalidations = fuse::Invalidations::new();
    let engine = open_engine(&plan, &invalidations)?;
    if let rejected @ 1.. = requests::status(&engine).number("rejected") {
        tracing::warn!(
            "the cache holds {}; see 'fcache rejected {}'",
            output::rejections(rejected),
            printable(&plan.mountpoint),
        );
    }
    let life = Arc::new(Life::default());
    let unmounter = start(&plan, &engine, invalidations, &life, readiness).inspect_err(|_| {
        // The first error is the one to report.
        let _ = engine.close();
    })?;
    tracing::info!(
        "mounted {} at {} with the cache {}, mode={}",
        printable(&plan.origin),
        printable(&plan.mountpoint),
        printable(plan.cache()),
        plan.options.mode,
    );

    if life.await_end_of_service() {
        detach(unmounter);
    }
    if plan.annotations.is_some() {
        // fusermount3 and signals unmount behind libmount's back.
        let _ = utab().forget(&plan.mountpoint);
    }
    let outcome = drain_and_close(&engine, &life, plan.cache());
    life.stopped(&outcome);
    outcome.map(drop).inspect_err(|error| tracing::error!("{}", output::describe(error)))
}

/// Opens the cache, waiting for a daemon that still drains it.
fn open_engine(plan: &Plan, kernel: &Arc<fuse::Invalidations>) -> Result<Engine> {
    let mut deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        let refusal = match Engine::open(&plan.origin, plan.options.clone(), Some(kernel.clone())) {
            Err(error) if error.is_in_use() && Instant::now() < deadline => error,
            outcome => return Ok(outcome?),
        };
        let holder = Connection::to_cache(plan.cache()).with_context(|| refusal.to_string())?;
        if let Some(holder) = holder {
            await_vacancy(plan, holder)?;
            deadline = Instant::now() + LOCK_PATIENCE;
        }
        thread::sleep(LOCK_RETRY);
    }
}

fn await_vacancy(plan: &Plan, mut holder: Connection) -> Result<()> {
    let layout = ["block_size", "assoc", "journal_size", "meta"].into_iter().filter_map(|key| {
        let value = plan.options.get(key).filter(|value| !value.is_empty())?;
        Some((key.to_owned(), Some(value.into())))
    });
    let request = Request::Vacate { origin: plan.origin.clone().into(), layout: layout.collect() };
    // A lost connection means that the holder has exited, which is as good.
    let mut reply = holder.send(&request).and_then(|()| holder.receive::<()>());
    while let Ok(Reply::Progress(_)) = reply {
        reply = holder.receive();
    }
    match reply {
        Ok(Reply::Failed(_)) => Err(anyhow!(
            "the cache {} is in use by the mount at {}; unmount that, or name another cache",
            printable(plan.cache()),
            printable(holder.mountpoint()),
        )),
        _ => Ok(()),
    }
}

/// Mounts, and starts the threads that wait for the kernel, signals and commands.
fn start(
    plan: &Plan,
    engine: &Engine,
    invalidations: Arc<fuse::Invalidations>,
    life: &Arc<Life>,
    readiness: Option<Readiness>,
) -> Result<fuse::Unmounter> {
    watch_signals(life.clone())?;
    if plan.replaces_dead_mount {
        unmount(&plan.mountpoint, Insistence { lazy: true, force: false }).with_context(|| {
            format!("cannot clear the dead mount at {}", printable(&plan.mountpoint))
        })?;
    }
    let spec = fuse::MountSpec {
        origin: plan.origin.clone(),
        mountpoint: plan.mountpoint.clone(),
        flags: plan.flags.words(),
        allow_other: plan.options.allow_other == Some(true),
    };
    let mounted = fuse::mount(engine.clone(), invalidations.clone(), &spec)?;
    let unmounter = mounted.unmounter();
    let session_life = life.clone();
    let await_session = move || {
        mounted.wait();
        session_life.session_ended();
    };
    let open_for_business = || -> Result<()> {
        thread::Builder::new().name("session".into()).spawn(await_session)?;
        listen(plan, engine, invalidations, life)?;
        if let Some(annotations) = &plan.annotations
            && let Err(error) = utab().record(&plan.origin, &plan.mountpoint, annotations)
        {
            tracing::warn!("cannot update utab, so umount(8) will not wait for the drain: {error}");
        }
        Ok(readiness.map_or(Ok(()), Readiness::announce)?)
    };
    open_for_business().inspect_err(|_| detach(unmounter.clone()))?;
    Ok(unmounter)
}

fn listen(
    plan: &Plan,
    engine: &Engine,
    invalidations: Arc<fuse::Invalidations>,
    life: &Arc<Life>,
) -> Result<()> {
    let table = MountTable::read()?;
    let mount = table.at(&plan.mountpoint).filter(|mount| is_fcache(mount));
    let mount = mount.context("the new mount is not in /proc/self/mountinfo")?.clone();
    let listener = Listener::bind(&mount.device, plan.cache());
    let daemon = Daemon { engine: engine.clone(), invalidations, life: life.clone(), mount };
    listener
        .and_then(|listener| listener.spawn(move |client| daemon.serve(client)))
        .context("cannot open the control socket")
}

fn watch_signals(life: Arc<Life>) -> Result<()> {
    // Caught, SIGXFSZ becomes an error of the one write that exceeded the limit.
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP, SIGXFSZ])?;
    let watch = move || {
        for signal in &mut signals {
            match signal {
                SIGHUP => logging::reopen(),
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
fn detach(unmounter: fuse::Unmounter) {
    let (done, outcome) = mpsc::channel();
    let spawned = thread::Builder::new().spawn(move || drop(done.send(unmounter.unmount(true))));
    if let (Ok(_), Ok(Err(error))) = (spawned, outcome.recv_timeout(UNMOUNT_PATIENCE)) {
        tracing::warn!("cannot unmount: {error:#}");
    }
}

/// Gives a warning for whoever unmounted if unwritten data stays behind.
fn drain_and_close(engine: &Engine, life: &Life, cache: &Path) -> Result<Option<String>> {
    let mut failure = None;
    if life.should_drain() {
        let drained = engine.drain(NodeId::ROOT, &mut |left| {
            life.draining(Progress::Draining { bytes: left.bytes, operations: left.operations });
            life.should_drain()
        });
        // Rejections have a warning of their own.
        let is_news = |error: &Error| !matches!(error, Error::Rejected { .. });
        failure = drained.err().filter(|error| is_news(error) && life.should_drain());
    }
    let status = requests::status(engine);
    engine.close().with_context(|| format!("cannot commit the cache {}", printable(cache)))?;
    let (bytes, operations) = (status.number("dirty_bytes"), status.number("pending_ops"));
    let mut warnings = Vec::new();
    if failure.is_some() || bytes > 0 || operations > 0 {
        warnings.push(format!(
            "{} unwritten{}; the next mount of the cache {} carries on",
            output::pending(bytes, operations),
            failure.map(|error| format!(" ({error})")).unwrap_or_default(),
            printable(cache),
        ));
    }
    if let rejected @ 1.. = status.number("rejected") {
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
