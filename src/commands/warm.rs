//! `fcache warm`: fetches ahead of need. The daemon does the work and stops it
//! when this command goes away; what was fetched by then stays.

use std::io::{IsTerminal, stdout};
use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use parking_lot::Mutex;

use super::each_path::each_path;
use crate::control::{Progress, Request, Tally};
use crate::output;
use crate::progress::Bar;

#[derive(clap::Args)]
pub struct Args {
    /// Also keep them from being evicted, until 'fcache unpin'
    #[arg(long)]
    pin: bool,
    /// Files and directories in a mount
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let started = Instant::now();
    let sum = Mutex::new(Tally::default());
    each_path("warm", &args.paths, Bar::of_bytes("warming"), |place, daemon, bar| {
        let mut counted = Tally::default();
        let mut count = |latest: Tally| {
            let mut sum = sum.lock();
            *sum = replace_part(*sum, counted, latest);
            counted = latest;
            bar.show(Progress::Warming(*sum));
        };
        let request = Request::Warm { path: place.path(), pin: args.pin };
        let done = daemon.call(&request, |progress| {
            if let Progress::Warming(latest) = progress {
                count(latest);
            }
        })?;
        count(done);
        Ok(())
    })?;
    if stdout().is_terminal() {
        let sum = sum.into_inner();
        output::print(format_args!(
            "{} {}, {}, in {:.1} s",
            if args.pin { "pinned" } else { "warmed" },
            output::counted(sum.files, "file"),
            output::bytes(sum.bytes),
            started.elapsed().as_secs_f64(),
        ))?;
    }
    Ok(())
}

/// `sum` with one path's `old` tally replaced by its `new` one.
fn replace_part(sum: Tally, old: Tally, new: Tally) -> Tally {
    Tally {
        files: sum.files - old.files + new.files,
        bytes: sum.bytes - old.bytes + new.bytes,
        total_files: sum.total_files - old.total_files + new.total_files,
        total_bytes: sum.total_bytes - old.total_bytes + new.total_bytes,
    }
}
