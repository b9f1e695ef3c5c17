//! The read path: hits from the cache, misses from the origin, and prefetch for sequential readers.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use fcache_policy::Access;
use fcache_store::{Extents, FileId};
use rustix::io::Errno;

use crate::data::{CachedFile, Demand, Fetched, Fill};
use crate::handle::Handle;
use crate::names::{Node, State};
use crate::options::{Mode, Options};
use crate::parts::Parts;
use crate::threads::{Pool, guarded};
use crate::types::{Caller, Error, LockKey, LockMode, Result, overlap, span};
use crate::writeback::{Needs, settle};
use crate::{capacity, descriptors, lookahead, revalidate, xattrs};

/// A run must be this long before anything is fetched ahead of it.
const LEAST_RUN: u64 = 192 << 10;
/// How often a read starts over because the origin's file changed under it.
const ATTEMPTS: usize = 3;

pub fn read(
    parts: &Arc<Parts>,
    caller: &Caller,
    handle: &Handle,
    offset: u64,
    buf: &mut [u8],
) -> Result<usize> {
    let (node, options) = (&handle.node, parts.settings.get());
    let mut run = None;
    for _ in 0..ATTEMPTS {
        revalidate::node(parts, caller, node)?;
        if node.read().kernel_cache.has_unannounced_change() {
            // The kernel has not asked for attributes first, so this is for a mapping.
            parts.names.announce_change(&mut node.write());
        }
        let state = node.read();
        let size = state.meta.attr.size;
        let range = overlap(&(offset..offset.saturating_add(buf.len() as u64)), &(0..size));
        if range.is_empty() {
            return Ok(0);
        }
        if state.lost.as_ref().is_some_and(|lost| lost.overlaps(range.clone())) {
            return Err(Errno::IO.into());
        }
        let (buf, version) = (&mut buf[span(&range, offset)], state.version);
        let file = parts.data.get(state.meta.content);
        let missing = match &file {
            Some(file) => parts.data.read(file, offset, buf, options.verify),
            None => Ok(range.clone().into()),
        };
        drop(state);
        let missing = missing
            .inspect_err(|error| tracing::error!("{}", parts.locate(error.clone(), node)))?;
        if !missing.is_empty() {
            parts.may_ask(caller)?;
        }
        let run = *run.get_or_insert_with(|| {
            note(parts, caller, handle, &options, &range, missing.is_empty())
        });
        let reader = Reader { parts, caller, node, demand: demand(&options, run) };
        if let Some(file) = &file {
            parts.data.touch(file, &range, Access::Read);
        }
        if missing.is_empty() {
            file.inspect(|file| reader.read_ahead(handle, file, &range, run));
            return Ok(buf.len());
        }
        let _waiting = parts.throttle.foreground();
        let file = if options.mode == Mode::Cleaner { None } else { content(parts, node).ok() };
        let is_whole = match file {
            Some(file) => reader.fill(&file, &missing, offset, buf, || {
                reader.read_ahead(handle, &file, &range, run)
            }),
            None => reader.fetch_uncached(&missing, offset, buf),
        };
        match is_whole {
            Ok(true) if node.read().version == version => return Ok(buf.len()),
            Err(error) if !error.is_absence() => return Err(error),
            _ => catch_up(parts, caller, node)?,
        }
    }
    read_restless(parts, caller, node, offset, buf)
}

/// Counts a read once, and returns the length of the sequential run that it is part of.
fn note(
    parts: &Arc<Parts>,
    caller: &Caller,
    handle: &Handle,
    options: &Options,
    range: &Range<u64>,
    is_hit: bool,
) -> u64 {
    let (counters, len) = (&parts.counters, range.end - range.start);
    if is_hit { &counters.read_hits } else { &counters.read_misses }.add(1);
    if options.hot_track {
        parts.heat.record(handle.node.id.0, range.start, len, false, parts.now_ms());
    }
    if !handle.has_read.swap(true, Ordering::Relaxed) {
        // Only now is it certain that the open has finished dropping them.
        if let Some(epoch) = handle.drops_pages {
            handle.node.write().kernel_cache.kept = epoch;
        }
        lookahead::file_read(parts, caller, &handle.node);
    }
    handle.streams.lock().observe(range.start, len)
}

/// What a run of this length may do to get room.
pub fn demand(options: &Options, run: u64) -> Demand {
    if options.sequential_threshold > 0 && run > options.sequential_threshold {
        Demand::FreeRoomOnly
    } else {
        Demand::Optional
    }
}

/// Learns what became of a file that turned out not to be the cached version.
pub fn catch_up(parts: &Parts, caller: &Caller, node: &Node) -> Result<()> {
    if !node.read().meta.origin_names().is_empty() {
        parts.descriptors.close_recent(node);
    }
    revalidate::check_node(parts, caller, node)?;
    let has_unwritten = parts.names.has_unwritten(&node.read().meta);
    if has_unwritten { settle(parts, caller, &[node.id], Needs::Everything) } else { Ok(()) }
}

/// Reads a file that someone else keeps changing, as the origin has it at this moment.
fn read_restless(
    parts: &Parts,
    caller: &Caller,
    node: &Node,
    offset: u64,
    buf: &mut [u8],
) -> Result<usize> {
    settle(parts, caller, &[node.id], Needs::Everything)?;
    let _guard = parts.enter(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
    let count = descriptors::for_reading(parts, caller, node)?.file.read(offset, buf)?;
    parts.counters.origin_read_bytes.add(count as u64);
    Ok(count)
}

/// The node's cached file, made if it has none, for bytes about to be fetched.
pub fn content(parts: &Parts, node: &Node) -> Result<Arc<CachedFile>> {
    parts.journal.usable()?;
    let mut state = node.write();
    if parts.data.get(state.meta.content).is_none() {
        state.meta.racy = state.meta.stamp.is_some_and(|stamp| stamp.is_racy());
    }
    content_of(parts, &mut state)
}

pub fn content_of(parts: &Parts, state: &mut State) -> Result<Arc<CachedFile>> {
    if let Some(file) = parts.data.get(state.meta.content) {
        return Ok(file);
    }
    let file = parts.data.create()?;
    parts.data.set_pinned(&file, state.meta.pinned);
    state.meta.content = Some(file.id);
    parts.names.mark(state);
    Ok(file)
}

/// Fetches for one file.
pub struct Reader<'a> {
    pub parts: &'a Arc<Parts>,
    pub caller: &'a Caller,
    pub node: &'a Node,
    pub demand: Demand,
}

impl Reader<'_> {
    /// The fills for the absent bytes of a range, each marked true if it is new. The node stays
    /// locked meanwhile: what a truncation has just removed is absent too, and the origin may
    /// still have it.
    pub fn claim(
        &self,
        file: &CachedFile,
        range: &Range<u64>,
        access: Access,
    ) -> Vec<(Arc<Fill>, bool)> {
        let state = self.node.read();
        self.parts.data.claim(file, range, state.meta.attr.size, access, self.demand)
    }

    /// Gets the missing ranges into `buf` through fills. False if the read must start over.
    fn fill(
        &self,
        file: &Arc<CachedFile>,
        missing: &Extents,
        offset: u64,
        buf: &mut [u8],
        meanwhile: impl FnOnce(),
    ) -> Result<bool> {
        let mut missing = missing.clone();
        let mut meanwhile = Some(meanwhile);
        let range = offset..offset + buf.len() as u64;
        for _ in 0..ATTEMPTS {
            let fills = self.claim(file, &range, Access::Read);
            for (fill, _) in fills.iter().skip(1).filter(|(_, is_new)| *is_new) {
                self.spawn(&self.parts.errands, file, fill);
            }
            meanwhile.take().into_iter().for_each(|meanwhile| meanwhile());
            fills.iter().for_each(|(fill, _)| self.run(file, fill));
            for (fill, _) in &fills {
                let Fetched::Bytes(bytes) = self.wait(file, fill)? else { return Ok(false) };
                for run in fill.wanted.within(range.clone()).filter(|_| fill.is_sound()) {
                    for part in missing.within(run.clone()) {
                        buf[span(&part, offset)]
                            .copy_from_slice(&bytes[span(&part, fill.range().start)]);
                    }
                    missing.remove(run);
                }
            }
            // What no fill brought has been written, punched or fetched by someone else.
            let state = self.node.read();
            if !missing.is_empty()
                && (state.meta.content != Some(file.id) || state.meta.attr.size < missing.end())
            {
                return Ok(false);
            }
            let mut still = Extents::default();
            for run in missing.iter() {
                still.add(&self.parts.data.read(
                    file,
                    run.start,
                    &mut buf[span(&run, offset)],
                    self.parts.settings.get().verify,
                )?);
            }
            missing = still;
            drop(state);
            if missing.is_empty() {
                return Ok(true);
            }
            if self.parts.journal.is_bypassed() {
                break;
            }
        }
        self.fetch_uncached(&missing, offset, buf)
    }

    fn fetch_uncached(&self, missing: &Extents, offset: u64, buf: &mut [u8]) -> Result<bool> {
        let _guard =
            self.parts.enter(self.caller, &[(LockKey::Node(self.node.id), LockMode::Shared)])?;
        for run in missing.iter() {
            if !fetch(
                self.parts,
                self.caller,
                self.node,
                None,
                run.start,
                &mut buf[span(&run, offset)],
            )? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Starts on what a sequential reader will want next. The window grows with the run.
    fn read_ahead(&self, handle: &Handle, file: &Arc<CachedFile>, range: &Range<u64>, run: u64) {
        let (parts, options) = (self.parts, self.parts.settings.get());
        if run < LEAST_RUN || run == range.end - range.start {
            return;
        }
        let window =
            run.saturating_mul(8).min(options.readahead).min(parts.data.sets.capacity() / 8);
        let size = self.node.read().meta.attr.size;
        let end = range.end.saturating_add(window).min(size);
        let reached = handle.ahead.load(Ordering::Relaxed);
        let start = if (range.end..=end.saturating_add(window)).contains(&reached) {
            reached
        } else {
            range.end
        };
        if start >= end || (end - start < window / 8 && end < size) {
            return;
        }
        let is_useless = file.was_refused()
            || options.mode == Mode::Cleaner
            || parts.origin.is_offline()
            || parts.journal.is_bypassed();
        if file.holds(start..end)
            || (!is_useless && parts.throttle.try_take(end - start, options.migration_threshold))
        {
            handle.ahead.store(end, Ordering::Relaxed);
            self.prefetch(file, &(start..end));
        }
    }

    /// Has the absent blocks of a range fetched in the background.
    pub fn prefetch(&self, file: &Arc<CachedFile>, range: &Range<u64>) {
        if file.holds(range.clone()) {
            return;
        }
        for (fill, is_new) in self.claim(file, range, Access::Prefetch) {
            if is_new {
                self.spawn(&self.parts.prefetchers, file, &fill);
            }
        }
    }

    fn spawn(&self, pool: &Pool, file: &Arc<CachedFile>, fill: &Arc<Fill>) {
        let (parts, caller, node) = (self.parts.clone(), self.caller.detached(), self.node.clone());
        let (file, fill, demand) = (file.clone(), fill.clone(), self.demand);
        pool.spawn(move || {
            Reader { parts: &parts, caller: &caller, node: &node, demand }.run(&file, &fill)
        });
    }

    /// Does a fill, unless another thread has taken it.
    pub fn run(&self, file: &CachedFile, fill: &Arc<Fill>) {
        if !fill.take() {
            return;
        }
        // Others may be waiting for this fill, so it goes on if our own caller gives up.
        let (parts, caller) = (self.parts, &self.caller.detached());
        let done = guarded(|| {
            parts.activity.running()?;
            let _guard = parts.enter(caller, &[(LockKey::Node(self.node.id), LockMode::Shared)])?;
            let range = fill.range();
            let mut bytes = vec![0; (range.end - range.start) as usize];
            let is_current =
                fetch(parts, caller, self.node, Some(file.id), range.start, &mut bytes)?;
            let _active = parts.activity.begin()?;
            capacity::expect(parts, bytes.len() as u64);
            let fetched = if is_current || !fill.is_sound() {
                Fetched::Bytes(Arc::new(bytes))
            } else {
                Fetched::Moved
            };
            // Still within the turn, so that no change to the origin comes in between.
            parts.data.finish(file, fill, Ok(fetched));
            Ok(())
        });
        match done {
            Ok(()) => xattrs::prepare_for_outage(parts, caller, self.node),
            Err(error) => parts.data.finish(file, fill, Err(error)),
        }
        descriptors::close_if_unused(parts, self.node);
    }

    pub fn wait(&self, file: &CachedFile, fill: &Arc<Fill>) -> Result<Fetched> {
        let is_stranded = || self.parts.origin.stranded_before().is_some_and(|at| fill.began < at);
        loop {
            match fill.outcome.wait(revalidate::POLL) {
                Some(Err(Error::Refused(Errno::STALE))) => return Ok(Fetched::Moved),
                Some(result) => return result,
                None if is_stranded() => self.parts.data.abandon(file, fill),
                None => self.parts.may_ask(self.caller)?,
            }
        }
    }
}

/// Reads from the origin, and says whether the bytes are of the version that the node stands for.
fn fetch(
    parts: &Parts,
    caller: &Caller,
    node: &Node,
    content: Option<FileId>,
    offset: u64,
    buf: &mut [u8],
) -> Result<bool> {
    let describe = || {
        let state = node.read();
        let is_deleted = state.meta.origin_names().is_empty() && !state.is_detached();
        let is_ours = state.meta.is_being_written() || is_deleted;
        (state.meta.stamp, is_ours, content.is_none() || state.meta.content == content)
    };
    let descriptor = descriptors::for_reading(parts, caller, node)?;
    let (before, was_ours, _) = describe();
    if parts.origin.traits().local {
        // A write dates the file before it copies its bytes. Seeking waits for one under way.
        let _ = descriptor.file.seek(offset, false);
    }
    let count = descriptor.file.read(offset, buf)?;
    parts.counters.origin_read_bytes.add(count as u64);
    let stat = if was_ours { None } else { Some(descriptor.file.stamp(false)?) };
    let (after, is_ours, is_same_content) = describe();
    // Our own write-back moves the stamp too, and touches only bytes that no fetch wants.
    let holds = match (stat, after) {
        (Some(stat), Some(stamp)) if !is_ours && before == after => {
            let stable = parts.origin.traits().stable_identity;
            let is_dirty = || parts.names.has_unwritten(&node.read().meta);
            stamp.matches(&stat, stable)
                || (stamp.same_data(&stat) && stamp.same_file(&stat, stable) && is_dirty())
        }
        _ => true,
    };
    Ok(holds && is_same_content && count == buf.len() && descriptor.is_current(parts, node))
}
