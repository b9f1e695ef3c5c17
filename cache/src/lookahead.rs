//! Running ahead of programs that walk a tree.
//!
//! A program that opens one directory after another gets the next ones listed for it. Only a
//! program that reads several files of one directory gets data fetched too.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use crate::data::Demand;
use crate::names::Node;
use crate::options::Mode;
use crate::parts::Parts;
use crate::read::{self, Reader};
use crate::revalidate;
use crate::types::{Caller, Cookie, Kind, NodeId, Result, cookie};

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// What a program did in a directory says nothing after this long.
const MEMORY: Duration = Duration::from_secs(2);
const FILES_TO_START: u32 = 3;
const NAMES_TO_LIST: u32 = 4;
const SMALL_FILE: u64 = 1 << 20;
/// Directories up to this size hold about a thousand names.
const SMALL_DIRECTORY: u64 = 32 << 10;
const FILES_AHEAD: usize = 128;
const DIRECTORIES_AHEAD: usize = 4;

/// Recent activity in one directory.
struct Visit {
    last: Instant,
    checked_names: u32,
    opened_subdirectories: u32,
    read_files: u32,
    last_read: Option<NodeId>,
    /// Files are being read in it or in a directory just below.
    is_being_read: bool,
    is_listed_ahead: bool,
    is_fetched_ahead: bool,
}

pub struct Walks(Mutex<LruCache<NodeId, Visit>>);

impl Default for Walks {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED)))
    }
}

impl Walks {
    fn visit<T>(&self, dir: NodeId, note: impl FnOnce(&mut Visit) -> T) -> T {
        let fresh = || Visit {
            last: Instant::now(),
            checked_names: 0,
            opened_subdirectories: 0,
            read_files: 0,
            last_read: None,
            is_being_read: false,
            is_listed_ahead: false,
            is_fetched_ahead: false,
        };
        let mut visits = self.0.lock();
        let visit = visits.get_or_insert_mut(dir, fresh);
        if visit.last.elapsed() > MEMORY {
            *visit = fresh();
        }
        visit.last = Instant::now();
        note(visit)
    }
}

fn is_on(parts: &Parts) -> bool {
    parts.settings.get().readahead > 0
        && !parts.origin.is_offline()
        && parts.origin.silent_for().is_zero()
}

/// Whether so many names of a directory are being checked that one listing is cheaper.
pub fn is_worth_listing(parts: &Parts, dir: &Node) -> bool {
    let Ok((known, was_listed, size)) = parts.names.in_directory(dir, |state, directory| {
        (directory.len(), directory.listed != 0, state.meta.attr.size)
    }) else {
        return false;
    };
    let is_useful = is_on(parts)
        && !parts.settings.trust().ttl.is_zero()
        && (was_listed || size <= SMALL_DIRECTORY);
    is_useful
        && parts.walks.visit(dir.id, |visit| {
            visit.checked_names += 1;
            let is_worth =
                visit.checked_names >= NAMES_TO_LIST && visit.checked_names as usize * 16 >= known;
            if is_worth {
                visit.checked_names = 0;
            }
            is_worth
        })
}

/// A program has opened a directory to list it.
pub fn directory_opened(parts: &Arc<Parts>, caller: &Caller, dir: &Node) {
    let Some(link) = dir.read().meta.names.first().cloned().filter(|_| is_on(parts)) else {
        return;
    };
    parts.walks.visit(dir.id, |visit| visit.read_files = 0);
    let (is_walk, is_reading) = parts.walks.visit(link.dir, |visit| {
        visit.opened_subdirectories += 1;
        (visit.opened_subdirectories >= 2, visit.is_being_read)
    });
    let Some(parent) = parts.names.get(link.dir).ok().filter(|_| is_walk) else { return };
    let siblings =
        of_kind(parts, &parent, cookie(&link.name) + 1, Kind::Directory, DIRECTORIES_AHEAD);
    let below = of_kind(parts, dir, 0, Kind::Directory, DIRECTORIES_AHEAD);
    for next in [dir.clone()].into_iter().chain(below).chain(siblings) {
        let (lists, fetches) = parts.walks.visit(next.id, |visit| {
            let lists = !std::mem::replace(&mut visit.is_listed_ahead, true);
            (lists, is_reading && !std::mem::replace(&mut visit.is_fetched_ahead, true))
        });
        if lists || fetches {
            let (own_parts, caller) = (parts.clone(), caller.detached());
            parts.prefetchers.spawn(move || {
                if list_ahead(&own_parts, &caller, &next).is_ok() && fetches {
                    fetch_ahead(&own_parts, &caller, &next, 0);
                }
            });
        }
    }
}

/// A program has begun to read a file.
pub fn file_read(parts: &Arc<Parts>, caller: &Caller, node: &Node) {
    let state = node.read();
    let Some(link) =
        state.meta.names.first().cloned().filter(|_| state.meta.attr.size <= SMALL_FILE)
    else {
        return;
    };
    drop(state);
    let (count, was_fetched) = parts.walks.visit(link.dir, |visit| {
        let is_new = visit.last_read.replace(node.id) != Some(node.id);
        visit.read_files += u32::from(is_new);
        visit.is_being_read |= visit.read_files >= FILES_TO_START;
        let count = if is_new { visit.read_files } else { 0 };
        // The walk has arrived, and the next one must be run ahead of again.
        (count, count == FILES_TO_START && std::mem::take(&mut visit.is_fetched_ahead))
    });
    let is_due =
        count >= FILES_TO_START && (count - FILES_TO_START).is_multiple_of(FILES_AHEAD as u32 / 2);
    let Some(dir) = parts.names.get(link.dir).ok().filter(|_| is_due && is_on(parts)) else {
        return;
    };
    if let Some(parent) = parts.names.parent(&dir) {
        parts.walks.visit(parent.id, |visit| visit.is_being_read = true);
    }
    if was_fetched {
        return;
    }
    let (own_parts, caller) = (parts.clone(), caller.detached());
    parts.prefetchers.spawn(move || {
        let is_small = dir.read().meta.attr.size <= SMALL_DIRECTORY;
        if !is_small || list_ahead(&own_parts, &caller, &dir).is_ok() {
            fetch_ahead(&own_parts, &caller, &dir, cookie(&link.name) + 1);
        }
    });
}

fn list_ahead(parts: &Arc<Parts>, caller: &Caller, dir: &Node) -> Result<()> {
    parts.activity.running()?;
    if parts.settings.trust().ttl.is_zero() || revalidate::is_listed(parts, dir)? {
        Ok(())
    } else {
        revalidate::list(parts, caller, dir)
    }
}

/// The next few children of one kind.
fn of_kind(parts: &Parts, dir: &Node, first: Cookie, kind: Kind, most: usize) -> Vec<Node> {
    let children = parts.names.children(dir, first, 2 * FILES_AHEAD).unwrap_or_default();
    children
        .into_iter()
        .map(|(.., node)| node)
        .filter(|node| node.read().meta.attr.kind == kind)
        .take(most)
        .collect()
}

/// Fetches the small files that follow a cookie, and has the disk read those that are cached.
fn fetch_ahead(parts: &Arc<Parts>, caller: &Caller, dir: &Node, first: Cookie) {
    let options = parts.settings.get();
    let mut files = of_kind(parts, dir, first, Kind::File, FILES_AHEAD);
    if first > 0 {
        // Not every program reads in the order of the listing.
        files.extend(of_kind(parts, dir, 0, Kind::File, FILES_AHEAD - files.len()));
    }
    let mut budget = options.readahead.min(parts.data.sets.capacity() / 16);
    for node in files {
        let state = node.read();
        let (size, content) = (state.meta.attr.size, state.meta.content);
        drop(state);
        if size == 0 || size > SMALL_FILE.min(budget) || parts.activity.running().is_err() {
            continue;
        }
        budget -= size;
        if let Some(file) = parts.data.get(content).filter(|file| file.holds(0..size)) {
            parts.data.will_need(&file, 0..size);
        } else if options.mode != Mode::Cleaner
            && parts.throttle.try_take(size, options.migration_threshold)
            && let Ok(file) = read::content(parts, &node)
        {
            Reader { parts, caller, node: &node, demand: Demand::Optional }
                .prefetch(&file, &(0..size));
        }
    }
}
