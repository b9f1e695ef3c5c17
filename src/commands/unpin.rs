//! `fcache unpin`: takes pins off; the data stays until it is evicted.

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
        verb: "unpin",
        doing: "unpinning",
        remains: "still pinned",
        // A pinned path need not exist.
        find: |table, path| {
            Place::find_in(table, path).or_else(|error| Place::find_name(path).or(Err(error)))
        },
        request: |path| Request::Unpin { path },
    };
    release.run(&args.paths)
}
