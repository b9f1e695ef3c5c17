//! The loop of `top`: samples, keys and redraws.

use std::io::{IsTerminal, stdout};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::ValueHint;
use fcache_mount_helper::Mount;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::history::{History, Sample};
use super::view;
use crate::control::{Connection, HeatReport, Place, Request};

const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
const KEY_INTERVAL: Duration = Duration::from_millis(100);
const MOST_FILES: usize = 100;

#[derive(clap::Args)]
pub struct Args {
    /// The mount point, or any path in the mount
    #[arg(value_name = "MNT", value_hint = ValueHint::DirPath)]
    mountpoint: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let mount = Place::find(&args.mountpoint)?.mount;
    ensure!(stdout().is_terminal(), "top needs a terminal; 'fcache status --json' suits a pipe");
    // Watching a mount must not keep it busy.
    std::env::set_current_dir("/")?;
    let history = History::new(sample(&mount)?);

    let (sender, samples) = mpsc::sync_channel(1);
    let sampled = mount.clone();
    thread::spawn(move || {
        loop {
            thread::sleep(SAMPLE_INTERVAL);
            if sender.send(sample(&sampled)).is_err() {
                break;
            }
        }
    });
    let stopped = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, stopped.clone())?;
    }
    let watched = ratatui::try_init()
        .map_err(Into::into)
        .and_then(|mut terminal| watch(&mut terminal, &mount, history, &samples, &stopped));
    ratatui::restore();
    watched
}

fn sample(mount: &Mount) -> Result<Sample> {
    let status = Connection::to_mount(mount)?.call(&Request::Status, drop)?;
    let taken = Instant::now();
    let hottest = Request::Heat { path: "".into(), most: MOST_FILES };
    let files = match Connection::to_mount(mount)?.call(&hottest, drop)? {
        HeatReport::Files(files) => Some(files),
        _ => None,
    };
    Ok(Sample { taken, status, files })
}

fn watch(
    terminal: &mut DefaultTerminal,
    mount: &Mount,
    mut history: History,
    samples: &Receiver<Result<Sample>>,
    stopped: &AtomicBool,
) -> Result<()> {
    let use_colour = std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let mut is_stale = true;
    while !stopped.load(Ordering::Relaxed) {
        if let Ok(sample) = samples.try_recv() {
            history.push(sample?);
            is_stale = true;
        }
        if std::mem::take(&mut is_stale) {
            terminal.draw(|frame| {
                view::draw(frame, &mount.mountpoint, &mount.source, &history);
                if !use_colour {
                    view::remove_colour(frame);
                }
            })?;
        }
        if event::poll(KEY_INTERVAL)? {
            match event::read()? {
                Event::Key(key) if matches!(key.code, KeyCode::Char('q') | KeyCode::Esc) => break,
                Event::Key(key)
                    if key.code == KeyCode::Char('c') && key.modifiers == KeyModifiers::CONTROL =>
                {
                    break;
                }
                _ => is_stale = true,
            }
        }
    }
    Ok(())
}
