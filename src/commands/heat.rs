//! `fcache heat`: the hottest files under a directory, or the ranges of a file,
//! which a terminal also gets as a strip of colour.

use std::io::{IsTerminal, stdout};
use std::path::PathBuf;

use anstyle::{Ansi256Color, Style};
use anyhow::{Context, Result, bail};
use fcache_cache::printable;
use serde::Serialize;

use crate::control::{Connection, HeatReport, HeatRow, Place, Request};
use crate::output::{self, BOLD, DIM};

const RANGE_BYTES: u64 = 1 << 20;
const STRIP_CELLS: u64 = 72;
const ROWS_FOR_PEOPLE: usize = 20;
const MOST_ROWS: usize = 1 << 20;

/// Height repeats what colour says, for terminals without it.
const HEIGHTS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

#[derive(clap::Args)]
pub struct Args {
    /// A file or directory in a mount
    path: PathBuf,
    /// Print an array of objects, hottest first
    #[arg(long)]
    json: bool,
    /// Show this many rows [default: 20, or all with --json]
    #[arg(short = 'n', long, value_name = "N")]
    limit: Option<usize>,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    subject: Subject,
    #[serde(flatten)]
    heat: HeatRow,
}

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum Subject {
    Path(String),
    Offset(u64),
}

pub fn run(args: Args) -> Result<()> {
    let place = Place::find(&args.path)?;
    let usual = if args.json { MOST_ROWS } else { ROWS_FOR_PEOPLE };
    let most = args.limit.unwrap_or(usual).min(MOST_ROWS);
    let report = Connection::to_mount(&place.mount)?
        .call(&Request::Heat { path: place.path(), most }, drop)
        .with_context(|| printable(&args.path))?;
    let rows: Vec<Row> = match report {
        HeatReport::Untracked if args.json => Vec::new(),
        HeatReport::Untracked => {
            let mountpoint = printable(&place.mount.mountpoint);
            bail!("temperatures are not tracked; 'fcache set {mountpoint} hot_track' starts that");
        }
        HeatReport::Files(files) => {
            let row = |(path, heat)| {
                let path = Place::visible(&place.mount, PathBuf::from(path));
                let exact = path.to_str().filter(|_| args.json).map(String::from);
                Row { subject: Subject::Path(exact.unwrap_or_else(|| printable(&path))), heat }
            };
            files.into_iter().map(row).collect()
        }
        HeatReport::Ranges { size, ranges } => {
            if !args.json && !ranges.is_empty() && stdout().is_terminal() {
                output::print(strip(size, &ranges))?;
            }
            let row = |(offset, heat)| Row { subject: Subject::Offset(offset), heat };
            ranges.into_iter().take(most).map(row).collect()
        }
    };
    match args.json {
        true => output::print_json(&rows),
        false => output::print(table(&rows)),
    }
}

fn table(rows: &[Row]) -> String {
    let heading = match rows.first().map(|row| &row.subject) {
        Some(Subject::Path(_)) => "FILE",
        Some(Subject::Offset(_)) => "RANGE",
        None => return "nothing here was read or written lately".into(),
    };
    let mut text = format!("{BOLD}TEMP {:>10} {:>10}  {heading}{BOLD:#}", "READS", "WRITES");
    for Row { subject, heat } in rows {
        let HeatRow { reads, writes, temperature } = *heat;
        let subject = match subject {
            Subject::Path(path) => path.clone(),
            Subject::Offset(offset) => {
                format!("{0} to {1} MiB", offset / RANGE_BYTES, offset / RANGE_BYTES + 1)
            }
        };
        let colour = colour(temperature);
        text +=
            &format!("\n{colour}{temperature:>4}{colour:#} {reads:>10} {writes:>10}  {subject}");
    }
    text
}

fn strip(size: u64, ranges: &[(u64, HeatRow)]) -> String {
    let cell = |temperature: Option<u8>| match temperature {
        Some(temperature) => {
            let (colour, height) = (colour(temperature), HEIGHTS[usize::from(temperature) / 32]);
            format!("{colour}{height}{colour:#}")
        }
        None => format!("{DIM}·{DIM:#}"),
    };
    let cells: String = cells(size, ranges).into_iter().map(cell).collect();
    let width = STRIP_CELLS as usize - 1;
    format!("{cells}\n{DIM}0{:>width$}{DIM:#}\n", output::bytes(size))
}

/// For each cell of the strip, the temperature of the hottest range under it.
fn cells(size: u64, ranges: &[(u64, HeatRow)]) -> Vec<Option<u8>> {
    let mut cells = vec![None; STRIP_CELLS as usize];
    let scaled = |offset: u64| u128::from(offset.min(size)) * u128::from(STRIP_CELLS);
    for (offset, heat) in ranges.iter().filter(|(offset, _)| *offset < size) {
        let first = scaled(*offset) / u128::from(size);
        let end = scaled(offset.saturating_add(RANGE_BYTES)).div_ceil(size.into());
        for cell in &mut cells[first as usize..end as usize] {
            *cell = (*cell).max(Some(heat.temperature));
        }
    }
    cells
}

fn colour(temperature: u8) -> Style {
    Ansi256Color(output::heat_colour(temperature)).on_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn range(mib: u64, temperature: u8) -> (u64, HeatRow) {
        (mib << 20, HeatRow { reads: 1, writes: 0, temperature })
    }

    #[test]
    fn one_hot_range_shows_in_a_huge_file() {
        let cells = cells(1 << 40, &[range(0, 200), range(1, 10)]);
        assert_eq!(cells[..2], [Some(200), None]);
    }

    #[test]
    fn ranges_past_the_end_of_a_truncated_file_are_left_out() {
        assert!(cells(100, &[range(0, 9), range(5, 200)]).iter().all(|cell| *cell == Some(9)));
        assert!(cells(0, &[range(0, 9)]).iter().all(Option::is_none));
    }
}
