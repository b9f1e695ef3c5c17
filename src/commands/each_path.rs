//! Runs a command on many paths, several at a time. A path that fails does not
//! stop the others.

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use anyhow::{Context, Result, anyhow};
use fcache_cache::printable;
use fcache_mount_helper::MountTable;

use crate::control::{Connection, Place};
use crate::output;
use crate::progress::Bar;

/// Enough to hide the origin's latency when a glob names many small files.
const AT_ONCE: usize = 16;

/// Calls `action` once for each path, with a connection to its daemon.
pub fn each_path(
    verb: &str,
    paths: &[PathBuf],
    bar: Bar,
    action: impl Fn(&Place, Connection, &Bar) -> Result<()> + Sync,
) -> Result<()> {
    let table = MountTable::read()?;
    let one = |path: &PathBuf| {
        let place = Place::find_in(&table, path)?;
        let daemon = Connection::to_mount(&place.mount)?;
        action(&place, daemon, &bar).with_context(|| format!("cannot {verb} {}", printable(path)))
    };
    let next = AtomicUsize::new(0);
    let work = || {
        let mine = std::iter::from_fn(|| paths.get(next.fetch_add(1, Ordering::Relaxed)));
        mine.filter_map(|path| one(path).err()).collect::<Vec<_>>()
    };
    let mut failures: Vec<anyhow::Error> = thread::scope(|scope| {
        let workers: Vec<_> = (0..AT_ONCE.min(paths.len())).map(|_| scope.spawn(work)).collect();
        let outcomes = workers.into_iter().map(|worker| worker.join());
        outcomes
            .flat_map(|failures| failures.unwrap_or_else(|_| vec![anyhow!("internal error")]))
            .collect()
    });
    drop(bar);
    let last = failures.pop();
    failures.iter().for_each(output::complain);
    last.map_or(Ok(()), Err)
}
