//! The screen of `top`: a heading, four charts over time with the present at
//! their right edge, and the hottest files. It fits 80×24 and grows from there.

use std::path::Path;

use fcache_cache::printable;
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{
    Block, BorderType, LineGauge, Paragraph, RenderDirection, Row, Sparkline, Table,
};

use super::history::{History, Interval};
use crate::control::Status;
use crate::output::{age, bytes, counted, heat_colour, pending, share};

/// The top of the chart of hit rates.
const PER_MILLE: u64 = 1000;

pub fn draw(frame: &mut Frame, mountpoint: &Path, origin: &Path, history: &History) {
    let chart_height = Length(frame.area().height / 4);
    let [heading, fullness, upper, lower, files] =
        Layout::vertical([Length(1), Length(1), chart_height, chart_height, Fill(1)])
            .areas(frame.area());
    let status = &history.latest.status;
    draw_heading(frame, heading, mountpoint, origin, status);
    draw_fullness(frame, fullness, status);

    let [hits, fetched] = Layout::horizontal([Fill(1); 2]).areas(upper);
    let [dirty, sent] = Layout::horizontal([Fill(1); 2]).areas(lower);
    draw_hit_rate(frame, hits, history);
    draw_pending(frame, dirty, history);
    draw_traffic(frame, fetched, history, ("From the origin", Color::Cyan), |it| {
        it.fetched_per_second
    });
    draw_traffic(frame, sent, history, ("To the origin", Color::Magenta), |it| it.sent_per_second);
    draw_files(frame, files, history);
}

pub fn remove_colour(frame: &mut Frame) {
    for cell in &mut frame.buffer_mut().content {
        cell.set_fg(Color::Reset).set_bg(Color::Reset);
    }
}

fn draw_heading(frame: &mut Frame, area: Rect, mountpoint: &Path, origin: &Path, status: &Status) {
    let state = |subject: &str, key, healthy| {
        let colour = if status.text(key) == healthy { Color::Green } else { Color::Red };
        format!("  {subject} {}", status.text(key)).fg(colour)
    };
    let states = Line::from(vec![
        Span::from(format!("  {}", status.text("mode"))),
        state("origin", "origin_state", "online"),
        state("cache", "cache_state", "ok"),
        Span::from(" "),
    ]);
    let names = Line::from(vec![
        format!(" {}", printable(mountpoint)).bold(),
        format!(" mirrors {}", printable(origin)).dim(),
    ]);
    let [left, right] = Layout::horizontal([Fill(1), Length(states.width() as u16)]).areas(area);
    frame.render_widget(names, left);
    frame.render_widget(states, right);
}

fn draw_fullness(frame: &mut Frame, area: Rect, status: &Status) {
    let (used, capacity) = (status.number("cached_bytes"), status.number("capacity_bytes"));
    let ratio = share(used, capacity).unwrap_or_default();
    let pinned = bytes(status.number("pinned_bytes"));
    let gauge = LineGauge::default()
        .label(format!(
            " {} of {} used ({:.0}%), {pinned} pinned ",
            bytes(used),
            bytes(capacity),
            ratio * 100.0
        ))
        .ratio(ratio)
        .line_set(ratatui::symbols::line::THICK)
        .filled_style(Style::new().blue().bold())
        .unfilled_style(Style::new().dark_gray().dim());
    frame.render_widget(gauge, Rect { width: area.width.saturating_sub(1), ..area });
}

fn draw_hit_rate(frame: &mut Frame, area: Rect, history: &History) {
    let now = history.intervals.front().copied().unwrap_or_default();
    let percent = |rate: f64| format!("{:.1}%", rate * 100.0);
    let value = match now.hit_rate {
        Some(rate) => format!("{} of {} reads/s", percent(rate), now.reads_per_second),
        None => "idle".into(),
    };
    let [hits, misses] = ["read_hits", "read_misses"].map(|key| history.latest.status.number(key));
    let note = share(hits, hits + misses).map(|rate| format!("{} since mounting", percent(rate)));
    let points =
        visible(area, history, |it| (it.hit_rate.unwrap_or_default() * PER_MILLE as f64) as u64);
    let chart = chart(points, Color::Green).max(PER_MILLE);
    frame.render_widget(chart.block(panel("Hit rate", value, note)), area);
}

fn draw_pending(frame: &mut Frame, area: Rect, history: &History) {
    let number = |key| history.latest.status.number(key);
    let (stuck, rejected) = (number("stuck_files"), number("rejected"));
    let note = match (number("dirty_files"), stuck) {
        (_, 1..) if rejected > 0 => Some(format!("{stuck} stuck, {rejected} rejected")),
        _ if rejected > 0 => Some(format!("{rejected} rejected; see fcache rejected")),
        (_, 1..) => Some(format!("{} stuck; see fcache status", counted(stuck, "file"))),
        (0, _) => None,
        (files, _) => Some(format!(
            "{}, oldest {}",
            counted(files, "file"),
            age(number("oldest_dirty_seconds"))
        )),
    };
    let colour = if stuck > 0 || rejected > 0 { Color::Red } else { Color::Yellow };
    let value = pending(number("dirty_bytes"), number("pending_ops"));
    let chart = chart(visible(area, history, |it| it.dirty_bytes), colour);
    frame.render_widget(chart.block(panel("Unwritten", value, note)), area);
}

fn draw_traffic(
    frame: &mut Frame,
    area: Rect,
    history: &History,
    (title, colour): (&str, Color),
    rate: fn(&Interval) -> u64,
) {
    let points = visible(area, history, rate);
    let value = format!("{}/s", bytes(points.first().copied().unwrap_or_default()));
    let peak = points.iter().copied().max().filter(|peak| *peak > 0);
    let note = peak.map(|peak| format!("peak {}/s", bytes(peak)));
    frame.render_widget(chart(points, colour).block(panel(title, value, note)), area);
}

fn draw_files(frame: &mut Frame, area: Rect, history: &History) {
    let panel = panel("Hottest files", String::new(), Some("q quits".into()));
    let files = match &history.latest.files {
        Some(files) if !files.is_empty() => files,
        files => {
            let reason = if files.is_some() { " none yet" } else { " hot_track is off" };
            return frame.render_widget(Paragraph::new(reason.dim()).block(panel), area);
        }
    };
    let widths = [Length(5), Length(9), Length(9), Fill(1)];
    let name_width = usize::from(area.width).saturating_sub(32);
    let right = |text: String| Line::from(text).right_aligned();
    let rows = files.iter().map(|(path, heat)| {
        Row::new([
            right(heat.temperature.to_string()).fg(Color::Indexed(heat_colour(heat.temperature))),
            right(heat.reads.to_string()),
            right(heat.writes.to_string()),
            Line::from(tail(&printable(path), name_width)),
        ])
    });
    let header = Row::new([
        right("TEMP".into()),
        right("READS".into()),
        right("WRITES".into()),
        "FILE".into(),
    ]);
    frame.render_widget(
        Table::new(rows, widths).header(header.dim()).column_spacing(2).block(panel),
        area,
    );
}

/// As many values as fit inside a panel, newest first.
fn visible(area: Rect, history: &History, value: impl Fn(&Interval) -> u64) -> Vec<u64> {
    history.intervals.iter().take(area.width.saturating_sub(2).into()).map(value).collect()
}

fn chart(points: Vec<u64>, colour: Color) -> Sparkline<'static> {
    Sparkline::default().data(points).direction(RenderDirection::RightToLeft).fg(colour)
}

fn panel(title: &str, value: String, note: Option<String>) -> Block<'static> {
    let value = if value.is_empty() { value } else { format!("{value} ") };
    let note = note.map(|note| format!(" {note} ")).unwrap_or_default();
    Block::bordered()
        .border_type(BorderType::Rounded)
        .border_style(Style::new().dark_gray())
        .title_style(Style::new().fg(Color::Reset))
        .title(vec![format!(" {title} ").bold(), value.into()])
        .title_bottom(Line::from(note.dim()).right_aligned())
}

/// The end of a path says more than its start.
fn tail(path: &str, width: usize) -> String {
    match path.chars().count().checked_sub(width) {
        Some(excess @ 1..) => format!("…{}", path.chars().skip(excess + 1).collect::<String>()),
        _ => path.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use ratatui::Terminal;
    use ratatui::backend::TestBackend;

    use super::super::history::Sample;
    use super::*;
    use crate::control::HeatRow;

    fn screen(width: u16, height: u16) -> String {
        let start = Instant::now();
        let heat = HeatRow { reads: 7, writes: 0, temperature: 255 };
        let sample = |seconds, figures| Sample {
            taken: start + Duration::from_secs(seconds),
            status: Status::of(figures),
            files: Some(vec![(format!("{}end.db", "deep/".repeat(40)).into(), heat)]),
        };
        let mut history = History::new(sample(0, "read_hits=100 read_misses=100"));
        history.push(sample(2, "read_hits=190 read_misses=110 rejected=3 origin_read_bytes=4096"));
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal
            .draw(|frame| draw(frame, Path::new("/mnt"), Path::new("/slow"), &history))
            .unwrap();
        let cells = &terminal.backend().buffer().content;
        cells.iter().map(|cell| cell.symbol()).collect()
    }

    #[test]
    fn a_standard_terminal_shows_current_rates_and_the_ends_of_names() {
        let screen = screen(80, 24);
        for expected in ["90.0% of 50 reads/s", "2.0 KiB/s", "deep/end.db", "3 rejected"] {
            assert!(screen.contains(expected), "{screen}");
        }
    }

    #[test]
    fn no_terminal_is_too_small() {
        for (width, height) in [(0, 0), (1, 1), (3, 40), (200, 2), (20, 9)] {
            screen(width, height);
        }
    }
}
