//! Whole trees on request: warm, pin, unpin and evict. None of them holds a whole tree in memory.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use derive_new::new;
use fcache_policy::Access;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use rustix::io::Errno;

use crate::data::{DataCache, Demand, Fetched};
use crate::fetch::{Fetcher, Revalidator};
use crate::journal::Journal;
use crate::names::{NameCache, Node};
use crate::options::{Mode, Settings};
use crate::origin::Origin;
use crate::threads::{Activity, descend_in_parallel, in_parallel};
use crate::types::{
    Caller, Error, Kind, MAY_READ, MAY_SEARCH, Meta, NodeId, Opener, Result, pieces,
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

/// Tells a file's first name from its others, with memory for hard links only.
#[derive(Default)]
struct Linked(FxHashSet<NodeId>);

impl Linked {
    fn is_first(&mut self, node: &Node) -> bool {
        !node.read().meta.is_linked() || self.0.insert(node.id)
    }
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
}

impl Warmer {
    /// What a directory holds, by a listing that is recent if it is to be `checked`, and else whole.
    fn entries(&self, caller: &Caller, dir: &Node, checked: bool) -> Result<Vec<Node>> {
        // No kernel checks the caller's rights for what is below the top.
        if !dir.read().meta.permits(caller.credentials(), MAY_READ | MAY_SEARCH) {
            return Err(Errno::ACCESS.into());
        }
        self.names.wait_for_room(caller, dir)?;
        if checked || self.names.in_directory(dir, |_, directory| directory.listed == 0)? {
            self.revalidator.listing(caller, dir)?;
        }
        Ok(self.names.children(dir, 0, usize::MAX)?.into_iter().map(|(.., child)| child).collect())
    }

    /// Caches a tree's names and attributes, counts its regular files, and returns the room that
    /// pinning them would take.
    fn survey(
        &self,
        caller: &Caller,
        top: &Node,
        warmed: &Mutex<Warmed>,
        go_on: &mut dyn FnMut() -> bool,
    ) -> Result<u64> {
        self.revalidator.node(caller, top)?;
        let (linked, unpinned_bytes) = (Mutex::new(Linked::default()), AtomicU64::new(0));
        let visit = |node: &Node| {
            self.revalidator.load_xattrs(caller, node)?;
            let Meta { attr, pinned, .. } = node.read().meta;
            match attr.kind {
                Kind::Directory => return self.entries(caller, node, true),
                Kind::Symlink => drop(self.revalidator.read_link(caller, node)?),
                Kind::File if linked.lock().is_first(node) => {
                    let bytes = if pinned { 0 } else { self.data.room_for(attr.size) };
                    unpinned_bytes.fetch_add(bytes, Ordering::Relaxed);
                    let mut warmed = warmed.lock();
                    (warmed.total_files, warmed.total_bytes) =
                        (warmed.total_files + 1, warmed.total_bytes + attr.size);
                }
                _ => {}
            }
            Ok(Vec::new())
        };
        let tolerant = |node: Node| self.tolerate_removal(&node, visit(&node));
        descend_in_parallel(top.clone(), tolerant, go_on)?;
        Ok(unpinned_bytes.into_inner())
    }

    /// The regular files of a tree, directory by directory and in the order of their listings.
    fn files(&self, caller: &Caller, top: &Node) -> impl Iterator<Item = Result<Node>> {
        let (mut open, mut linked) = (vec![top.clone()], Linked::default());
        std::iter::from_fn(move || {
            loop {
                let node = open.pop()?;
                let kind = node.read().meta.attr.kind;
                if kind == Kind::File && linked.is_first(&node) {
                    return Some(Ok(node));
                } else if kind == Kind::Directory {
                    let mut entries =
                        match self.tolerate_removal(&node, self.entries(caller, &node, false)) {
                            Ok(entries) => entries,
                            Err(error) => return Some(Err(error)),
                        };
                    entries.sort_by_cached_key(|node| node.read().meta.is_directory());
                    open.extend(entries.into_iter().rev());
                }
            }
        })
    }

    fn steps(&self, node: Node) -> Result<impl Iterator<Item = Step> + use<>> {
        let size = node.read().meta.attr.size;
        if size > 0 {
            // Ids are handed out here, in order, since neighbouring ids share a segment.
            self.fetcher.content(&node)?;
        }
        let ranges = pieces(0..size.max(1), STEP_BYTES.max(self.data.block_size()));
        Ok(ranges.map(move |range| (node.clone(), range.start..range.end.min(size), size)))
    }

    fn tolerate_removal<T: Default>(&self, node: &Node, result: Result<T>) -> Result<T> {
        let is_gone = |error: &Error| error.is_absence() || node.read().meta.is_orphan();
        result.or_else(|error| {
            if is_gone(&error) { Ok(T::default()) } else { Err(self.names.locate(error, node)) }
        })
    }

    pub fn warm(
        &self,
        caller: &Caller,
        top: &Node,
        pin: bool,
        progress: &mut dyn FnMut(Warmed) -> bool,
    ) -> Result<Warmed> {
        self.journal.usable()?;
        if self.settings.get().mode == Mode::Cleaner {
            return Err(Error::Invalid(
                "mode=cleaner admits nothing; set another mode first".into(),
            ));
        }
        let warmed = Mutex::new(Warmed::default());
        let go_on = &mut || progress(*warmed.lock()) && self.activity.running().is_ok();
        let (wanted, room) =
            (self.survey(caller, top, &warmed, go_on)?, self.data.unpinned_capacity());
        if pin && wanted > room {
            return Err(Error::PinTooLarge { wanted, room });
        }

        let mut newly_pinned = FxHashSet::default();
        let steps = self.files(caller, top).flat_map(|node| {
            let steps = node.and_then(|node| {
                if pin && self.set_pinned(&node, true) {
                    newly_pinned.insert(node.id);
                }
                self.steps(node)
            });
            let error = steps.as_ref().err().cloned();
            steps.into_iter().flatten().map(Ok).chain(error.map(Err))
        });
        let step = |step: Result<Step>| {
            let (node, range, size) = step?;
            if !range.is_empty() {
                self.tolerate_removal(&node, self.fetch(caller, &node, &range))?;
            }
            let mut warmed = warmed.lock();
            (warmed.files, warmed.bytes) = (
                warmed.files + u64::from(range.end == size),
                warmed.bytes + range.end - range.start,
            );
            Ok(())
        };
        if let Err(error) = in_parallel(steps, step, go_on) {
            // A pin says that the file is cached, so those of an unfinished warming are taken back.
            let unpin =
                |node: &Node| _ = newly_pinned.contains(&node.id) && self.set_pinned(node, false);
            newly_pinned
                .iter()
                .filter_map(|id| self.names.get(*id).ok())
                .for_each(|node| unpin(&node));
            if !newly_pinned.is_empty() {
                self.for_each_known(top, unpin)?;
            }
            return Err(error);
        }
        self.journal.request_checkpoint();
        Ok(*warmed.lock())
    }

    fn fetch(&self, caller: &Caller, node: &Node, range: &Range<u64>) -> Result<()> {
        const ATTEMPTS: usize = 5;
        let opener = Opener::new(caller, libc::O_RDONLY);
        for _ in 0..ATTEMPTS {
            let file = self.fetcher.content(node)?;
            self.data.verify_pin(&file, range)?;
            let reader = self.fetcher.reader(caller, &opener, node, Demand::Required);
            let fills = reader.claim(&file, range, Access::Read);
            if fills.is_empty() {
                return Ok(());
            }
            let rate = || self.activity.running().map(|()| self.settings.get().migration_threshold);
            for (fill, _) in &fills {
                // A claimed fill must be run, and will itself notice that the engine is stopping.
                let _ = self.origin.throttle().take(fill.wanted.bytes(), rate);
                reader.run(&file, fill);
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

    /// Says whether that is a change.
    fn set_pinned(&self, node: &Node, pinned: bool) -> bool {
        let mut state = node.write();
        let is_new = std::mem::replace(&mut state.meta.pinned, pinned) != pinned;
        if is_new {
            self.names.save(&mut state);
        }
        self.data.get(state.meta.content).inspect(|file| self.data.set_pinned(file, pinned));
        is_new
    }

    /// Visits all that the cache knows at and below `top`, with no word to the origin.
    fn for_each_known(&self, top: &Node, mut visit: impl FnMut(&Node)) -> Result<()> {
        let mut open = VecDeque::from([top.clone()]);
        while let Some(node) = open.pop_back() {
            let is_directory = node.read().meta.is_directory();
            if is_directory {
                self.names.wait_for_room(&Caller::daemon(), &node)?;
                open.extend(
                    self.names.children(&node, 0, usize::MAX)?.into_iter().map(|(.., child)| child),
                );
            }
            visit(&node);
        }
        Ok(())
    }

    pub fn unpin(&self, top: &Node) -> Result<()> {
        self.for_each_known(top, |node| _ = self.set_pinned(node, false))?;
        if top.id == NodeId::ROOT {
            self.data.unpin_all();
        }
        Ok(())
    }

    /// Forgets clean data, pins aside, and what the origin said about names and attributes.
    pub fn evict(&self, top: &Node) -> Result<()> {
        self.for_each_known(top, |node| {
            let mut change = self.names.change();
            let state = change.state(node);
            if state.meta.stamp.is_none() {
                return;
            }
            state.meta.expired = true;
            if state.meta.ops() == 0 {
                state.meta.xattrs.expire();
            }
            self.names.mark(state);
            self.names.announce_change(state);
            state.kernel_cache.expire();
            let (content, is_directory) =
                (state.meta.content.filter(|_| !state.meta.pinned), state.meta.is_directory());
            if is_directory {
                for name in change.absent_names(node) {
                    self.names.tell_kernel(change.state(node), |kernel| {
                        kernel.forget_name(node.id, &name)
                    });
                }
                change.expire_listing(node);
            }
            drop(change);
            self.data.get(content).inspect(|file| self.data.evict_clean(file));
        })
    }
}
