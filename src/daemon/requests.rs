//! What the daemon does for each request of the control channel. Only root and
//! the mounting user get this far, so the engine is called as the daemon.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use fcache_cache::{Caller, Engine, Entry, Error, Heat, Kind, NodeId, Pin};
use fcache_mount_helper::{MountTable, Setting};

use super::life::Life;
use super::rejected;
use super::succession::Succession;
use crate::control::{
    Client, Figure, HeatReport, HeatRow, PinRow, Progress, Request, Status, Tally, Value,
    WarmReport,
};
use crate::fuse::Invalidations;
use crate::settings;

/// How long the session may outlast the mount's line in mountinfo. Past that,
/// the mount lives on elsewhere: detached with open files, or in a container.
const SESSION_GRACE: Duration = Duration::from_secs(3);

pub struct Daemon {
    pub engine: Engine,
    pub invalidations: Arc<Invalidations>,
    pub life: Arc<Life>,
    pub succession: Arc<Succession>,
}

impl Daemon {
    pub fn serve(&self, mut client: Client) {
        let engine = &self.engine;
        let Some(request) =
            client.greet(&self.succession.terms.mountpoint, self.life.is_serving(Duration::ZERO))
        else {
            return;
        };
        match request {
            Request::Status => client.finish(Ok(status(engine))),
            Request::Set { changes, read_only, check_only: true } => {
                client.finish(settings::changed(engine, &changes, read_only).map(drop));
            }
            Request::Set { changes, read_only, check_only: false } => {
                let outcome = settings::remount(engine, &changes, read_only);
                self.invalidations.wait_until_sent();
                client.finish(outcome);
            }
            Request::Flush { path } => {
                let outcome = self.flush(&path, &mut client);
                client.finish(outcome);
            }
            Request::Warm { path, more, pin } => {
                let paths: Vec<_> = [path].into_iter().chain(more).map(PathBuf::from).collect();
                let mut report = |warmed| client.report(Progress::Warming(Tally::from(warmed)));
                let warmed = engine.warm_paths(&Caller::daemon(), &paths, pin, &mut report);
                let describe =
                    |(warmed, left)| WarmReport { tally: Tally::from(warmed), left: Some(left) };
                client.finish(warmed.map(describe).map_err(|error| match error {
                    Error::Abandoned => anyhow!("the daemon has stopped; run this again"),
                    _ => error.into(),
                }));
            }
            Request::Unpin { path } => {
                client.finish(
                    engine.unpin_path(&Caller::daemon(), path.as_ref()).map_err(Into::into),
                );
            }
            Request::Pins { path } => {
                let rows = |pins: Vec<Pin>| pins.into_iter().map(pin_row).collect::<Vec<_>>();
                client.finish(engine.pins(path.as_ref()).map(rows).map_err(Into::into));
            }
            Request::Evict { path } => {
                let outcome = self
                    .at(&path, |entry| Ok(engine.evict_and_report(&Caller::daemon(), entry.id)?));
                self.invalidations.wait_until_sent();
                client.finish(outcome);
            }
            Request::Heat { path, most } => client.finish(self.heat(&path, most)),
            Request::Rejected { path } => client.finish(Ok(rejected::list(engine, path.as_ref()))),
            Request::RetryRejected { path } => {
                let outcome = rejected::retry(engine, path.as_ref());
                self.invalidations.wait_until_sent();
                client.finish(outcome);
            }
            Request::DiscardRejected { path } => {
                let outcome = rejected::discard(engine, path.as_ref());
                self.invalidations.wait_until_sent();
                client.finish(outcome);
            }
            Request::ExportRejected { path } => {
                // A command that has left needs no answer.
                let _ = rejected::export(engine, path.as_ref(), &mut client);
            }
            Request::SeeOff { keep_dirty } => {
                let watch = self.life.watch(keep_dirty);
                let outcome = watch.until_stopped(|progress| client.report(progress));
                client.finish(outcome);
            }
            Request::Restart { program } => {
                let outcome = self.succession.restart(&program, &mut client);
                client.finish(outcome);
            }
            Request::Vacate { origin, layout } => {
                let outcome = self.vacate(origin.as_ref(), &layout, &mut client);
                client.finish(outcome);
            }
        }
    }

    /// Runs `action` while holding a reference to the node at `path`.
    fn at<T>(&self, path: &OsStr, action: impl FnOnce(&Entry) -> Result<T>) -> Result<T> {
        let entry = self.engine.resolve(&Caller::daemon(), Path::new(path))?;
        let outcome = action(&entry);
        self.engine.forget(entry.id, 1);
        outcome
    }

    fn flush(&self, path: &OsStr, client: &mut Client) -> Result<()> {
        let mut drain = |under| {
            Ok(self.engine.drain(under, &mut |left| {
                client.report(Progress::Draining { bytes: left.bytes, operations: left.operations })
            })?)
        };
        // The root needs no lookup, so a clean mount flushes with its origin away.
        let drained = match path.is_empty() {
            true => drain(NodeId::ROOT),
            false => self.at(path, |entry| drain(entry.id)),
        };
        // A rejection takes its path out of the mount, before the drain or during it.
        let Some(rejection) = rejected::error_under(&self.engine, path.as_ref()) else {
            return drained;
        };
        self.invalidations.wait_until_sent();
        let hides_nothing = |error: &anyhow::Error| {
            error.downcast_ref::<Error>().is_some_and(|error| {
                matches!(error, Error::Rejected { .. })
                    || matches!(error.errno(), libc::ENOENT | libc::ENOTDIR | libc::ESTALE)
            })
        };
        match drained {
            Err(error) if !hides_nothing(&error) => bail!("{error}; also, {rejection}"),
            _ => Err(rejection.into()),
        }
    }

    fn heat(&self, path: &OsStr, most: usize) -> Result<HeatReport> {
        let files_under = |directory| {
            let files = self.engine.hottest(directory, most).into_iter();
            HeatReport::Files(files.map(|(path, heat)| (path.into(), row(heat))).collect())
        };
        if !self.engine.options().hot_track {
            return Ok(HeatReport::Untracked);
        }
        if path.is_empty() {
            return Ok(files_under(NodeId::ROOT));
        }
        self.at(path, |entry| {
            if entry.attr.kind == Kind::Directory {
                return Ok(files_under(entry.id));
            }
            let ranges = self.engine.heat(entry.id).ranges.into_iter();
            let ranges = ranges.map(|(offset, heat)| (offset, row(heat))).collect();
            Ok(HeatReport::Ranges { size: entry.attr.size, ranges })
        })
    }

    fn vacate(&self, origin: &Path, layout: &[Setting], client: &mut Client) -> Result<()> {
        let (device, own) =
            (&self.succession.mounted.attachment.number, &self.succession.terms.origin);
        let is_listed =
            MountTable::read()?.iter().any(|mount| mount.device == *device && mount.source == *own);
        let grace = if is_listed { Duration::ZERO } else { SESSION_GRACE };
        ensure!(!self.life.is_serving(grace), "still mounted");
        let is_same_layout = settings::changed(&self.engine, layout, None).is_ok();
        if origin == own && is_same_layout {
            tracing::info!("handing the cache over to a new mount");
            self.life.stop_now();
        }
        // However this daemon fares, the cache is free afterwards.
        let _ = self.life.watch(false).until_stopped(|progress| client.report(progress));
        Ok(())
    }
}

pub fn status(engine: &Engine) -> Status {
    let figure = |figure: fcache_cache::Figure| Figure {
        key: figure.key.into(),
        help: figure.help.trim().into(),
        value: match figure.value {
            fcache_cache::Value::Counter(number) => Value::Counter(number),
            fcache_cache::Value::Gauge(number) => Value::Gauge(number),
            fcache_cache::Value::Text(text) => Value::Text(text),
        },
    };
    Status {
        cache: engine.options().cache.clone().map(Into::into),
        options: settings::in_force(engine),
        figures: engine.stats().iter().map(figure).collect(),
        stuck: engine.stuck().into_iter().map(|stuck| (stuck.path.into(), stuck.reason)).collect(),
    }
}

fn pin_row(Pin { path, rule, exists, files, bytes, cached_bytes, .. }: Pin) -> PinRow {
    PinRow { path: path.into(), rule, exists, files, bytes, cached_bytes }
}

fn row(heat: Heat) -> HeatRow {
    HeatRow { reads: heat.reads, writes: heat.writes, temperature: heat.temperature }
}
