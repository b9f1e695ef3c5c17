//! Whole trees on request: warm, pin, unpin and evict.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use derive_new::new;
use fcache_policy::Access;
use fcache_store::PAGE;
use parking_lot::Mutex;
use rustix::io::Errno;

use crate::data::{DataCache, Demand, Fetched};
use crate::fetch::{Fetcher, Revalidator};
use crate::journal::Journal;
use crate::names::{NameCache, Node};
use crate::options::{Mode, Settings};
use crate::origin::Origin;
use crate::threads::{Activity, Outcome, POLL, guarded};
use crate::types::{Caller, Error, Kind, MAY_READ, MAY_SEARCH, NodeId, Opener, Result, pieces};

const WORKERS: usize = 16;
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

/// Runs `work` on each item in parallel, calling `go_on` now and then. Stops at the first error.
fn in_parallel<T: Send>(
    items: impl Iterator<Item = T> + Send,
    work: impl Fn(T) -> Result<()> + Sync,
    go_on: &mut dyn FnMut() -> bool,
) -> Result<()> {
    let (items, stops, running) =
        (Mutex::new(items), AtomicBool::new(false), AtomicU64::new(WORKERS as u64));
    let outcome = Outcome::default();
    std::thread::scope(|scope| {
        for _ in 0..WORKERS {
            scope.spawn(|| {
                while let Some(item) =
                    { items.lock().next() }.filter(|_| !stops.load(Ordering::Relaxed))
                {
                    if let Err(error) = guarded(|| work(item)) {
                        outcome.set(Err(error));
                    }
                }
                if running.fetch_sub(1, Ordering::SeqCst) == 1 {
                    outcome.set(Ok(()));
                }
            });
        }
        let result = loop {
            match outcome.wait(POLL) {
                Some(result) => break result,
                None if !go_on() => break Err(Error::Abandoned),
                None => {}
            }
        };
        stops.store(true, Ordering::Relaxed);
        result
    })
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
    /// Lists a tree, a level at a time, and returns its regular files.
    fn gather(
        &self,
        caller: &Caller,
        top: &Node,
        warmed: &Mutex<Warmed>,
        go_on: &mut dyn FnMut() -> bool,
    ) -> Result<Vec<Node>> {
        self.revalidator.node(caller, top)?;
        let (files, mut level) = (Mutex::new(std::collections::BTreeMap::new()), vec![top.clone()]);
        while !level.is_empty() {
            let next = Mutex::new(Vec::new());
            let visit = |node: &Node| {
                self.revalidator.load_xattrs(caller, node)?;
                let attr = node.read().meta.attr;
                match attr.kind {
                    Kind::Directory => {
                        // No kernel checks the caller's rights for what is below `top`.
                        if !node.read().meta.permits(caller.credentials(), MAY_READ | MAY_SEARCH) {
                            return Err(Errno::ACCESS.into());
                        }
                        self.revalidator.listing(caller, node)?;
                        next.lock().extend(
                            self.names
                                .children(node, 0, usize::MAX)?
                                .into_iter()
                                .map(|(.., child)| child),
                        );
                    }
                    Kind::Symlink => drop(self.revalidator.read_link(caller, node)?),
                    Kind::File if files.lock().insert(node.id, node.clone()).is_none() => {
                        let mut warmed = warmed.lock();
                        (warmed.total_files, warmed.total_bytes) =
                            (warmed.total_files + 1, warmed.total_bytes + attr.size);
                    }
                    _ => {}
                }
                Ok(())
            };
            in_parallel(level.iter(), |node| self.tolerate_removal(node, visit(node)), go_on)?;
            level = next.into_inner();
        }
        Ok(files.into_inner().into_values().collect())
    }

    fn tolerate_removal(&self, node: &Node, result: Result<()>) -> Result<()> {
        let is_gone = |error: &Error| error.is_absence() || node.read().meta.is_orphan();
        result.or_else(
            |error| if is_gone(&error) { Ok(()) } else { Err(self.names.locate(error, node)) },
        )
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
        let files = self.gather(caller, top, &warmed, go_on)?;
        let newly_pinned: Vec<&Node> =
            files.iter().filter(|node| pin && !node.read().meta.pinned).collect();
        let wanted: u64 =
            newly_pinned.iter().map(|node| node.read().meta.attr.size.next_multiple_of(PAGE)).sum();
        let room = self.data.unpinned_capacity();
        if wanted > room {
            return Err(Error::PinTooLarge { wanted, room });
        }
        newly_pinned.iter().for_each(|node| self.set_pinned(node, true));

        let unit = STEP_BYTES.max(self.data.block_size());
        let steps = files.iter().flat_map(|node| {
            let size = node.read().meta.attr.size;
            pieces(0..size.max(1), unit)
                .map(move |piece| (node, piece.start..piece.end.min(size), size))
        });
        let step = |(node, range, size): (&Node, std::ops::Range<u64>, u64)| {
            self.tolerate_removal(node, self.fetch(caller, node, &range))?;
            let mut warmed = warmed.lock();
            (warmed.files, warmed.bytes) = (
                warmed.files + u64::from(range.end == size),
                warmed.bytes + range.end - range.start,
            );
            Ok(())
        };
        // A pin says that the file is cached, so those of an unfinished warming are taken back.
        in_parallel(steps, step, go_on)
            .inspect_err(|_| newly_pinned.iter().for_each(|node| self.set_pinned(node, false)))?;
        self.journal.request_checkpoint();
        Ok(*warmed.lock())
    }

    fn fetch(&self, caller: &Caller, node: &Node, range: &std::ops::Range<u64>) -> Result<()> {
        const ATTEMPTS: usize = 5;
        let opener = Opener::new(caller, libc::O_RDONLY);
        for _ in 0..ATTEMPTS {
            let file = self.fetcher.content(node)?;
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
            } else if !file.was_refused() {
                self.data.favour(&file, range);
                return Ok(());
            }
        }
        Err(Error::Full)
    }

    fn set_pinned(&self, node: &Node, pinned: bool) {
        let mut state = node.write();
        if state.meta.pinned != pinned {
            state.meta.pinned = pinned;
            self.names.save(&mut state);
        }
        self.data.get(state.meta.content).inspect(|file| self.data.set_pinned(file, pinned));
    }

    /// Visits all that the cache knows at and below `top`, with no word to the origin.
    fn for_each_known(&self, top: &Node, mut visit: impl FnMut(&Node)) -> Result<()> {
        let mut open = VecDeque::from([top.clone()]);
        while let Some(node) = open.pop_back() {
            let is_directory = node.read().meta.is_directory();
            if is_directory {
                open.extend(
                    self.names.children(&node, 0, usize::MAX)?.into_iter().map(|(.., child)| child),
                );
            }
            visit(&node);
        }
        Ok(())
    }

    pub fn unpin(&self, top: &Node) -> Result<()> {
        self.for_each_known(top, |node| self.set_pinned(node, false))?;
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
