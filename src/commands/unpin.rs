//! `fcache unpin`: takes pins off; the data stays until it is evicted.

use std::path::PathBuf;

use anyhow::{Context, Result};
use fcache_cache::printable;
use fcache_mount_helper::MountTable;

use super::each_path::{conclude, each_path, remarks};
use crate::control::{Connection, Place, Request};
use crate::progress::Bar;

#[derive(clap::Args)]
pub struct Args {
    /// Files and directories in a mount
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let bar = Bar::of_paths("unpinning", args.paths.len());
    let table = MountTable::read()?;
    let outcomes = each_path(&args.paths, |path| {
        // A pinned path need not exist.
        let place =
            Place::find_in(&table, path).or_else(|error| Place::find_name(path).or(Err(error)))?;
        let left = Connection::to_mount(&place.mount)?
            .call(&Request::Unpin { path: place.path() }, drop)
            .with_context(|| format!("cannot unpin {}", printable(path)))?;
        bar.advance();
        Ok(remarks("still pinned", &place.mount, left))
    });
    drop(bar);
    conclude(outcomes)
}
