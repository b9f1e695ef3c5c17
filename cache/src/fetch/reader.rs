//! Misses and readahead for one file: each absent block is fetched once, however many want it.

use std::ops::Range;
use std::sync::Arc;

use fcache_policy::Access;
use fcache_store::Extents;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::fetcher::Fetcher;
use super::readahead::{Prefetches, Readahead};
use crate::data::{CachedFile, Demand, Fetched, Fill};
use crate::names::Node;
use crate::options::Options;
use crate::threads::{POLL, Pool, guarded};
use crate::types::{Caller, Error, LockKey, LockMode, Opener, Result, span};

/// How often a read starts over because the origin's file changed under it.
pub const READ_ATTEMPTS: usize = 3;

/// What a run of this length may do to get room.
pub fn demand(options: &Options, run: u64) -> Demand {
    if options.sequential_threshold > 0 && run > options.sequential_threshold {
        Demand::FreeRoomOnly
    } else {
        Demand::Optional
    }
}

/// Fetches for one file, with the rights of one who opened it.
pub struct Reader<'a> {
    fetcher: &'a Arc<Fetcher>,
    caller: &'a Caller,
    opener: &'a Arc<Opener>,
    node: &'a Node,
    demand: Demand,
}

impl Fetcher {
    pub fn reader<'a>(
        self: &'a Arc<Self>,
        caller: &'a Caller,
        opener: &'a Arc<Opener>,
        node: &'a Node,
        demand: Demand,
    ) -> Reader<'a> {
        Reader { fetcher: self, caller, opener, node, demand }
    }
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
        self.fetcher.data.claim(file, range, state.meta.attr.size, access, self.demand)
    }

    /// Gets the missing ranges into `buf` through fills. False if the read must start over.
    pub fn fill(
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
        for _ in 0..READ_ATTEMPTS {
            let fills = self.claim(file, &range, Access::Read);
            for (fill, _) in fills.iter().skip(1).filter(|(_, is_new)| *is_new) {
                self.spawn(&self.fetcher.foreground, file, fill);
            }
            meanwhile.take().into_iter().for_each(|meanwhile| meanwhile());
            fills.iter().for_each(|(fill, _)| self.run(file, fill));
            for (fill, _) in &fills {
                let bytes = match self.wait(file, fill) {
                    // It may have been someone else's fetch, with their rights.
                    Err(error) if error.is_denial() => {
                        return self.fetch_refused(&missing, offset, buf);
                    }
                    Err(error) => return Err(error),
                    Ok(Fetched::Bytes(bytes)) => bytes,
                    Ok(Fetched::Moved) => return Ok(false),
                    Ok(Fetched::Cancelled) => continue,
                };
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
                still.add(&self.fetcher.data.read(
                    file,
                    run.start,
                    &mut buf[span(&run, offset)],
                    self.fetcher.settings.get().verify,
                )?);
            }
            missing = still;
            drop(state);
            if missing.is_empty() {
                return Ok(true);
            }
            if self.fetcher.data.usable().is_err() {
                break;
            }
        }
        self.fetch_uncached(&missing, offset, buf)
    }

    fn fetch_refused(&self, missing: &Extents, offset: u64, buf: &mut [u8]) -> Result<bool> {
        self.fetcher.with_file(self.caller, self.opener, self.node, |_| Ok(()))?;
        // The rights may have come with a write-back, which can have changed what is missing.
        let state = self.node.read();
        let file = self.fetcher.data.get(state.meta.content);
        let is_absent = |file: Arc<CachedFile>| missing.iter().all(|run| file.lacks(run));
        let is_same = state.meta.attr.size >= missing.end() && file.is_none_or(is_absent);
        drop(state);
        if is_same { self.fetch_uncached(missing, offset, buf) } else { Ok(false) }
    }

    pub fn fetch_uncached(&self, missing: &Extents, offset: u64, buf: &mut [u8]) -> Result<bool> {
        let _guard = self
            .fetcher
            .origin
            .lock(self.caller, &[(LockKey::Node(self.node.id), LockMode::Shared)])?;
        for run in missing.iter() {
            if !self.fetcher.fetch(
                self.caller,
                self.opener,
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

    /// Starts on what a sequential reader at `position` will want next.
    pub fn read_ahead(&self, readahead: &Mutex<Readahead>, file: &Arc<CachedFile>, position: u64) {
        let (fetcher, options) = (self.fetcher, self.fetcher.settings.get());
        let most_bytes = options.readahead.min(fetcher.data.sets().capacity() / 8);
        let size = self.node.read().meta.attr.size;
        let Some(next) = readahead.lock().next(position, size, most_bytes) else { return };
        let is_useless = file.was_refused()
            || !fetcher.names.is_cacheable(self.node)
            || fetcher.origin.is_offline(self.caller.volume())
            || fetcher.data.usable().is_err();
        let (throttle, rate) = (fetcher.origin.throttle(), options.migration_threshold);
        if file.holds(next.clone())
            || (!is_useless && throttle.try_take(next.end - next.start, rate))
        {
            let started = self.prefetch(file, &next);
            readahead.lock().advance(next.end, started);
        }
    }

    /// Has the absent blocks of a range fetched in the background.
    pub fn prefetch(&self, file: &Arc<CachedFile>, range: &Range<u64>) -> Prefetches {
        let mut started = Prefetches::default();
        if file.holds(range.clone()) {
            return started;
        }
        for (fill, is_new) in self.claim(file, range, Access::Prefetch) {
            if is_new {
                self.spawn(self.fetcher.prefetch_pool(), file, &fill);
                started.push(file, &fill);
            }
        }
        started
    }

    fn spawn(&self, pool: &Pool, file: &Arc<CachedFile>, fill: &Arc<Fill>) {
        let (fetcher, caller, node) =
            (self.fetcher.clone(), self.caller.detached(), self.node.clone());
        self.opener.identify_by(self.caller);
        let (opener, file, fill, demand) =
            (self.opener.clone(), file.clone(), fill.clone(), self.demand);
        pool.spawn(move || fetcher.reader(&caller, &opener, &node, demand).run(&file, &fill));
    }

    /// Does a fill, unless another thread has taken it.
    pub fn run(&self, file: &CachedFile, fill: &Arc<Fill>) {
        if !fill.take() {
            return;
        }
        self.opener.identify_by(self.caller);
        // Others may be waiting for this fill, so it goes on if our own caller gives up.
        let (fetcher, caller) = (self.fetcher, &self.caller.detached());
        let done = guarded(|| {
            fetcher.activity.running()?;
            let _guard =
                fetcher.origin.lock(caller, &[(LockKey::Node(self.node.id), LockMode::Shared)])?;
            let range = fill.range();
            let mut bytes = vec![0; (range.end - range.start) as usize];
            let is_current = fetcher.fetch(
                caller,
                self.opener,
                self.node,
                Some(file.id),
                range.start,
                &mut bytes,
            )?;
            let _active = fetcher.activity.begin()?;
            fetcher.data.expect(bytes.len() as u64);
            let fetched = if is_current || !fill.is_sound() {
                Fetched::Bytes(Arc::new(bytes))
            } else {
                Fetched::Moved
            };
            // Still under the lock, so that no change to the origin comes in between.
            fetcher.data.finish(file, fill, Ok(fetched));
            Ok(())
        });
        match done {
            Ok(()) => {
                fetcher.revalidator.prepare_for_outage(caller, self.opener.credentials(), self.node)
            }
            Err(error) => fetcher.data.finish(file, fill, Err(error)),
        }
        fetcher.resolver.close_if_unused(self.node);
    }

    pub fn wait(&self, file: &CachedFile, fill: &Arc<Fill>) -> Result<Fetched> {
        let is_stranded = || {
            self.fetcher
                .origin
                .stranded_before(self.caller.volume())
                .is_some_and(|at| fill.began < at)
        };
        loop {
            match fill.outcome.wait(POLL) {
                Some(Err(Error::Refused(Errno::STALE))) => return Ok(Fetched::Moved),
                Some(result) => return result,
                None if is_stranded() => self.fetcher.data.abandon(file, fill),
                None => self.fetcher.origin.may_ask(self.caller)?,
            }
        }
    }
}
