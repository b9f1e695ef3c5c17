//! The arguments of `fcache rejected`, and the request that each makes.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::{ArgGroup, ValueHint};
use fcache_cache::printable;

use super::{list, save};
use crate::control::{Connection, Place, Rejection, Request, Retried};
use crate::output::{self, counted};

#[derive(clap::Args)]
#[command(group = ArgGroup::new("action").args(["json", "retry", "save", "discard"]))]
pub struct Args {
    /// A file or directory in a mount; it need not exist any more
    path: PathBuf,
    /// Print the list as a JSON array
    #[arg(long)]
    json: bool,
    /// Make the changes again, each as its user; fail if any is still refused
    #[arg(long)]
    retry: bool,
    /// Copy their data into DIR, under their paths from the mount's root; they stay listed
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    save: Option<PathBuf>,
    /// Drop the changes and their data for good
    #[arg(long)]
    discard: bool,
}

pub fn run(args: Args) -> Result<()> {
    let place = Place::find_name(&args.path)?;
    let daemon = Connection::to_mount(&place.mount)?;
    let (path, typed) = (place.path(), printable(&args.path));
    let failed = |verb| format!("cannot {verb} the rejected changes under {typed}");
    let nothing = || output::print(format_args!("no rejected changes under {typed}"));

    if let Some(into) = &args.save {
        match save::run(daemon, &place, into).with_context(|| failed("save"))? {
            0 => nothing(),
            _ => Ok(()),
        }
    } else if args.retry {
        let Retried { tried, refused } =
            daemon.call(&Request::RetryRejected { path }, drop).with_context(|| failed("retry"))?;
        if let Some(first) = refused.first() {
            output::print(list::table(&place.mount, &refused))?;
            bail!(
                "the origin still refuses {}, as at {}: {}",
                counted(refused.len() as u64, "change"),
                printable(Place::visible(&place.mount, &first.path)),
                list::error_text(first.errno),
            );
        }
        match tried {
            0 => nothing(),
            _ => output::print(format_args!("delivered {}", counted(tried, "change"))),
        }
    } else if args.discard {
        let request = Request::DiscardRejected { path };
        match daemon.call(&request, drop).with_context(|| failed("discard"))? {
            0 => nothing(),
            count => output::print(format_args!("discarded {}", counted(count, "change"))),
        }
    } else {
        let all: Vec<Rejection> =
            daemon.call(&Request::Rejected { path }, drop).with_context(|| failed("list"))?;
        match args.json {
            true => output::print_json(&list::objects(&place.mount, &all)),
            false if all.is_empty() => nothing(),
            false => output::print(list::table(&place.mount, &all)),
        }
    }
}
