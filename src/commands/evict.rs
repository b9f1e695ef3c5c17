//! `fcache evict`: forgets what is clean. Unwritten data is never dropped.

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
    let bar = Bar::of_paths("evicting", args.paths.len());
    let table = MountTable::read()?;
    let outcomes = each_path(&args.paths, |path| {
        let place = Place::find_in(&table, path)?;
        let left = Connection::to_mount(&place.mount)?
            .call(&Request::Evict { path: place.path() }, drop)
            .with_context(|| format!("cannot evict {}", printable(path)))?;
        bar.advance();
        Ok(remarks("still cached", &place.mount, left))
    });
    drop(bar);
    conclude(outcomes)
}
