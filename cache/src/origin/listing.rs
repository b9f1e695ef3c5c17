//! Listing a directory with the attributes of each name. An entry that is dead or hangs does not
//! hide the others.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, Mode, OFlags, RawDir};
use rustix::io::{Errno, fcntl_dupfd_cloexec};

use super::acting::on_file;
use super::answers::{OriginError, Result, kind_of};
use super::place::Place;
use super::stat::read_stat;
use super::volumes::Volumes;
use crate::sys::proc_path;
use crate::types::{Credentials, Error, FileFlags, Kind, Stat};

/// A stat that takes longer than this has left the machine.
const SLOW_STAT: Duration = Duration::from_micros(250);
/// As much as the C library reads at once. With less, lowntfs-3g loses the entries that do not fit.
const READ_BYTES: usize = 32 << 10;
/// Fewer slow stats in a row may only have waited for a processor.
const SLOW_STATS_TO_WIDEN: u32 = 3;
const MOST_HELPERS: usize = 15;

/// How long a listing waits for a filesystem that is mounted on one of its entries.
const MOUNT_POINT_PATIENCE: Duration = Duration::from_secs(1);

/// The entries of the directory at `path`, which is open at `place`, sorted by name. `searcher`
/// looks at each of them.
pub fn list(
    volumes: &Volumes,
    path: &Path,
    place: &Place,
    who: &Credentials,
    searcher: &Credentials,
) -> Result<Vec<(OsString, Stat)>> {
    let (pinned, traits) = (place.directory.as_fd(), place.volume.traits());
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let open = || Ok(rustix::fs::open(proc_path(pinned), flags, Mode::empty())?);
    let (directory, mut names) = (on_file(who, pinned, open)?, Vec::new());
    let mut buffer = Vec::with_capacity(READ_BYTES);
    let mut entries = RawDir::new(&directory, buffer.spare_capacity_mut());
    while let Some(entry) = entries.next() {
        let entry = entry?;
        let kind = kind_of(entry.file_type().as_raw_mode() as u16).unwrap_or(Kind::File);
        match entry.file_name().to_bytes() {
            b"." | b".." => {}
            name => names.push((OsStr::from_bytes(name).to_owned(), kind)),
        }
    }
    // A directory that changes while it is read may give a name twice.
    names.sort_unstable_by(|one, other| one.0.cmp(&other.0));
    names.dedup_by(|one, other| one.0 == other.0);

    let (directory, has_mounts) = (directory.as_fd(), !volumes.is_single());
    let stats = map_widening(&names, |(name, kind)| {
        let if_mounted = || {
            let point = has_mounts
                .then(|| path.join(name))
                .filter(|point| volumes.is_mount_point(point))?;
            let stat = stat_mount_point(volumes, &point, directory, searcher, MOUNT_POINT_PATIENCE);
            Some(stat.unwrap_or(Stat::unreadable(*kind)))
        };
        if let Some(stat) = if_mounted() {
            return Ok(Some(stat));
        }
        match on_file(searcher, directory, || read_stat(directory, name, AtFlags::empty(), traits))
        {
            Ok(stat) if stat.flags.contains(FileFlags::MOUNT_POINT) => {
                volumes.follow_renames();
                Ok(if_mounted().or(Some(stat)))
            }
            Ok(stat) => Ok(Some(stat)),
            Err(OriginError::Refused(Errno::NOENT)) => Ok(None),
            Err(error) if is_about_directory(error, place, searcher) => Err(error),
            Err(_) => Ok(Some(Stat::unreadable(*kind))),
        }
    })?;
    Ok(names.into_iter().zip(stats).filter_map(|((name, _), stat)| Some((name, stat?))).collect())
}

/// Whether an entry's error would be that of all the others too.
fn is_about_directory(error: OriginError, place: &Place, searcher: &Credentials) -> bool {
    let directory = place.directory.as_fd();
    let is_searchable = || {
        on_file(searcher, directory, || {
            read_stat(directory, ".".as_ref(), AtFlags::empty(), place.volume.traits())
        })
        .is_ok()
    };
    error == OriginError::Refused(Errno::INTR)
        || (Error::from(error).suggests_outage() && !place.volume.health.confirm())
        || !is_searchable()
}

/// Describes what is mounted at `path`, in `directory`, unless that is silent for `patience`.
pub fn stat_mount_point(
    volumes: &Volumes,
    path: &Path,
    directory: BorrowedFd,
    who: &Credentials,
    patience: Duration,
) -> Result<Stat> {
    let (directory, who) = (fcntl_dupfd_cloexec(directory, 0)?, who.clone());
    let name = path.file_name().unwrap_or_default().to_owned();
    volumes.holding(path)?.ask_within(patience, path, move |volume| {
        volume.identify()?;
        on_file(&who, directory.as_fd(), || {
            read_stat(directory.as_fd(), &name, AtFlags::empty(), volume.traits())
        })
    })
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

    let (mut began, mut slow_steps) = (Instant::now(), 0);
    while let Some(done) = step() {
        let took = std::mem::replace(&mut began, Instant::now()).elapsed();
        slow_steps = if took > SLOW_STAT { slow_steps + 1 } else { 0 };
        if slow_steps == SLOW_STATS_TO_WIDEN {
            thread::scope(|scope| {
                for _ in 0..MOST_HELPERS.min((items.len() - done) / 2) {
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
