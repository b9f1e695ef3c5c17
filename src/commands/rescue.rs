//! `fcache rescue`: copies unwritten data out of a cache that is not mounted.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::ValueHint;
use fcache_cache::printable;

use crate::holders;
use crate::output::{self, BAD, NOTABLE, counted};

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
    let report = fcache_cache::rescue_all(&args.cache, &args.into)
        .map_err(|error| holders::explain(error, &args.cache))?;
    for file in &report.files {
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
    for change in &report.left_out {
        output::print(format_args!("{NOTABLE}not in the copy:{NOTABLE:#} {change}"))?;
    }
    report
        .failures
        .iter()
        .for_each(|failure| output::remark(format_args!("not rescued: {failure}")));

    let (files, damaged) = (&report.files, report.files.iter().filter(|file| file.damaged).count());
    let mut faults = Vec::from_iter(
        report.damage.map(|damage| format!("{damage}; the writes logged there may be lost")),
    );
    if damaged > 0 {
        faults
            .push(format!("{} lost data to damage in the cache", counted(damaged as u64, "file")));
    }
    if !report.failures.is_empty() {
        faults.push("not all could be rescued, so keep the cache".into());
    }
    let mut summary =
        format!("rescued {} into {}", counted(files.len() as u64, "file"), printable(&args.into));
    if !report.left_out.is_empty() {
        let changes = counted(report.left_out.len() as u64, "other change");
        summary += &format!("; only a mount of the cache can deliver {changes}");
    } else if files.is_empty() && report.other_names == 0 && faults.is_empty() {
        summary = format!("nothing in {} is unwritten", printable(&args.cache));
    }
    output::print(summary)?;
    ensure!(faults.is_empty(), faults.join("; "));
    Ok(())
}
