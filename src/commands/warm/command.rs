//! The daemon does the work, and stops it when this command goes away. What was fetched by then
//! stays.

use std::ffi::OsString;
use std::io::{IsTerminal, stdout};
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result};
use fcache_cache::printable;
use fcache_mount_helper::{Mount, MountTable};

use super::list;
use crate::commands::each_path::{Remark, conclude, each_path, remarks};
use crate::control::{Connection, Place, Progress, Request, Tally, WarmReport, user};
use crate::output;
use crate::progress::Bar;

#[derive(clap::Args)]
pub struct Args {
    /// Also keep them, and whatever comes to have their paths, cached until 'fcache unpin'
    #[arg(long)]
    pin: bool,
    /// Take paths from this file, or for '-' from standard input: one a line, or as 'fcache heat
    /// --json' prints them
    #[arg(long, value_name = "LIST")]
    from: Option<PathBuf>,
    /// Files and directories in a mount
    #[arg(value_name = "PATH", required_unless_present = "from")]
    paths: Vec<PathBuf>,
}

pub fn run(Args { pin, from, mut paths }: Args) -> Result<()> {
    paths.extend(from.as_deref().map(list::read).transpose()?.into_iter().flatten());
    let (started, table) = (Instant::now(), MountTable::read()?);
    let (mut outcomes, mut by_mount) = (Vec::new(), Vec::<(Mount, Vec<OsString>)>::new());
    for place in each_path(&paths, |path| Place::find_in(&table, path)) {
        let Ok(place) = place.map_err(|error| outcomes.push(Err(error))) else { continue };
        match by_mount.iter_mut().find(|(mount, _)| mount.mountpoint == place.mount.mountpoint) {
            Some((_, paths)) => paths.push(place.path()),
            None => by_mount.push((place.mount.clone(), vec![place.path()])),
        }
    }
    let (bar, mut sum) = (Bar::of_bytes("warming"), Tally::default());
    outcomes.extend(by_mount.iter().map(|(mount, paths)| warm(mount, paths, pin, &mut sum, &bar)));
    drop(bar);
    conclude(outcomes)?;
    if stdout().is_terminal() {
        output::print(format_args!(
            "{} {}, {}, in {:.1} s",
            if pin { "pinned" } else { "warmed" },
            output::counted(sum.files, "file"),
            output::bytes(sum.bytes),
            started.elapsed().as_secs_f64(),
        ))?;
    }
    Ok(())
}

/// Warms paths of one mount, and adds what it has done to `sum`.
fn warm(
    mount: &Mount,
    mut paths: &[OsString],
    pin: bool,
    sum: &mut Tally,
    bar: &Bar,
) -> Result<Vec<Remark>> {
    if !pin && !Connection::is_permitted(mount) {
        return Ok(warm_as_user(mount, paths, sum));
    }
    while let [path, more @ ..] = paths {
        let request = Request::Warm { path: path.clone(), more: more.to_vec(), pin };
        let show = |progress| {
            if let Progress::Warming(latest) = progress {
                bar.show(Progress::Warming(add(*sum, latest)));
            }
        };
        let WarmReport { tally, left } =
            Connection::to_mount(mount)?.call(&request, show).with_context(|| {
                let others = if more.is_empty() { "" } else { " and the rest" };
                format!("cannot warm {}{others}", printable(Place::visible(mount, path)))
            })?;
        *sum = add(*sum, tally);
        if left.is_some() {
            return Ok(remarks("not cached", mount, left));
        }
        paths = more;
    }
    Ok(Vec::new())
}

fn warm_as_user(mount: &Mount, paths: &[OsString], sum: &mut Tally) -> Vec<Remark> {
    let visible: Vec<_> = paths.iter().map(|path| Place::visible(mount, path)).collect();
    let reports = each_path(&visible, |path| {
        user::ask::<{ user::WARM }, WarmReport>(path)
            .with_context(|| format!("cannot warm {}", printable(path)))
    });
    let take_in = |(report, path): (Result<WarmReport>, &OsString)| match report {
        Ok(WarmReport { tally, mut left }) => {
            let unnamed =
                left.iter_mut().flatten().filter(|own| own.example.as_os_str().is_empty());
            unnamed.for_each(|own| own.example = path.into());
            *sum = add(*sum, tally);
            remarks("not cached", mount, left)
        }
        Err(error) => vec![Err(error)],
    };
    reports.into_iter().zip(paths).flat_map(take_in).collect()
}

fn add(one: Tally, other: Tally) -> Tally {
    Tally {
        files: one.files + other.files,
        bytes: one.bytes + other.bytes,
        total_files: one.total_files + other.total_files,
        total_bytes: one.total_bytes + other.total_bytes,
    }
}
