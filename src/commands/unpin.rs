//! `fcache unpin`: takes pins off; the data stays until it is evicted.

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
    let bar = Bar::of_paths("unpinning", args.paths.len());
    each_path("unpin", &args.paths, bar, |place, daemon, bar| {
        daemon.call(&Request::Unpin { path: place.path() }, drop).map(|()| bar.advance())
    })
}
