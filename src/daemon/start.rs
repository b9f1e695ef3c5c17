//! The two ways in which a daemon begins: by mounting, and by taking a live mount over.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use anyhow::{Context, Result};
use fcache_cache::{Engine, Startup, printable};
use fcache_mount_helper::{Readiness, raise_descriptor_limit, share_one_heap};
use rustix::process::setsid;
use rustix::stdio::dup2_stdin;

use super::brief::{self, Brief, Deaths, Estate, Message, Role};
use super::life::Life;
use super::plan::Plan;
use super::process::{Opening, Service, detach, utab, watch_signals};
use super::standby_link::StandbyLink;
use super::terms::Terms;
use super::vacancy::open_when_free;
use super::{record, requests, scope};
use crate::control::Listener;
use crate::fuse::{self, Attachment, Invalidations};
use crate::{logging, output, settings};

/// Readies the process, before it has a second thread.
fn prepare(terms: &Terms) -> Result<()> {
    std::env::set_current_dir("/")?;
    share_one_heap();
    logging::start(&terms.options, &terms.mountpoint)?;
    if let Err(error) = raise_descriptor_limit() {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
    settings::set_limits(&terms.mountpoint, terms.cache_is_default);
    Ok(())
}

fn startup(
    terms: &Terms,
    kernel: &Arc<Invalidations>,
    covered: Option<&OwnedFd>,
) -> Result<Startup> {
    let mut startup = Startup::default();
    startup.service = terms.service.clone();
    startup.rules = terms.rules.clone();
    startup.kernel = Some(kernel.clone());
    startup.covered = covered.map(OwnedFd::try_clone).transpose()?;
    Ok(startup)
}

/// Runs a mount from start to end. `point` is [`Plan::open_mountpoint`]. An error before `readiness`
/// is announced leaves nothing mounted.
pub fn run(plan: Plan, mut point: Option<OwnedFd>, readiness: Option<Readiness>) -> Result<()> {
    let terms = &plan.terms;
    prepare(terms)?;
    if readiness.is_some()
        && let Err(error) = scope::leave_login(terms)
    {
        tracing::warn!("the mount will end with this login: {}", output::describe(&error));
    }
    if terms.cache_is_default {
        plan.create_default_cache()?;
    }
    if point.is_none() && terms.is_in_place() {
        point = Some(plan.clear_mountpoint()?);
    }
    let (invalidations, standby) = (Invalidations::new()?, StandbyLink::start(&terms.mountpoint)?);
    let covered = point.as_ref().filter(|_| terms.is_in_place());
    let engine = open_when_free(terms, || {
        Ok(Engine::start(
            &terms.origin,
            terms.options.clone(),
            startup(terms, &invalidations, covered)?,
        ))
    })?;
    if let rejected @ 1.. = requests::status(&engine).number("rejected") {
        tracing::warn!(
            "the cache holds {}; see 'fcache rejected {}'",
            output::rejections(rejected),
            printable(&terms.mountpoint),
        );
    }
    record::note_start(terms, &engine);
    let service =
        mount(&plan, point, &engine, invalidations, standby, readiness).inspect_err(|_| {
            record::note_stop(terms, &engine);
            // The first error is the one to report.
            let _ = engine.close();
        })?;
    tracing::info!(
        "mounted {} at {} with the cache {}, mode={}",
        printable(&terms.origin),
        printable(&terms.mountpoint),
        printable(terms.cache()),
        terms.options.mode,
    );
    service.run()
}

fn mount(
    plan: &Plan,
    point: Option<OwnedFd>,
    engine: &Engine,
    invalidations: Arc<Invalidations>,
    standby: Arc<StandbyLink>,
    readiness: Option<Readiness>,
) -> Result<Service> {
    let (terms, life) = (&plan.terms, Arc::new(Life::default()));
    watch_signals(life.clone())?;
    let point = point.map_or_else(|| plan.clear_mountpoint(), Ok)?;
    let spec = fuse::MountSpec {
        origin: terms.origin.clone(),
        mountpoint: terms.mountpoint.clone(),
        point: point.as_fd(),
        flags: plan.flags.words(),
        allow_other: terms.options.allow_other == Some(true),
    };
    let session = fuse::mount(engine.clone(), invalidations.clone(), &spec)?;
    let mounted = session.mounted.clone();
    let open_for_business = || {
        let listener = Listener::bind(&mounted.attachment.number, terms.cache())
            .context("cannot open the control socket")?;
        let mut files = BTreeMap::from_iter(terms.is_in_place().then_some((Role::Covered, point)));
        // Without it, a connection ends only with the last thread of a dead daemon.
        files.extend(
            mounted.attachment.open_abort_switch().ok().map(|switch| (Role::AbortSwitch, switch)),
        );
        let (terms, engine, deaths) = (terms.clone(), engine.clone(), Deaths::default());
        let service = Opening {
            terms,
            engine,
            invalidations,
            session,
            standby,
            life,
            listener,
            files,
            deaths,
        }
        .serve(None)?;
        if plan.terms.is_in_utab
            && let Err(error) =
                utab().record(&plan.terms.origin, &plan.terms.mountpoint, &plan.annotations)
        {
            tracing::warn!("cannot update utab, so umount(8) will not wait for the drain: {error}");
        }
        if service.succession.engine.is_offline() {
            tracing::warn!("the origin is away; serving what the cache holds until it comes");
        }
        readiness.map_or(Ok(()), Readiness::announce).inspect_err(|_| service.succession.end())?;
        Ok(service)
    };
    open_for_business().inspect_err(|_: &anyhow::Error| detach(mounted.clone()))
}

/// Serves the live mount that a standby hands over on standard input. A `trial` only checks that
/// this program understands the mount.
pub fn take_over(trial: bool) -> Result<()> {
    let predecessor = io::stdin().as_fd().try_clone_to_owned()?;
    if trial {
        return Estate::receive(predecessor.as_fd()).map(drop);
    }
    dup2_stdin(File::open("/dev/null")?)?;
    let _ = (setsid(), rustix::thread::set_name(c"fcache"), raise_descriptor_limit());
    let service = Estate::receive(predecessor.as_fd())
        .and_then(|(brief, estate)| inherit(brief, estate, &predecessor));
    if let Err(error) = &service {
        let _ = brief::send(&predecessor, &Message::Failed(output::describe(error)), &[]);
    }
    drop(predecessor);
    service?.run()
}

fn inherit(
    Brief { terms, device, handshake, deaths, .. }: Brief,
    mut estate: Estate,
    predecessor: &OwnedFd,
) -> Result<Service> {
    prepare(&terms)?;
    let (invalidations, standby) = (Invalidations::new()?, StandbyLink::start(&terms.mountpoint)?);
    let mut state = fuse::read_log(&estate.take(Role::StateLog)?.into())
        .context("cannot read what the kernel holds")?;
    let (mountpoint, listener) =
        (terms.mountpoint.clone(), Listener::resume(estate.take(Role::Control)?)?);
    let attachment =
        Attachment { device: estate.take(Role::Device)?.into(), mountpoint, number: device };

    let mut inheritance = state.bequeath();
    inheritance.descriptors = estate.held.into_values().collect();
    let mut startup = startup(&terms, &invalidations, estate.files.get(&Role::Covered))?;
    startup.inheritance = Some(inheritance);
    let engine = Engine::start(&terms.origin, terms.options.clone(), startup)?;

    let life = Arc::new(Life::default());
    watch_signals(life.clone())?;
    let session =
        fuse::take_over(engine.clone(), invalidations.clone(), attachment, handshake, state)?;
    let opening = Opening {
        terms,
        engine,
        invalidations,
        session,
        standby,
        life,
        listener,
        files: estate.files,
        deaths,
    };
    let service = opening.serve(Some(predecessor.try_clone()?))?;
    tracing::info!("took over the mount, as version {}", env!("CARGO_PKG_VERSION"));
    Ok(service)
}
