//! `fcache evict`: forgets what is clean. Unwritten data is never dropped.

use std::path::PathBuf;

use anyhow::Result;

use super::release::Release;
use crate::control::{Place, Request};

#[derive(clap::Args)]
pub struct Args {
    /// Files and directories in a mount
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let release = Release {
        verb: "evict",
        doing: "evicting",
        remains: "still cached",
        find: Place::find_in,
        request: |path| Request::Evict { path },
    };
    release.run(&args.paths)
}
