//! `fcache forget`: drops the record of a write-back cache that is gone. No cache is touched.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::ValueHint;
use fcache_cache::printable;

use crate::registry::{self, Whereabouts};
use crate::{output, places};

#[derive(clap::Args)]
pub struct Args {
    /// The cache folder, as it was given to cache=; it need not exist
    #[arg(value_hint = ValueHint::DirPath)]
    cache: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let cache = printable(&args.cache);
    let folder = places::resolve_absent(&args.cache).with_context(|| cache.clone())?;
    let record = registry::find(&folder).with_context(|| {
        format!(
            "this user has no record of a cache at {cache}; run this as the user who mounted it"
        )
    })?;
    ensure!(
        record.is_drained() || record.whereabouts() != Whereabouts::InPlace,
        "the cache {cache} is still there, and is mounted or may hold unwritten data; drain it \
         with 'fcache umount', or save its data with 'fcache rescue' and delete it"
    );
    registry::remove(&folder)?;
    let origin = printable(&record.origin);
    output::print(match record.unwritten {
        Some(left) if left.is_empty() => format!("forgot {cache}; nothing in it was unwritten"),
        Some(left) => format!("forgot {cache}; it held {left} that {origin} lacks"),
        None => format!("forgot {cache}; it may have held data that {origin} lacks"),
    })
}
