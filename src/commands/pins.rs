//! `fcache pins`: what is pinned, by what, and how much of it is cached.

use std::path::PathBuf;

use anyhow::{Context, Result};
use fcache_cache::printable;
use serde::Serialize;

use crate::control::{Connection, PinRow, Place, Request};
use crate::output::{self, BOLD, NOTABLE};

#[derive(clap::Args)]
pub struct Args {
    /// A file or directory in a mount
    path: PathBuf,
    /// Print an array of objects
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Row {
    path: String,
    by: &'static str,
    line: Option<u32>,
    pattern: Option<String>,
    exists: bool,
    files: u64,
    bytes: u64,
    cached_bytes: u64,
}

pub fn run(args: Args) -> Result<()> {
    // A pinned path need not exist.
    let found = Place::find(&args.path);
    let place = Place::find_name(&args.path).ok().filter(|_| found.is_err());
    let (place, absence) = match place {
        Some(place) => (place, found.err()),
        None => (found?, None),
    };
    let pins: Vec<PinRow> = Connection::to_mount(&place.mount)?
        .call(&Request::Pins { path: place.path() }, drop)
        .with_context(|| format!("cannot list the pins of {}", printable(&args.path)))?;
    if let Some(error) = absence.filter(|_| pins.iter().all(|pin| pin.exists)) {
        return Err(error);
    }
    let row = |PinRow { path, rule, exists, files, bytes, cached_bytes }| {
        let path = Place::visible(&place.mount, path);
        let exact = path.to_str().filter(|_| args.json).map(String::from);
        let (by, (line, pattern)) = (if rule.is_some() { "rule" } else { "command" }, rule.unzip());
        let path = exact.unwrap_or_else(|| printable(&path));
        Row { path, by, line, pattern, exists, files, bytes, cached_bytes }
    };
    let rows: Vec<Row> = pins.into_iter().map(row).collect();
    match args.json {
        true => output::print_json(&rows),
        false if rows.is_empty() => output::print("nothing is pinned here"),
        false => output::print(table(&rows)),
    }
}

fn table(rows: &[Row]) -> String {
    let mut text = format!(
        "{BOLD}{:>7} {:>10} {:>10}  PATH, AND WHAT PINS IT{BOLD:#}",
        "FILES", "SIZE", "CACHED"
    );
    for Row { path, line, pattern, exists, files, bytes, cached_bytes, .. } in rows {
        let by = match line.zip(pattern.as_ref()) {
            Some((line, pattern)) => format!("line {line} of the rules: {pattern}"),
            None => "fcache warm --pin".into(),
        };
        let (size, cached) = (output::bytes(*bytes), output::bytes(*cached_bytes));
        text += &format!("\n{files:>7} {size:>10} {cached:>10}  {path}  ({by})");
        if !exists {
            text += &format!("  {NOTABLE}nothing is there{NOTABLE:#}");
        } else if cached_bytes < bytes {
            text += &format!("  {NOTABLE}incomplete{NOTABLE:#}");
        }
    }
    text
}
