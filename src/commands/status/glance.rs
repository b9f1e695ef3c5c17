//! The status of a mount for people: a few lines that are always there, and
//! lines about trouble only when there is some.

use fcache_cache::printable;

use super::report::Report;
use crate::control::Status;
use crate::output::{BAD, BOLD, DIM, GOOD, NOTABLE, age, bytes, counted, pending, share};

const METER_CELLS: usize = 20;

pub fn render(report: &Report, status: &Status) -> String {
    let number = |key| status.number(key);
    let mut text = format!(
        "{BOLD}{}{BOLD:#}  {}, policy {}, pid {}",
        printable(report.mountpoint),
        status.text("mode"),
        status.text("policy"),
        number("pid"),
    );
    let mut line =
        |label: &str, content: String| text += &format!("\n  {DIM}{label:<9}{DIM:#}  {content}");

    line(
        "origin",
        format!("{}  {}", state(status.text("origin_state"), "online"), printable(report.origin)),
    );
    let cache = status.cache.as_ref().map(printable).unwrap_or_default();
    line("cache", format!("{}  {cache}", state(status.text("cache_state"), "ok")));
    line("used", fullness(status));
    line("reads", hits(number("read_hits"), number("read_misses")));
    line("estimate", estimate(status));
    let (fetched, sent) = (bytes(number("origin_read_bytes")), bytes(number("origin_write_bytes")));
    line("traffic", format!("{fetched} from the origin, {sent} to it"));
    line("unwritten", unwritten(status));

    let troubles = [
        ("crc_errors", "checksum error"),
        ("writeback_errors", "write-back error"),
        ("conflicts", "conflict"),
    ];
    let troubles = troubles.into_iter().filter(|(key, _)| number(key) > 0);
    let troubles: Vec<_> = troubles.map(|(key, noun)| counted(number(key), noun)).collect();
    if !troubles.is_empty() {
        line("trouble", format!("{NOTABLE}{}{NOTABLE:#}; see the log", troubles.join(", ")));
    }
    if number("rejected") > 0 {
        let (count, mountpoint) =
            (counted(number("rejected"), "change"), printable(report.mountpoint));
        line("rejected", format!("{BAD}{count}{BAD:#}; see 'fcache rejected {mountpoint}'"));
    }
    for (path, reason) in &status.stuck {
        let path = printable(report.mountpoint.join(path));
        line("stuck", format!("{BAD}{path}{BAD:#}: {reason}"));
    }
    if status.stuck.is_empty() && number("stuck_files") > 0 {
        line("stuck", format!("{BAD}{}{BAD:#}", counted(number("stuck_files"), "file")));
    }
    text
}

fn state(word: &str, healthy: &str) -> String {
    let style = if word == healthy { GOOD } else { BAD };
    format!("{style}{word:<6}{style:#}")
}

fn fullness(status: &Status) -> String {
    let (used, capacity) = (status.number("cached_bytes"), status.number("capacity_bytes"));
    let share = share(used, capacity).unwrap_or_default();
    let filled = (share * METER_CELLS as f64).round() as usize;
    let meter = format!("{}{DIM}{}{DIM:#}", "█".repeat(filled), "░".repeat(METER_CELLS - filled));
    let pinned = match status.number("pinned_bytes") {
        0 => String::new(),
        pinned => format!(", {} pinned", bytes(pinned)),
    };
    format!("{meter} {:.0}%  {} of {}{pinned}", share * 100.0, bytes(used), bytes(capacity))
}

fn hits(hits: u64, misses: u64) -> String {
    match share(hits, hits + misses) {
        Some(rate) => format!("{:.1}% hit rate ({hits} of {})", rate * 100.0, hits + misses),
        None => "none yet".into(),
    }
}

fn estimate(status: &Status) -> String {
    let rates = ["half", "same", "double", "quadruple"].map(|size| {
        let key = format!("estimated_hit_permille_{size}");
        let is_known = status.figures.iter().any(|figure| figure.key == key);
        is_known.then(|| (status.number(&key) + 5) / 10)
    });
    match rates {
        [Some(half), Some(same), Some(double), Some(quadruple)] => format!(
            "{half}% hits at half the size, {same}% at this, {double}% at 2x, {quadruple}% at 4x"
        ),
        _ => "too few reads yet to tell what another size would do".into(),
    }
}

fn unwritten(status: &Status) -> String {
    let (dirty, operations) = (status.number("dirty_bytes"), status.number("pending_ops"));
    if dirty == 0 && operations == 0 && status.number("dirty_files") == 0 {
        return "nothing".into();
    }
    let amount = format!("{NOTABLE}{}{NOTABLE:#}", pending(dirty, operations));
    match status.number("dirty_files") {
        0 => amount,
        files => {
            let oldest = age(status.number("oldest_dirty_seconds"));
            format!("{amount}; {} dirty, the oldest for {oldest}", counted(files, "file"))
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    #[test]
    fn a_stuck_file_is_named_with_its_reason_and_no_control_character() {
        let mut status = Status::of("dirty_bytes=2048 dirty_files=1 oldest_dirty_seconds=75");
        status.stuck.push(("evil\x07name".into(), "No space left on device".into()));
        let report =
            Report { mountpoint: Path::new("/mnt"), origin: Path::new("/slow"), status: None };
        let text = anstream::adapter::strip_str(&render(&report, &status)).to_string();
        assert!(text.contains("2.0 KiB; 1 file dirty, the oldest for 1m 15s"), "{text}");
        assert!(text.contains("name: No space left on device"));
        assert!(!render(&report, &status).contains('\x07'));
    }
}
