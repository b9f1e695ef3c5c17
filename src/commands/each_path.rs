//! Runs a command on many paths, several at a time, and reports what it has left undone. A path that
//! fails does not stop the others.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use anyhow::{Result, anyhow};
use fcache_cache::{Shortfall, printable};
use fcache_mount_helper::Mount;

use crate::control::Place;
use crate::output;

/// Enough to hide the origin's latency when a glob names many small files.
const AT_ONCE: usize = 16;

/// Calls `action` once for each path. The outcomes are in the order of the paths.
pub fn each_path<T: Send>(
    paths: &[PathBuf],
    action: impl Fn(&Path) -> Result<T> + Sync,
) -> Vec<Result<T>> {
    let next = AtomicUsize::new(0);
    let work = || {
        let ranks = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        ranks.map_while(|rank| Some((rank, action(paths.get(rank)?)))).collect::<Vec<_>>()
    };
    let mut outcomes: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..AT_ONCE.min(paths.len())).map(|_| scope.spawn(work)).collect();
        let panicked = |_| vec![(paths.len(), Err(anyhow!("internal error")))];
        workers.into_iter().flat_map(|worker| worker.join().unwrap_or_else(panicked)).collect()
    });
    outcomes.sort_by_key(|(rank, _)| *rank);
    outcomes.into_iter().map(|(_, outcome)| outcome).collect()
}

/// A line for the user. An error fails the command.
pub type Remark = Result<String>;

/// As in `not cached: /mnt/a and 2 more files, 3.0 MiB: no room`, where the `outcome` comes first.
pub fn remarks(outcome: &str, mount: &Mount, left: Option<Vec<Shortfall>>) -> Vec<Remark> {
    let describe = |Shortfall { reason, is_failure, files, bytes, example, .. }| {
        let mut text = format!("{outcome}: {}", printable(Place::visible(mount, example)));
        if files > 1 {
            text += &format!(" and {}", output::counted(files - 1, "other file"));
        }
        if bytes > 0 {
            text += &format!(", {}", output::bytes(bytes));
        }
        text += &format!(": {reason}");
        if is_failure { Err(anyhow!(text)) } else { Ok(text) }
    };
    left.into_iter().flatten().map(describe).collect()
}

/// Prints all remarks and errors but the last error, which it returns.
pub fn conclude(outcomes: impl IntoIterator<Item = Result<Vec<Remark>>>) -> Result<()> {
    let mut last = None;
    for remark in outcomes.into_iter().flat_map(|all| all.unwrap_or_else(|error| vec![Err(error)]))
    {
        match remark {
            Ok(text) => output::remark(text),
            Err(error) => last.replace(error).iter().for_each(output::complain),
        }
    }
    last.map_or(Ok(()), Err)
}
