//! Looking at a folder that may never answer. A thread that waits for a FUSE server cannot be
//! killed, and keeps its process from ending, so a child does the looking and can be left behind.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use fcache_cache::{Survey, survey};
use rustix::fs::{Dir, Mode, OFlags, StatVfsMountFlags, open, statvfs};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{output, places};

/// For each step. The child ends each with a line, so a slow folder is not taken for a silent one.
const PATIENCE: Duration = Duration::from_secs(5);
const ROUNDS: usize = 5;
/// A listing is read only this far, for a name with a letter in it.
const MOST_ENTRIES: usize = 20;

#[derive(Serialize, Deserialize)]
pub struct Folder {
    /// Without symlinks.
    pub path: OsString,
    /// If not, the rest is about the folder that it would be made in.
    pub exists: bool,
    pub survey: Survey,
    pub is_read_only: bool,
    pub total_bytes: u64,
    pub free_bytes: u64,
    /// `None` if no name in it could tell.
    pub ignores_case: Option<bool>,
    /// The median time of a request that is unlikely to be cached.
    pub delay: Duration,
}

/// The error reads as the end of a sentence about the folder.
pub fn probe(folder: &Path) -> Result<Folder> {
    ask(&["probe-folder", "--"], folder)
}

/// The time of a synced write. `None` if the folder takes no file without a name.
pub fn time_sync(folder: &Path) -> Result<Option<Duration>> {
    ask(&["probe-folder", "--sync", "--"], folder)
}

fn ask<T: DeserializeOwned>(words: &[&str], folder: &Path) -> Result<T> {
    let mut command = Command::new("/proc/self/exe");
    command.args(words).arg(folder).stdin(Stdio::null()).stderr(Stdio::null());
    let mut child = command.stdout(Stdio::piped()).spawn()?;
    let (pipe, (heard, lines)) = (child.stdout.take(), mpsc::channel());
    thread::Builder::new().spawn(move || {
        let lines = pipe.into_iter().flat_map(|pipe| BufReader::new(pipe).lines());
        lines.map_while(io::Result::ok).try_for_each(|line| heard.send(line))
    })?;
    let mut last = String::new();
    loop {
        match lines.recv_timeout(PATIENCE) {
            Ok(line) => last = line,
            Err(RecvTimeoutError::Disconnected) => break,
            Err(RecvTimeoutError::Timeout) => {
                child.kill()?;
                bail!("has not answered for {} seconds", PATIENCE.as_secs());
            }
        }
    }
    child.wait()?;
    let answer: Result<T, String> =
        serde_json::from_str(&last).map_err(|_| anyhow!("could not be examined"))?;
    answer.map_err(|reason| anyhow!(reason))
}

/// The child's side.
pub fn answer(folder: &Path, syncs: bool) -> Result<()> {
    if syncs {
        return output::print_json(&match write_and_sync(folder) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => Ok(None),
            timed => timed.map(Some).map_err(|error| format!("refuses it: {error}")),
        });
    }
    output::print_json(&examine(folder).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => "is a symlink to nothing".into(),
        io::ErrorKind::NotADirectory => "is not a directory".into(),
        _ => format!("cannot be reached: {error}"),
    }))
}

/// The file has no name, so it is gone even if this process is killed.
fn write_and_sync(folder: &Path) -> io::Result<Duration> {
    let mut file =
        File::from(open(folder, OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC, Mode::RUSR)?);
    let began = Instant::now();
    file.write_all(&[1; 4096])?;
    file.sync_data()?;
    Ok(began.elapsed())
}

fn step<T>(work: impl FnOnce() -> T) -> T {
    let outcome = work();
    // A parent that has left needs no sign of life.
    let _ = output::print("");
    outcome
}

fn examine(folder: &Path) -> io::Result<Folder> {
    let resolved = step(|| places::resolve_absent(folder))?;
    let exists = step(|| resolved.try_exists())?;
    let path = if exists { &resolved } else { places::nearest_existing(&resolved) };
    let (survey, space) = (step(|| survey(path))?, step(|| statvfs(path))?);
    let mut delays: Vec<_> = (0..ROUNDS).map(|_| step(|| delay_of(path))).collect();
    delays.sort();
    Ok(Folder {
        survey,
        is_read_only: space.f_flag.contains(StatVfsMountFlags::RDONLY),
        total_bytes: space.f_blocks.saturating_mul(space.f_frsize),
        free_bytes: space.f_bavail.saturating_mul(space.f_frsize),
        ignores_case: step(|| ignores_case(path)),
        delay: delays[ROUNDS / 2],
        exists,
        path: resolved.into(),
    })
}

/// Some clients answer `statfs` from a cache, and others a lookup, so the slower one counts.
fn delay_of(folder: &Path) -> Duration {
    let absent = folder.join(format!(".fcache-{:016x}", RandomState::new().hash_one(folder)));
    let began = Instant::now();
    let _ = absent.symlink_metadata();
    let lookup = began.elapsed();
    let _ = statvfs(folder);
    lookup.max(began.elapsed() - lookup)
}

fn ignores_case(folder: &Path) -> Option<bool> {
    let list = |flags| open(folder, OFlags::RDONLY | OFlags::DIRECTORY | flags, Mode::empty());
    // Only its owner can list a folder without moving its access time.
    let listing = Dir::new(list(OFlags::NOATIME).or_else(|_| list(OFlags::empty())).ok()?).ok()?;
    let entries = listing.take(MOST_ENTRIES).map_while(Result::ok);
    let mut names = entries.map(|entry| OsStr::from_bytes(entry.file_name().to_bytes()).to_owned());
    let name = names.find(|name| name.as_bytes().iter().any(u8::is_ascii_alphabetic))?;
    let dates = |name: OsString| {
        let found = folder.join(name).symlink_metadata().ok()?;
        Some((found.len(), found.modified().ok()))
    };
    let (upper, lower) = (dates(name.to_ascii_uppercase()), dates(name.to_ascii_lowercase()));
    Some(upper.is_some() && upper == lower)
}
