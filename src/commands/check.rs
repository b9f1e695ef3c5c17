//! `fcache check`: verifies, and on request mends, a cache that is not mounted.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::ValueHint;
use fcache_cache::printable;

use crate::holders;
use crate::output::{self, BAD, GOOD, NOTABLE};

#[derive(clap::Args)]
pub struct Args {
    /// The cache folder
    #[arg(value_hint = ValueHint::DirPath)]
    cache: PathBuf,
    /// Mend what can be mended
    #[arg(long)]
    repair: bool,
}

pub fn run(args: Args) -> Result<()> {
    let report = fcache_cache::check(&args.cache, args.repair)
        .map_err(|error| holders::explain(error, &args.cache))?;
    for repair in &report.repaired {
        output::print(format_args!("{NOTABLE}repaired:{NOTABLE:#} {repair}"))?;
    }
    for problem in &report.problems {
        output::print(format_args!("{BAD}damaged:{BAD:#} {problem}"))?;
    }
    let cache = printable(&args.cache);
    let mut unwritten = match report.dirty_files {
        0 if report.rejected > 0 => "no other data is unwritten".to_owned(),
        0 => "nothing is unwritten".to_owned(),
        files => format!(
            "unwritten: {} in {}",
            output::bytes(report.dirty_bytes),
            output::counted(files, "file")
        ),
    };
    if report.rejected > 0 {
        let rejected = output::rejections(report.rejected);
        unwritten = format!(
            "{NOTABLE}{rejected}{NOTABLE:#} (mount it and see 'fcache rejected'); {unwritten}"
        );
    }
    if report.problems.is_empty() {
        return output::print(format_args!("{cache} is {GOOD}sound{GOOD:#}; {unwritten}"));
    }
    let advice = match args.repair {
        true => "'fcache rescue' copies out what is left",
        false => "--repair mends what it can",
    };
    let problems = output::counted(report.problems.len() as u64, "problem");
    bail!("{cache} has {problems}; {unwritten}; {advice}")
}
