//! Text for people. Colour is written freely and stripped here when the
//! stream is no terminal or NO_COLOR is set. A closed pipe is never an error,
//! so a command's exit code says only how the command went.

pub use fcache_cache::size_text as bytes;
use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::ops::Range;

use anstyle::{AnsiColor, Style};
use anyhow::{Context, Result};
use serde::Serialize;

pub const BOLD: Style = Style::new().bold();
pub const DIM: Style = Style::new().dimmed();
pub const GOOD: Style = AnsiColor::Green.on_default();
pub const NOTABLE: Style = AnsiColor::Yellow.on_default();
pub const BAD: Style = AnsiColor::Red.on_default().bold();

/// Writes one line, or several, to standard output.
pub fn print(text: impl Display) -> Result<()> {
    match anstream::stdout().write_all(format!("{text}\n").as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write to standard output"),
    }
}

/// Writes `value` as one line of JSON.
pub fn print_json(value: &impl Serialize) -> Result<()> {
    // JSON allows DEL and the C1 controls raw, but terminals act on them.
    let mut text = String::new();
    for c in serde_json::to_string(value)?.chars() {
        match c.is_control() {
            true => text.push_str(&format!("\\u{:04x}", u32::from(c))),
            false => text.push(c),
        }
    }
    print(text)
}

/// Writes a remark to standard error.
pub fn remark(text: impl Display) {
    let _ = anstream::stderr().write_all(format!("fcache: {text}\n").as_bytes());
}

/// Writes an error, with its causes, to standard error.
pub fn complain(error: &anyhow::Error) {
    remark(describe(error));
}

/// An error and its causes, leaving out those that its message already quotes.
pub fn describe(error: &anyhow::Error) -> String {
    error.chain().skip(1).fold(error.to_string(), |text, cause| {
        let cause = cause.to_string();
        if text.contains(&cause) { text } else { format!("{text}: {cause}") }
    })
}

/// A length of time in its two largest units, as in `3m 20s`.
pub fn age(seconds: u64) -> String {
    match seconds {
        0..60 => format!("{seconds}s"),
        60..3_600 => format!("{}m {}s", seconds / 60, seconds % 60),
        3_600..86_400 => format!("{}h {}m", seconds / 3_600, seconds % 3_600 / 60),
        _ => format!("{}d {}h", seconds / 86_400, seconds % 86_400 / 3_600),
    }
}

/// A count with its noun, as in `1 file` and `2 files`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// `part` of `whole`, from 0 to 1; `None` of nothing.
pub fn share(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| (part as f64 / whole as f64).min(1.0))
}

/// What has not reached the origin, as in `3.0 MiB and 2 pending operations`.
pub fn pending(dirty_bytes: u64, operations: u64) -> String {
    match operations {
        0 => bytes(dirty_bytes),
        _ => format!("{} and {}", bytes(dirty_bytes), counted(operations, "pending operation")),
    }
}

/// As in `2 rejected changes`.
pub fn rejections(count: u64) -> String {
    counted(count, "rejected change")
}

/// What follows the name of a copy of which only these ranges are right.
pub fn partial(valid: &[Range<u64>]) -> String {
    let ranges: Vec<_> =
        valid.iter().map(|range| format!("{}..{}", range.start, range.end)).collect();
    let ranges = if ranges.is_empty() { "none".into() } else { ranges.join(" ") };
    format!("  {NOTABLE}partial{NOTABLE:#}, valid bytes: {ranges}")
}

/// The colour of a temperature in the 256-colour palette, from blue to red.
pub fn heat_colour(temperature: u8) -> u8 {
    const RAMP: [u8; 8] = [27, 39, 44, 77, 184, 214, 202, 196];
    RAMP[usize::from(temperature) * RAMP.len() / 256]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_ages_are_short() {
        let sizes = [0, 1023, 1536, 200 << 20, u64::MAX].map(bytes);
        assert_eq!(sizes, ["0 B", "1023 B", "1.5 KiB", "200 MiB", "16.0 EiB"]);
        assert_eq!([59, 200, 7_260, 90_000].map(age), ["59s", "3m 20s", "2h 1m", "1d 1h"]);
    }
}
