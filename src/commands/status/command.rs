//! Asks each mount for its figures, and prints them in the chosen format.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::ValueHint;
use fcache_cache::printable;
use fcache_mount_helper::{Mount, MountTable};
use serde_json::Map;

use super::report::Report;
use super::{glance, prometheus, unmounted};
use crate::control::{Connection, Figure, Place, Request, Status, Value, is_fcache};
use crate::{output, places};

const MOST_XATTR_BYTES: usize = 64 << 10;

#[derive(clap::Args)]
pub struct Args {
    /// The mount point, or any path in the mount [default: every mount]
    #[arg(value_name = "MNT", value_hint = ValueHint::DirPath)]
    mountpoint: Option<PathBuf>,
    /// Print the object of user.fcache.stats; without MNT, an array of them
    #[arg(long, conflicts_with = "prometheus")]
    json: bool,
    /// Print the text format of node_exporter's textfile collector
    #[arg(long)]
    prometheus: bool,
}

pub fn run(args: Args) -> Result<()> {
    let mounts = match &args.mountpoint {
        Some(path) => vec![Place::find(path).inspect_err(|_| show_left_at(path))?.mount],
        None => every_mount()?,
    };
    let left = unmounted::find(|_| args.mountpoint.is_none());
    let (mut reports, mut failures) = (Vec::new(), Vec::new());
    for mount in &mounts {
        let status = ask(mount).map_err(|error| failures.push(error)).ok();
        reports.push(Report { mountpoint: &mount.mountpoint, origin: &mount.source, status });
    }
    let answered = reports.iter().filter_map(|report| Some((report, report.status.as_ref()?)));
    if args.prometheus {
        output::print(prometheus::render(&reports) + &unmounted::metrics(&left))?;
    } else if args.json && args.mountpoint.is_none() {
        let objects: Vec<_> =
            answered.map(|(report, status)| labelled(report, object(status))).collect();
        output::print_json(&objects)?;
        // Scripts take each object in the array for a mount.
        left.iter().for_each(output::remark);
    } else if mounts.is_empty() {
        output::print("no fcache mounts")?;
    } else {
        for (position, (report, status)) in answered.enumerate() {
            let gap = if position == 0 { "" } else { "\n" };
            match args.json {
                true => output::print_json(&object(status))?,
                false => output::print(format_args!("{gap}{}", glance::render(report, status)))?,
            }
        }
    }
    if args.mountpoint.is_some() {
        return failures.pop().map_or(Ok(()), Err);
    }
    if !args.json && !args.prometheus {
        left.iter().try_for_each(|cache| output::print(format_args!("\n{cache}")))?;
    }
    failures.iter().for_each(output::complain);
    // A collector publishes its file only after a success, and `fcache_up` tells of the failure.
    ensure!(
        failures.is_empty() || args.prometheus,
        "no answer from {}",
        output::counted(failures.len() as u64, "mount")
    );
    Ok(())
}

/// Shows what a mount that was at `path` has left unwritten.
fn show_left_at(path: &Path) {
    let path = places::resolve_absent(path).unwrap_or_default();
    unmounted::find(|record| path.starts_with(&record.mountpoint)).iter().for_each(output::remark);
}

/// Each filesystem once, however often it is bound, without other users' private ones.
pub fn every_mount() -> Result<Vec<Mount>> {
    let mut mounts: Vec<Mount> = Vec::new();
    for mount in MountTable::read()?.iter().filter(|mount| is_fcache(mount)) {
        let is_visible = Connection::is_permitted(mount) || !mount.is_private_fuse();
        if is_visible && mounts.iter().all(|seen| seen.device != mount.device) {
            mounts.push(mount.clone());
        }
    }
    Ok(mounts)
}

fn ask(mount: &Mount) -> Result<Status> {
    if Connection::is_permitted(mount) {
        return Connection::to_mount(mount)?.call(&Request::Status, drop);
    }
    public_figures(&mount.mountpoint)
        .with_context(|| format!("cannot read the figures of {}", printable(&mount.mountpoint)))
}

/// What any user of the mount may see: the figures, without a single name.
fn public_figures(mountpoint: &Path) -> Result<Status> {
    let mut text = vec![0; MOST_XATTR_BYTES];
    let length = rustix::fs::getxattr(mountpoint, "user.fcache.stats", &mut text[..])?;
    let object: Map<_, _> = serde_json::from_slice(&text[..length])?;
    let figure = |(key, value): (String, serde_json::Value)| {
        let text = || Value::Text(printable(value.as_str().unwrap_or_default()));
        Figure { key, help: String::new(), value: value.as_u64().map_or_else(text, Value::Untyped) }
    };
    Ok(Status { figures: object.into_iter().map(figure).collect(), ..Status::default() })
}

fn object(status: &Status) -> Map<String, serde_json::Value> {
    let member = |figure: &Figure| match &figure.value {
        Value::Text(text) => (figure.key.clone(), text.as_str().into()),
        _ => (figure.key.clone(), status.number(&figure.key).into()),
    };
    status.figures.iter().map(member).collect()
}

fn labelled(
    report: &Report,
    mut object: Map<String, serde_json::Value>,
) -> Map<String, serde_json::Value> {
    let text = |path: &OsStr| path.to_str().map_or_else(|| printable(path), String::from);
    object.insert("mountpoint".into(), text(report.mountpoint.as_ref()).into());
    object.insert("origin".into(), text(report.origin.as_ref()).into());
    object
}
