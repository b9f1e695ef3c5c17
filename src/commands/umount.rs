//! `fcache umount` and `umount.fcache`.
//!
//! The command drains first, so a stalled origin leaves the mount in place. The
//! helper unmounts first, as a plain umount does without it, and then waits: a
//! shutdown must not be held up by an origin that is gone.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use clap::ValueHint;
use fcache_cache::{check_journal, printable};
use fcache_mount_helper::{
    Insistence, Mount, MountTable, UmountArguments, enter_namespace, unmount,
};

use crate::control::{Connection, Place, Progress, Reply, Request, Status};
use crate::progress::Bar;
use crate::unwritten::Unwritten;
use crate::{daemon, output, registry};

/// If the session outlasts the unmount by this much, another namespace has the mount.
const SESSION_PATIENCE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Args {
    /// The mount point, or any path in the mount
    #[arg(value_name = "MNT", value_hint = ValueHint::DirPath)]
    mountpoint: PathBuf,
    /// Skip the drain; unwritten data waits in the cache for the next mount
    #[arg(long)]
    keep_dirty: bool,
}

pub fn run(args: Args) -> Result<()> {
    let mount = Place::find(&args.mountpoint)?.mount;
    if !args.keep_dirty
        && let Some(daemon) = Connection::to_mount_if_alive(&mount)?
    {
        let bar = Bar::of_bytes("draining");
        let whole = Request::Flush { path: "".into() };
        daemon.call::<()>(&whole, |progress| bar.show(progress)).map_err(|error| {
            let mountpoint = printable(&mount.mountpoint);
            let cure = match has_rejections(&mount) {
                true => format!(
                    "'fcache rejected {mountpoint}' lists what the origin refused, and takes \
                     --retry, --save DIR or --discard. "
                ),
                false => String::new(),
            };
            anyhow!(
                "{mountpoint} stays mounted, because its drain failed: {error}. {cure}With \
                 --keep-dirty it unmounts, and unwritten data waits in the cache"
            )
        })?;
    }
    match see_off(&mount, args.keep_dirty, Insistence::default(), true)? {
        Some(warning) if !args.keep_dirty => bail!(warning),
        warning => warning.into_iter().for_each(output::remark),
    }
    Ok(())
}

fn has_rejections(mount: &Mount) -> bool {
    let status = Connection::to_mount(mount).and_then(|it| it.call(&Request::Status, drop));
    status.is_ok_and(|status: Status| status.number("rejected") > 0)
}

pub fn run_helper(arguments: UmountArguments) -> Result<()> {
    if let Some(namespace) = &arguments.namespace {
        enter_namespace(namespace)
            .with_context(|| format!("cannot enter the namespace {}", printable(namespace)))?;
    }
    let table = MountTable::read()?;
    let target = Place::resolve(&table, &arguments.mountpoint).ok();
    let mount = target.and_then(|target| table.at(&target));
    let mount =
        mount.with_context(|| format!("{} is not mounted", printable(&arguments.mountpoint)))?;
    let insistence = Insistence { lazy: arguments.lazy, force: arguments.force };
    match see_off(mount, arguments.force, insistence, !arguments.no_mtab) {
        Ok(warning) => warning.into_iter().for_each(output::remark),
        Err(error) if arguments.read_only => {
            mount
                .flags()
                .with(["ro"])
                .remount(&mount.mountpoint)
                .with_context(|| error.to_string())?;
            output::remark(format_args!("{error}; it is now read-only"));
            return Ok(());
        }
        Err(error) => return Err(error),
    }
    if arguments.verbose {
        output::print(format_args!("unmounted {}", printable(&mount.mountpoint)))?;
    }
    Ok(())
}

/// Unmounts and waits for the daemon. Gives its warning about unwritten data.
fn see_off(
    mount: &Mount,
    keep_dirty: bool,
    insistence: Insistence,
    update_utab: bool,
) -> Result<Option<String>> {
    let mountpoint = printable(&mount.mountpoint);
    // Our own working directory must not be what keeps the mount busy.
    std::env::set_current_dir("/")?;
    // Whatever ails the daemon, the kernel decides whether the unmount happens.
    let daemon = (!insistence.lazy).then(|| announce(mount, keep_dirty));
    unmount(&mount.mountpoint, insistence).map_err(|error| match error.kind() {
        ErrorKind::ResourceBusy => {
            anyhow!(
                "{mountpoint} is busy and stays mounted; 'fuser -vm {mountpoint}' shows who uses it"
            )
        }
        _ => anyhow!("cannot unmount {mountpoint}: {error}"),
    })?;
    if update_utab {
        // Only root has an entry to remove, and libmount ignores a stale one.
        let _ = daemon::utab().forget(&mount.mountpoint);
    }
    match daemon {
        Some(Ok(Some(daemon))) => return await_daemon(daemon, mount),
        Some(Ok(None)) => match left_by_dead_daemon(mount) {
            Some(left) => {
                return Ok(Some(format!(
                    "{mountpoint} had lost its daemon, and is unmounted; {left}"
                )));
            }
            None => output::remark(format_args!(
                "{mountpoint} had lost its daemon; anything unwritten waits in the cache for the next mount"
            )),
        },
        Some(Err(error)) => {
            let cause = output::describe(&error);
            return Ok(Some(format!("unmounted {mountpoint}, but cannot wait for it: {cause}")));
        }
        None => {}
    }
    Ok(None)
}

/// What the origin lacks, if the mount's cache is on record as one that writes back.
fn left_by_dead_daemon(mount: &Mount) -> Option<String> {
    // The mount point on record may be another, of which this is a bind mount.
    let records =
        registry::list(|record| record.unwritten.is_none() && mount.source == record.origin);
    records.iter().filter(|(record, _)| !record.has_daemon()).find_map(|(record, _)| {
        let cache = printable(record.cache());
        let report = check_journal(record.cache()).ok().filter(|report| report.problems.is_empty());
        let Some(left) = report.as_ref().map(Unwritten::from) else {
            return Some(format!(
                "the cache {cache} may hold unwritten data; see 'fcache check {cache}'"
            ));
        };
        registry::correct(record.cache(), left);
        (!left.is_empty()).then(|| {
            format!("the cache {cache} holds {left} that the origin lacks; mount it again")
        })
    })
}

/// Tells the daemon what is coming, and waits until it has heard.
fn announce(mount: &Mount, keep_dirty: bool) -> Result<Option<Connection>> {
    let Some(mut daemon) = Connection::to_mount_if_alive(mount)? else {
        return Ok(None);
    };
    daemon.send(&Request::SeeOff { keep_dirty })?;
    daemon.receive::<Option<String>>()?;
    Ok(Some(daemon))
}

fn await_daemon(mut daemon: Connection, mount: &Mount) -> Result<Option<String>> {
    let is_same_filesystem =
        |other: &Mount| other.device == mount.device && other.source == mount.source;
    let is_bound_elsewhere = MountTable::read()?.iter().any(is_same_filesystem);
    let unmounted = Instant::now();
    let bar = Bar::of_bytes("draining");
    loop {
        match daemon.receive()? {
            Reply::Progress(Progress::Mounted)
                if is_bound_elsewhere || unmounted.elapsed() > SESSION_PATIENCE =>
            {
                drop(bar);
                output::remark(
                    "a bind mount or another namespace still has this mount, so its daemon runs on",
                );
                return Ok(None);
            }
            Reply::Progress(progress) => bar.show(progress),
            Reply::Done(warning) => {
                daemon.await_exit();
                return Ok(warning);
            }
            Reply::Failed(reason) => bail!(reason),
        }
    }
}
