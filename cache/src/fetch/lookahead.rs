//! Running ahead of programs that walk a tree.
//!
//! A program that opens one directory after another gets the next ones listed for it. Only a
//! program that reads several files of one directory gets data fetched too.

use std::sync::Arc;

use derive_new::new;

use super::fetcher::Fetcher;
use super::revalidate::Revalidator;
use super::walks::{SMALL_DIRECTORY, Walks, may_run_ahead};
use crate::data::{DataCache, Demand};
use crate::names::{NameCache, Node};
use crate::options::Settings;
use crate::origin::Origin;
use crate::threads::Activity;
use crate::types::{Caller, Cookie, Kind, MAY_READ, MAY_SEARCH, Opener, Result, cookie};

const FILES_TO_START: u32 = 3;
const SMALL_FILE: u64 = 1 << 20;
const FILES_AHEAD: usize = 128;
const DIRECTORIES_AHEAD: usize = 4;

#[derive(new)]
#[allow(clippy::too_many_arguments)]
pub struct Lookahead {
    settings: Arc<Settings>,
    activity: Arc<Activity>,
    data: Arc<DataCache>,
    names: Arc<NameCache>,
    origin: Arc<Origin>,
    walks: Arc<Walks>,
    revalidator: Arc<Revalidator>,
    fetcher: Arc<Fetcher>,
}

impl Lookahead {
    /// A program has opened a directory to list it.
    pub fn directory_opened(self: &Arc<Self>, caller: &Caller, dir: &Node) {
        let Some(link) = dir
            .read()
            .meta
            .names
            .first()
            .cloned()
            .filter(|_| may_run_ahead(&self.settings, &self.origin, caller.volume()))
        else {
            return;
        };
        self.walks.visit(dir.id, |visit| visit.read_files = 0);
        let (is_walk, is_reading) = self.walks.visit(link.dir, |visit| {
            visit.opened_subdirectories += 1;
            (visit.opened_subdirectories >= 2, visit.is_being_read)
        });
        let Some(parent) = self.names.get(link.dir).ok().filter(|_| is_walk) else { return };
        let siblings = self.of_kind(
            caller,
            &parent,
            cookie(&link.name) + 1,
            Kind::Directory,
            DIRECTORIES_AHEAD,
        );
        let below = self.of_kind(caller, dir, 0, Kind::Directory, DIRECTORIES_AHEAD);
        for next in [dir.clone()].into_iter().chain(below).chain(siblings) {
            let (lists, fetches) = self.walks.visit(next.id, |visit| {
                let lists = !std::mem::replace(&mut visit.is_listed_ahead, true);
                (lists, is_reading && !std::mem::replace(&mut visit.is_fetched_ahead, true))
            });
            if lists || fetches {
                let (own, caller) = (self.clone(), caller.detached());
                self.fetcher.prefetch_pool().spawn(move || {
                    if own.list_ahead(&caller, &next).is_ok() && fetches {
                        own.fetch_ahead(&caller, &next, 0);
                    }
                });
            }
        }
    }

    /// A program has begun to read a file.
    pub fn file_read(self: &Arc<Self>, caller: &Caller, node: &Node) {
        let state = node.read();
        let Some(link) =
            state.meta.names.first().cloned().filter(|_| state.meta.attr.size <= SMALL_FILE)
        else {
            return;
        };
        drop(state);
        let (count, was_fetched) = self.walks.visit(link.dir, |visit| {
            let is_new = visit.last_read.replace(node.id) != Some(node.id);
            visit.read_files += u32::from(is_new);
            visit.is_being_read |= visit.read_files >= FILES_TO_START;
            let count = if is_new { visit.read_files } else { 0 };
            // The walk has arrived, and the next one must be run ahead of again.
            (count, count == FILES_TO_START && std::mem::take(&mut visit.is_fetched_ahead))
        });
        let is_due = count >= FILES_TO_START
            && (count - FILES_TO_START).is_multiple_of(FILES_AHEAD as u32 / 2);
        let Some(dir) = self
            .names
            .get(link.dir)
            .ok()
            .filter(|_| is_due && may_run_ahead(&self.settings, &self.origin, caller.volume()))
        else {
            return;
        };
        if let Some(parent) = self.names.parent(&dir) {
            self.walks.visit(parent.id, |visit| visit.is_being_read = true);
        }
        if was_fetched {
            return;
        }
        let (own, caller) = (self.clone(), caller.detached());
        self.fetcher.prefetch_pool().spawn(move || {
            let is_small = dir.read().meta.attr.size <= SMALL_DIRECTORY;
            if !is_small || own.list_ahead(&caller, &dir).is_ok() {
                own.fetch_ahead(&caller, &dir, cookie(&link.name) + 1);
            }
        });
    }

    fn list_ahead(self: &Arc<Self>, caller: &Caller, dir: &Node) -> Result<()> {
        self.activity.running()?;
        self.names.wait_for_room(caller, dir)?;
        if self.names.trust_in(dir).ttl.is_zero() || self.revalidator.is_listed(dir)? {
            Ok(())
        } else {
            self.revalidator.list(caller, dir)
        }
    }

    /// The next few children of one kind that the caller may read.
    fn of_kind(
        &self,
        caller: &Caller,
        dir: &Node,
        first: Cookie,
        kind: Kind,
        most: usize,
    ) -> Vec<Node> {
        // The kernel has checked no right for what nobody has asked for.
        let who = caller.credentials();
        if !dir.read().meta.permits(who, MAY_SEARCH) {
            return Vec::new();
        }
        let children = self.names.children(dir, first, 2 * FILES_AHEAD).unwrap_or_default();
        children
            .into_iter()
            .map(|(.., node)| node)
            .filter(|node| {
                let meta = &node.read().meta;
                // Another volume may be asleep, or hang.
                let is_here = meta.stamp.is_none_or(|stamp| stamp.volume.may_be(caller.volume()));
                is_here && meta.attr.kind == kind && meta.permits(who, MAY_READ)
            })
            .take(most)
            .collect()
    }

    /// Fetches the small files that follow a cookie, and has the disk read those that are cached.
    fn fetch_ahead(self: &Arc<Self>, caller: &Caller, dir: &Node, first: Cookie) {
        let options = self.settings.get();
        let mut files = self.of_kind(caller, dir, first, Kind::File, FILES_AHEAD);
        if first > 0 {
            // Not every program reads in the order of the listing.
            files.extend(self.of_kind(caller, dir, 0, Kind::File, FILES_AHEAD - files.len()));
        }
        let opener = Opener::new(caller, libc::O_RDONLY);
        let mut budget = options.readahead.min(self.data.sets().capacity() / 16);
        for node in files {
            let state = node.read();
            let (size, content) = (state.meta.attr.size, state.meta.content);
            drop(state);
            if size == 0 || size > SMALL_FILE.min(budget) || self.activity.running().is_err() {
                continue;
            }
            budget -= size;
            if let Some(file) = self.data.get(content).filter(|file| file.holds(0..size)) {
                self.data.will_need(&file, 0..size);
            } else if self.names.is_cacheable(&node)
                && self.origin.throttle().try_take(size, options.migration_threshold)
                && let Ok(file) = self.fetcher.content(&node)
            {
                self.fetcher
                    .reader(caller, &opener, &node, Demand::Optional)
                    .prefetch(&file, &(0..size));
            }
        }
    }
}
