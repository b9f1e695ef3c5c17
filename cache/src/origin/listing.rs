//! Listing a directory with the attributes of each name: completely, or not at all.

use std::ffi::{OsStr, OsString};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, Dir, Mode, OFlags};
use rustix::io::Errno;

use super::acting::on_file;
use super::answers::{OriginError, Result, kind_of_open, read_stat};
use super::place::Place;
use super::sys::proc_path;
use super::traits::Traits;
use crate::types::{Credentials, Kind, Stat};

/// A stat that takes longer than this has left the machine.
const SLOW_STAT: Duration = Duration::from_micros(250);
const MOST_HELPERS: usize = 15;

/// The entries of the directory at `place`, sorted by name. `searcher` looks at each of them.
pub fn list(
    place: &Place,
    traits: Traits,
    who: &Credentials,
    searcher: &Credentials,
) -> Result<Vec<(OsString, Stat)>> {
    let pinned = place.pin_as(who)?;
    if kind_of_open(&pinned)? != Kind::Directory {
        return Err(Errno::NOTDIR.into());
    }
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let open = || Ok(rustix::fs::open(proc_path(pinned.as_fd()), flags, Mode::empty())?);
    let mut directory = Dir::new(on_file(who, pinned.as_fd(), open)?)?;
    let mut names = Vec::new();
    for entry in &mut directory {
        match entry?.file_name().to_bytes() {
            b"." | b".." => {}
            name => names.push(OsStr::from_bytes(name).to_owned()),
        }
    }
    // A directory that changes while it is read may give a name twice.
    names.sort_unstable();
    names.dedup();

    let directory = directory.fd()?;
    let stats = map_widening(&names, |name| {
        match on_file(searcher, directory, || read_stat(directory, name, AtFlags::empty(), traits))
        {
            Err(OriginError::Refused(Errno::NOENT)) => Ok(None),
            stat => stat.map(Some),
        }
    })?;
    Ok(names.into_iter().zip(stats).filter_map(|(name, stat)| Some((name, stat?))).collect())
}

/// Maps `items` on this thread, joined by others once that proves slow. Stops at the first error.
fn map_widening<I: Sync, T: Send + Sync>(
    items: &[I],
    map: impl Fn(&I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let results: Vec<OnceLock<Result<T>>> = items.iter().map(|_| OnceLock::new()).collect();
    let next = AtomicUsize::new(0);
    let step = || {
        let at = next.fetch_add(1, Relaxed);
        let item = items.get(at)?;
        if results[at].get_or_init(|| map(item)).is_err() {
            next.store(items.len(), Relaxed);
        }
        Some(at + 1)
    };
    let finish = || while step().is_some() {};

    let mut budget_ends = Instant::now() + 2 * SLOW_STAT;
    while let Some(done) = step() {
        budget_ends += SLOW_STAT;
        if Instant::now() > budget_ends {
            thread::scope(|scope| {
                for _ in 0..MOST_HELPERS.min((items.len() - done).saturating_sub(1)) {
                    // A helper that cannot start costs only time.
                    let _ = thread::Builder::new()
                        .name("origin-list".into())
                        .spawn_scoped(scope, finish);
                }
                finish();
            });
        }
    }
    // Items are taken in order, so an error comes before any that were left out.
    results.into_iter().filter_map(OnceLock::into_inner).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn slow_items_are_shared_out_and_keep_their_order() {
        let items: Vec<usize> = (0..64).collect();
        let mapped = map_widening(&items, |&item| {
            thread::sleep(8 * SLOW_STAT);
            Ok((item, thread::current().id()))
        });
        let (order, threads): (Vec<_>, HashSet<_>) = mapped.unwrap().into_iter().unzip();
        assert_eq!(order, items);
        assert!(threads.len() > 1);
    }

    #[test]
    fn one_error_fails_the_whole() {
        let mapped = map_widening(&[1, 2, 3], |&item| match item {
            2 => Err(Errno::IO.into()),
            _ => Ok(item),
        });
        assert_eq!(mapped, Err(Errno::IO.into()));
    }
}
