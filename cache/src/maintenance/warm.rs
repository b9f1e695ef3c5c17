//! Fetching whole trees ahead of their use. A file that fails does not stop the others.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use derive_new::new;
use fcache_policy::Access;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use rustix::io::Errno;

use super::shortfall::{Shortfall, Shortfalls};
use super::trees::{Linked, Trees};
use crate::data::{DataCache, Demand, Fetched};
use crate::fetch::{Fetcher, Revalidator};
use crate::journal::Journal;
use crate::names::{NameCache, Node};
use crate::options::{Mode, Settings};
use crate::origin::Origin;
use crate::threads::{Activity, descend_in_parallel, in_parallel};
use crate::types::{
    Caller, Error, Kind, MAY_READ, Meta, NodeId, Opener, Result, pieces, size_text,
};

const STEP_BYTES: u64 = 1 << 20;

/// How far a warming has come.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Warmed {
    pub files: u64,
    pub bytes: u64,
    pub total_files: u64,
    pub total_bytes: u64,
}

/// A range of a file to fetch, and the file's size.
type Step = (Node, Range<u64>, u64);

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Warm,
    /// The trees are about to be pinned, so no rule keeps a file out.
    Pin,
    /// Only what is pinned and missing is fetched.
    Refresh,
}

#[derive(new)]
#[allow(clippy::too_many_arguments)]
pub struct Warmer {
    settings: Arc<Settings>,
    activity: Arc<Activity>,
    journal: Arc<Journal>,
    data: Arc<DataCache>,
    names: Arc<NameCache>,
    origin: Arc<Origin>,
    revalidator: Arc<Revalidator>,
    fetcher: Arc<Fetcher>,
    trees: Arc<Trees>,
}

/// One warming: [`Self::survey`], then [`Self::fetch`].
#[derive(new)]
pub struct Warming<'a> {
    warmer: &'a Warmer,
    caller: &'a Caller,
    purpose: Purpose,
    /// None lies below another.
    tops: Vec<Node>,
    #[new(default)]
    warmed: Mutex<Warmed>,
    #[new(default)]
    shortfalls: Shortfalls,
    /// The nodes that have a shortfall.
    #[new(default)]
    failed: Mutex<FxHashSet<NodeId>>,
    /// The directories in which it has met a file with several names.
    #[new(default)]
    listed: Mutex<FxHashSet<NodeId>>,
    #[new(default)]
    is_cancelled: AtomicBool,
}

pub type Progress<'a> = &'a mut dyn FnMut(Warmed) -> bool;

impl Warmer {
    pub fn begin<'a>(
        &'a self,
        caller: &'a Caller,
        mut tops: Vec<Node>,
        purpose: Purpose,
    ) -> Result<Warming<'a>> {
        self.journal.usable()?;
        if self.settings.get().mode == Mode::Cleaner {
            return Err(Error::Invalid(
                "mode=cleaner admits nothing; set another mode first".into(),
            ));
        }
        let mut ids = FxHashSet::default();
        tops.retain(|top| ids.insert(top.id));
        tops.retain(|top| !self.names.ancestry(top).skip(1).any(|dir| ids.contains(&dir.id)));
        Ok(Warming::new(self, caller, purpose, tops))
    }

    /// What the cache lacks of a file.
    pub fn missing_bytes(&self, node: &Node) -> u64 {
        let Meta { attr, content, .. } = node.read().meta;
        match self.data.get(content) {
            Some(file) => file.absent(attr.size).bytes(),
            None => attr.size,
        }
    }

    /// Whether a filesystem was mounted on the directory when it was cached, and none is now. A look
    /// at it would drop all that is cached below.
    pub fn is_unmounted(&self, dir: &Node) -> bool {
        let volume_above = self.names.parent(dir).map(|above| self.names.volume_of(&above));
        volume_above.is_some_and(|above| !above.may_be(self.names.volume_of(dir)))
            && self.names.path(dir).is_some_and(|path| !self.origin.has_mount_at(&path))
    }

    /// `running` may end a wait for `migration_threshold`.
    fn fetch(
        &self,
        caller: &Caller,
        node: &Node,
        range: &Range<u64>,
        running: impl Fn() -> Result<()>,
    ) -> Result<()> {
        const ATTEMPTS: usize = 5;
        let opener = Opener::new(caller, libc::O_RDONLY);
        for _ in 0..ATTEMPTS {
            running()?;
            let file = self.fetcher.content(node)?;
            self.data.verify_pin(&file, range)?;
            let reader = self.fetcher.reader(caller, &opener, node, Demand::Required);
            let fills = reader.claim(&file, range, Access::Read);
            if fills.is_empty() {
                return Ok(());
            }
            let rate = || running().map(|()| self.settings.get().migration_threshold);
            for (fill, is_new) in &fills {
                // A claimed fill must be run or cancelled.
                match self.origin.throttle().take(fill.wanted.bytes(), rate) {
                    Err(_) if *is_new => self.data.cancel(&file, fill),
                    _ => reader.run(&file, fill),
                }
            }
            let fetched = fills
                .iter()
                .map(|(fill, _)| reader.wait(&file, fill))
                .collect::<Result<Vec<_>>>()?;
            if fetched.iter().any(|fetched| matches!(fetched, Fetched::Moved)) {
                self.fetcher.catch_up(caller, node)?;
            } else if !file.was_refused()
                && !fetched.iter().any(|fetched| matches!(fetched, Fetched::Cancelled))
            {
                self.data.favour(&file, range);
                return Ok(());
            }
        }
        Err(Error::Full)
    }
}

impl Warming<'_> {
    /// Caches the trees' names and attributes, counts their regular files, and returns the room that
    /// pinning them would take.
    pub fn survey(&self, progress: Progress) -> Result<u64> {
        let Warmer { data, names, revalidator, .. } = self.warmer;
        let (linked, unpinned_bytes) = (Mutex::new(Linked::default()), AtomicU64::new(0));
        let visit = |node: &Node, is_top: bool| {
            if is_top {
                if self.purpose == Purpose::Pin && names.trust_in(node).ttl != Duration::MAX {
                    node.write().meta.expired = true;
                }
                revalidator.node(self.caller, node)?;
            }
            revalidator.load_xattrs(self.caller, node)?;
            let kind = node.read().meta.attr.kind;
            match kind {
                Kind::Directory => return self.entries(node, true),
                Kind::Symlink => drop(revalidator.read_link(self.caller, node)?),
                Kind::File if linked.lock().is_first(node) && self.admits(node, is_top)? => {
                    let Meta { attr, pinned, .. } = node.read().meta;
                    let bytes = if pinned { 0 } else { data.room_for(attr.size) };
                    unpinned_bytes.fetch_add(bytes, Ordering::Relaxed);
                    let mut warmed = self.warmed.lock();
                    (warmed.total_files, warmed.total_bytes) =
                        (warmed.total_files + 1, warmed.total_bytes + attr.size);
                }
                _ => {}
            }
            Ok(Vec::new())
        };
        let tolerant = |(node, is_top): (Node, bool)| {
            let entries = self.tolerate(&node, visit(&node, is_top))?;
            Ok(entries.into_iter().map(|node| (node, false)).collect())
        };
        let tops = self.tops.iter().rev().map(|top| (top.clone(), true)).collect();
        descend_in_parallel(tops, tolerant, &mut || self.goes_on(progress))?;
        Ok(unpinned_bytes.into_inner())
    }

    /// Fetches the files in order, until the cache has no room that they could take from others.
    pub fn fetch(self, progress: Progress) -> Result<(Warmed, Vec<Shortfall>)> {
        let Warmer { data, journal, .. } = self.warmer;
        let (mut room, mut has_left_out) = (data.unpinned_capacity(), false);
        let steps = self.files().flat_map(|node| {
            let steps = node.and_then(|node| {
                let (size, taken) = self.size_within(&node, &mut room);
                has_left_out |= taken < size;
                self.steps(node, size, taken)
            });
            let error = steps.as_ref().err().cloned();
            steps.into_iter().flatten().map(Ok).chain(error.map(Err))
        });
        let step = |step: Result<Step>| {
            let (node, range, size) = step?;
            if !range.is_empty() && !self.failed.lock().contains(&node.id) {
                self.tolerate(
                    &node,
                    self.warmer.fetch(self.caller, &node, &range, || self.running()),
                )?;
            }
            let mut warmed = self.warmed.lock();
            (warmed.files, warmed.bytes) = (
                warmed.files + u64::from(range.end == size),
                warmed.bytes + range.end - range.start,
            );
            Ok(())
        };
        in_parallel(steps, step, &mut || self.goes_on(progress))?;
        // A cache that is nearly full may have evicted the first files for the last.
        if has_left_out || data.sets().used_bytes() > data.sets().capacity() / 4 * 3 {
            self.files().try_for_each(|node| node.map(|node| self.note_if_missing(&node)))?;
        }
        journal.request_checkpoint();
        Ok((self.warmed.into_inner(), self.shortfalls.into_list()))
    }

    fn goes_on(&self, progress: Progress) -> bool {
        let warmed = *self.warmed.lock();
        self.is_cancelled.fetch_or(!progress(warmed), Ordering::Relaxed);
        self.running().is_ok()
    }

    fn running(&self) -> Result<()> {
        match self.is_cancelled.load(Ordering::Relaxed) {
            true => Err(Error::Abandoned),
            false => self.warmer.activity.running(),
        }
    }

    fn entries(&self, dir: &Node, mut checked: bool) -> Result<Vec<Node>> {
        let Warmer { names, trees, origin, .. } = self.warmer;
        let is_unmounted = |node: &Node| self.warmer.is_unmounted(node);
        match self.purpose {
            Purpose::Refresh if checked => {
                checked = !trees.known_entries(dir)?.iter().any(is_unmounted)
            }
            // Whoever pins is about to rely on it, so no `ttl` stands in for the origin.
            Purpose::Pin if checked && origin.is_offline(self.caller.volume()) => {
                let reason = "the origin is away, so what is new there is not known";
                self.shortfalls.add(reason.into(), false, 0, names.path(dir));
            }
            Purpose::Pin if checked && names.trust_in(dir).ttl != Duration::MAX => {
                names.change().expire_listing(dir);
            }
            _ => {}
        }
        let mut entries = trees.entries(self.caller, dir, checked)?;
        if self.purpose == Purpose::Refresh {
            entries.retain(|node| names.matched(node).is_pinned() && !is_unmounted(node));
        }
        if entries.iter().any(|node| node.read().meta.is_linked()) {
            self.listed.lock().insert(dir.id);
        }
        Ok(entries)
    }

    /// A path by which the caller has come to a node, if that is known. Another of its names may lie
    /// where they cannot look.
    fn path_of(&self, node: &Node) -> Option<PathBuf> {
        let (names, links) = (&self.warmer.names, node.read().meta.names.clone());
        let walked = links.iter().find(|link| self.listed.lock().contains(&link.dir));
        let may_see_all = links.len() < 2 || self.caller.uid() == Caller::daemon().uid();
        walked
            .map(|link| names.path_of_link(link))
            .or_else(|| names.path(node).filter(|_| may_see_all))
    }

    /// Whether a file is to be fetched. If a rule keeps it out, that is noted.
    fn admits(&self, node: &Node, is_top: bool) -> Result<bool> {
        let line = self.warmer.names.matched(node).excluding_line();
        if let Some(line) = line.filter(|_| self.purpose != Purpose::Pin) {
            self.fall_short(
                node,
                format!("kept out of the cache by line {line} of the rules"),
                is_top && self.purpose == Purpose::Warm,
            );
            return Ok(false);
        }
        let may_read = node.read().meta.permits(self.caller.credentials(), MAY_READ);
        if may_read { Ok(true) } else { Err(Errno::ACCESS.into()) }
    }

    /// The files that are left to fetch.
    fn files(&self) -> impl Iterator<Item = Result<Node>> {
        let has_failed = |node: &Node| self.failed.lock().contains(&node.id);
        let entries = move |dir: &Node| match has_failed(dir) {
            true => Ok(Vec::new()),
            false => self.tolerate(dir, self.entries(dir, false)),
        };
        Trees::files(&self.tops, entries).filter(move |node| {
            let Ok(node) = node else { return true };
            // This also pins it, if it is to be.
            let is_excluded = self.warmer.names.matched(node).excluding_line().is_some();
            let is_due =
                || !node.read().is_open_for_writing() && self.warmer.missing_bytes(node) > 0;
            !is_excluded && !has_failed(node) && (self.purpose != Purpose::Refresh || is_due())
        })
    }

    /// A file's size, and how much of it `room` allows for. A pinned file is fetched whole or not at
    /// all.
    fn size_within(&self, node: &Node, room: &mut u64) -> (u64, u64) {
        let Meta { attr, pinned, .. } = node.read().meta;
        let wanted = if pinned { self.warmer.missing_bytes(node) } else { attr.size };
        match room.checked_sub(self.warmer.data.room_for(wanted)) {
            Some(left) => {
                *room = left;
                (attr.size, attr.size)
            }
            None if pinned => (attr.size, 0),
            None => {
                let block_size = self.warmer.data.block_size();
                (attr.size, std::mem::take(room) / block_size * block_size)
            }
        }
    }

    fn steps(
        &self,
        node: Node,
        size: u64,
        taken: u64,
    ) -> Result<impl Iterator<Item = Step> + use<>> {
        if taken > 0 {
            // Ids are handed out here, in order, since neighbouring ids share a segment.
            self.warmer.fetcher.content(&node)?;
        }
        let ranges = pieces(0..taken.max(1), STEP_BYTES.max(self.warmer.data.block_size()));
        Ok(ranges.map(move |range| (node.clone(), range.start..range.end.min(taken), size)))
    }

    /// Notes a failure of one node, and passes on only those that would meet the others too.
    fn tolerate<T: Default>(&self, node: &Node, result: Result<T>) -> Result<T> {
        let Err(error) = result else { return result };
        match error.cause() {
            cause if cause.is_absence() || node.read().meta.is_orphan() => {}
            Error::Abandoned => return Err(Error::Abandoned),
            Error::Offline | Error::Bypassed | Error::WouldWait => {
                let at = |path| error.cause().clone().at(path);
                return Err(self.path_of(node).map_or_else(|| error.cause().clone(), at));
            }
            Error::Full => self.note_if_missing(node),
            cause => self.fall_short(node, cause.to_string(), true),
        }
        Ok(T::default())
    }

    fn note_if_missing(&self, node: &Node) {
        if self.warmer.missing_bytes(node) > 0 && !node.read().meta.is_orphan() {
            let size = size_text(self.warmer.data.capacity().size());
            self.fall_short(
                node,
                format!("no room in a cache of {size}; raise size= or unpin"),
                true,
            );
        }
    }

    fn fall_short(&self, node: &Node, reason: String, is_failure: bool) {
        if self.failed.lock().insert(node.id) {
            let is_file = node.read().meta.attr.kind == Kind::File;
            let bytes = if is_file { self.warmer.missing_bytes(node) } else { 0 };
            self.shortfalls.add(reason, is_failure, bytes, self.path_of(node));
        }
    }
}
