//! Whole trees on request: warm, pin, unpin and evict.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use fcache_policy::Access;
use fcache_store::PAGE;
use parking_lot::Mutex;

use crate::data::{Demand, Fetched};
use crate::names::Node;
use crate::options::Mode;
use crate::parts::Parts;
use crate::read::{self, Reader};
use crate::revalidate::{self, POLL};
use crate::threads::{Outcome, guarded};
use crate::types::{Caller, Error, Kind, NodeId, Result, pieces};
use crate::{attrs, xattrs};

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

/// Lists a tree, a level at a time, and returns its regular files.
fn gather(
    parts: &Arc<Parts>,
    caller: &Caller,
    top: &Node,
    warmed: &Mutex<Warmed>,
    go_on: &mut dyn FnMut() -> bool,
) -> Result<Vec<Node>> {
    revalidate::node(parts, caller, top)?;
    let (files, mut level) = (Mutex::new(std::collections::BTreeMap::new()), vec![top.clone()]);
    while !level.is_empty() {
        let next = Mutex::new(Vec::new());
        let visit = |node: &Node| {
            xattrs::load(parts, caller, node)?;
            let attr = node.read().meta.attr;
            match attr.kind {
                Kind::Directory => {
                    revalidate::listing(parts, caller, node)?;
                    next.lock().extend(
                        parts
                            .names
                            .children(node, 0, usize::MAX)?
                            .into_iter()
                            .map(|(.., child)| child),
                    );
                }
                Kind::Symlink => drop(attrs::read_link(parts, caller, node)?),
                Kind::File if files.lock().insert(node.id, node.clone()).is_none() => {
                    let mut warmed = warmed.lock();
                    (warmed.total_files, warmed.total_bytes) =
                        (warmed.total_files + 1, warmed.total_bytes + attr.size);
                }
                _ => {}
            }
            Ok(())
        };
        in_parallel(level.iter(), |node| tolerate_removal(parts, node, visit(node)), go_on)?;
        level = next.into_inner();
    }
    Ok(files.into_inner().into_values().collect())
}

fn tolerate_removal(parts: &Parts, node: &Node, result: Result<()>) -> Result<()> {
    let is_gone = |error: &Error| error.is_absence() || node.read().meta.is_orphan();
    result.or_else(|error| if is_gone(&error) { Ok(()) } else { Err(parts.locate(error, node)) })
}

pub fn warm(
    parts: &Arc<Parts>,
    caller: &Caller,
    top: &Node,
    pin: bool,
    progress: &mut dyn FnMut(Warmed) -> bool,
) -> Result<Warmed> {
    parts.journal.usable()?;
    if parts.settings.get().mode == Mode::Cleaner {
        return Err(Error::Invalid("mode=cleaner admits nothing; set another mode first".into()));
    }
    let warmed = Mutex::new(Warmed::default());
    let go_on = &mut || progress(*warmed.lock()) && parts.activity.running().is_ok();
    let files = gather(parts, caller, top, &warmed, go_on)?;
    let newly_pinned: Vec<&Node> =
        files.iter().filter(|node| pin && !node.read().meta.pinned).collect();
    let wanted: u64 =
        newly_pinned.iter().map(|node| node.read().meta.attr.size.next_multiple_of(PAGE)).sum();
    let room = parts.data.sets.capacity().saturating_sub(parts.data.pinned_bytes());
    if wanted > room {
        return Err(Error::PinTooLarge { wanted, room });
    }
    newly_pinned.iter().for_each(|node| set_pinned(parts, node, true));

    let unit = STEP_BYTES.max(parts.data.block_size);
    let steps = files.iter().flat_map(|node| {
        let size = node.read().meta.attr.size;
        pieces(0..size.max(1), unit)
            .map(move |piece| (node, piece.start..piece.end.min(size), size))
    });
    let step = |(node, range, size): (&Node, std::ops::Range<u64>, u64)| {
        tolerate_removal(parts, node, fetch(parts, caller, node, &range))?;
        let mut warmed = warmed.lock();
        (warmed.files, warmed.bytes) =
            (warmed.files + u64::from(range.end == size), warmed.bytes + range.end - range.start);
        Ok(())
    };
    // A pin says that the file is cached, so those of an unfinished warming are taken back.
    in_parallel(steps, step, go_on)
        .inspect_err(|_| newly_pinned.iter().for_each(|node| set_pinned(parts, node, false)))?;
    parts.keeper.ring();
    Ok(*warmed.lock())
}

fn fetch(
    parts: &Arc<Parts>,
    caller: &Caller,
    node: &Node,
    range: &std::ops::Range<u64>,
) -> Result<()> {
    const ATTEMPTS: usize = 5;
    for _ in 0..ATTEMPTS {
        let file = read::content(parts, node)?;
        let reader = Reader { parts, caller, node, demand: Demand::Required };
        let fills = reader.claim(&file, range, Access::Read);
        if fills.is_empty() {
            return Ok(());
        }
        let rate = || parts.activity.running().map(|()| parts.settings.get().migration_threshold);
        for (fill, _) in &fills {
            // A claimed fill must be run, and will itself notice that the engine is stopping.
            let _ = parts.throttle.take(fill.wanted.bytes(), rate);
            reader.run(&file, fill);
        }
        let fetched =
            fills.iter().map(|(fill, _)| reader.wait(&file, fill)).collect::<Result<Vec<_>>>()?;
        if fetched.iter().any(|fetched| matches!(fetched, Fetched::Moved)) {
            read::catch_up(parts, caller, node)?;
        } else if !file.was_refused() {
            parts.data.favour(&file, range);
            return Ok(());
        }
    }
    Err(Error::Full)
}

fn set_pinned(parts: &Parts, node: &Node, pinned: bool) {
    let mut state = node.write();
    if state.meta.pinned != pinned {
        state.meta.pinned = pinned;
        parts.names.save(&mut state);
    }
    parts.data.get(state.meta.content).inspect(|file| parts.data.set_pinned(file, pinned));
}

/// Visits all that the cache knows at and below `top`, with no word to the origin.
fn for_each_known(parts: &Parts, top: &Node, mut visit: impl FnMut(&Node)) -> Result<()> {
    let mut open = VecDeque::from([top.clone()]);
    while let Some(node) = open.pop_back() {
        let is_directory = node.read().meta.is_directory();
        if is_directory {
            open.extend(
                parts.names.children(&node, 0, usize::MAX)?.into_iter().map(|(.., child)| child),
            );
        }
        visit(&node);
    }
    Ok(())
}

pub fn unpin(parts: &Parts, top: &Node) -> Result<()> {
    for_each_known(parts, top, |node| set_pinned(parts, node, false))?;
    if top.id == NodeId::ROOT {
        parts.data.unpin_all();
    }
    Ok(())
}

/// Forgets clean data, pins aside, and what the origin said about names and attributes.
pub fn evict(parts: &Parts, top: &Node) -> Result<()> {
    for_each_known(parts, top, |node| {
        let mut change = parts.names.change();
        let state = change.state(node);
        if state.meta.stamp.is_none() {
            return;
        }
        state.meta.expired = true;
        if state.meta.ops() == 0 {
            state.meta.xattrs.expire();
        }
        parts.names.mark(state);
        parts.names.announce_change(state);
        state.kernel_cache.expire();
        let (content, is_directory) =
            (state.meta.content.filter(|_| !state.meta.pinned), state.meta.is_directory());
        if is_directory {
            for name in change.absent_names(node) {
                parts
                    .names
                    .tell_kernel(change.state(node), |kernel| kernel.forget_name(node.id, &name));
            }
            change.expire_listing(node);
        }
        drop(change);
        parts.data.get(content).inspect(|file| parts.data.evict_clean(file));
    })
}
