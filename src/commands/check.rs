//! `fcache check`: verifies, and on request mends, a cache that is not mounted.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::ValueHint;
use fcache_cache::printable;

use crate::output::{self, BAD, GOOD, NOTABLE};
use crate::unwritten::Unwritten;
use crate::{holders, registry};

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
    let left = Unwritten::from(&report);
    let unwritten = match left.rejected {
        1.. => {
            format!("{NOTABLE}unwritten: {left}{NOTABLE:#} (mount it and see 'fcache rejected')")
        }
        _ if !left.is_empty() => {
            format!("{NOTABLE}unwritten: {left}{NOTABLE:#} (mount it to write that back)")
        }
        // A damaged journal may have held more.
        _ if !report.problems.is_empty() => "no unwritten data was found".into(),
        _ => "nothing is unwritten".into(),
    };
    if report.problems.is_empty() {
        registry::correct(&args.cache, left);
        return output::print(format_args!("{cache} is {GOOD}sound{GOOD:#}; {unwritten}"));
    }
    let advice = match args.repair {
        true => "'fcache rescue' copies out what is left",
        false => "--repair mends what it can",
    };
    let problems = output::counted(report.problems.len() as u64, "problem");
    bail!("{cache} has {problems}; {unwritten}; {advice}")
}
