//! `fcache rescue`: copies unwritten data out of a cache that is not mounted.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::ValueHint;
use fcache_cache::printable;

use crate::holders;
use crate::output::{self, BAD, NOTABLE};

#[derive(clap::Args)]
pub struct Args {
    /// The cache folder, which is only read
    #[arg(value_hint = ValueHint::DirPath)]
    cache: PathBuf,
    /// Where the files go, under the paths that they have in the mount
    #[arg(value_name = "DIR", value_hint = ValueHint::DirPath)]
    into: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let rescued = fcache_cache::rescue(&args.cache, &args.into)
        .map_err(|error| holders::explain(error, &args.cache))?;
    for file in &rescued {
        let mut line = printable(&file.path);
        if file.rejected {
            line += &format!("  {NOTABLE}rejected{NOTABLE:#}");
        }
        if file.damaged {
            line += &format!("  {BAD}damaged{BAD:#}");
        }
        if let Some(valid) = &file.valid {
            line += &output::partial(valid);
        }
        output::print(line)?;
    }
    output::print(match rescued.len() as u64 {
        0 => format!("nothing in {} is unwritten", printable(&args.cache)),
        files => {
            format!("rescued {} into {}", output::counted(files, "file"), printable(&args.into))
        }
    })?;
    let damaged = rescued.iter().filter(|file| file.damaged).count() as u64;
    ensure!(damaged == 0, "{} lost data to damage in the cache", output::counted(damaged, "file"));
    Ok(())
}
