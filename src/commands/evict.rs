//! `fcache evict`: forgets what is clean. Unwritten data is never dropped.

use std::path::PathBuf;

use anyhow::Result;

use super::each_path::each_path;
use crate::control::Request;
use crate::progress::Bar;

#[derive(clap::Args)]
pub struct Args {
    /// Files and directories in a mount
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let bar = Bar::of_paths("evicting", args.paths.len());
    each_path("evict", &args.paths, bar, |place, daemon, bar| {
        daemon.call(&Request::Evict { path: place.path() }, drop).map(|()| bar.advance())
    })
}
