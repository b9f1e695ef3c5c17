//! Reading: hits from the cache, and misses through a [`Reader`](crate::fetch::Reader).

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use derive_new::new;
use fcache_policy::Access;
use rustix::io::Errno;

use super::handle::Handle;
use super::heat::HeatRecorder;
use crate::data::DataCache;
use crate::fetch::{Fetcher, Lookahead, READ_ATTEMPTS, Revalidator, demand};
use crate::names::NameCache;
use crate::options::Settings;
use crate::origin::Origin;
use crate::stats::Counters;
use crate::types::{Caller, Result, overlap, span};

#[derive(new)]
#[allow(clippy::too_many_arguments)]
pub struct Reads {
    pub(super) settings: Arc<Settings>,
    pub(super) counters: Arc<Counters>,
    pub(super) data: Arc<DataCache>,
    pub(super) names: Arc<NameCache>,
    pub(super) origin: Arc<Origin>,
    pub(super) revalidator: Arc<Revalidator>,
    pub(super) fetcher: Arc<Fetcher>,
    lookahead: Arc<Lookahead>,
    pub(super) heat: Arc<HeatRecorder>,
}

impl Reads {
    #[cfg(test)]
    pub fn fetcher(&self) -> &Arc<Fetcher> {
        &self.fetcher
    }

    pub fn read(
        &self,
        caller: &Caller,
        handle: &Handle,
        offset: u64,
        buf: &mut [u8],
    ) -> Result<usize> {
        let (node, opener, options) = (&handle.node, handle.file.opener(), self.settings.get());
        let mut run = None;
        for _ in 0..READ_ATTEMPTS {
            self.revalidator.node(caller, node)?;
            if node.read().kernel_cache.has_unannounced_change() {
                // The kernel has not asked for attributes first, so this is for a mapping.
                self.names.announce_change(&mut node.write());
            }
            let state = node.read();
            let range = overlap(
                &(offset..offset.saturating_add(buf.len() as u64)),
                &(0..state.meta.attr.size),
            );
            if range.is_empty() {
                return Ok(0);
            }
            if state.lost.as_ref().is_some_and(|lost| lost.overlaps(range.clone())) {
                return Err(Errno::IO.into());
            }
            let (buf, version) = (&mut buf[span(&range, offset)], state.version);
            let file = self.data.get(state.meta.content);
            let missing = match &file {
                Some(file) => self.data.read(file, offset, buf, options.verify),
                None => Ok(range.clone().into()),
            };
            drop(state);
            let missing = missing.inspect_err(|error| {
                tracing::error!("{}", self.names.locate(error.clone(), node))
            })?;
            if !missing.is_empty() {
                self.origin.may_ask(caller)?;
                opener.identify_by(caller);
            }
            let run =
                *run.get_or_insert_with(|| self.count(caller, handle, &range, missing.is_empty()));
            let reader = self.fetcher.reader(caller, opener, node, demand(&options, run));
            if let Some(file) = &file {
                self.data.touch(file, &range, Access::Read);
            }
            if missing.is_empty() {
                file.inspect(|file| reader.read_ahead(&handle.readahead, file, range.end));
                return Ok(buf.len());
            }
            let _waiting = self.origin.throttle().foreground();
            let file =
                self.names.is_cacheable(node).then(|| self.fetcher.content(node).ok()).flatten();
            let is_whole = match file {
                Some(file) => reader.fill(&file, &missing, offset, buf, || {
                    reader.read_ahead(&handle.readahead, &file, range.end)
                }),
                None => reader.fetch_uncached(&missing, offset, buf),
            };
            match is_whole {
                Ok(true) if node.read().version == version => return Ok(buf.len()),
                Err(error) if !error.is_absence() => return Err(error),
                _ => self.fetcher.catch_up(caller, node)?,
            }
        }
        self.fetcher.read_changing(caller, opener, node, offset, buf)
    }

    /// Counts a read once, and returns the length of the sequential run that it is part of.
    pub(super) fn count(
        &self,
        caller: &Caller,
        handle: &Handle,
        range: &Range<u64>,
        is_hit: bool,
    ) -> u64 {
        if is_hit { &self.counters.read_hits } else { &self.counters.read_misses }.add(1);
        self.heat.record(&handle.node, range, false);
        if !handle.has_read.swap(true, Ordering::Relaxed) {
            // Only now is it certain that the open has finished dropping them.
            if let Some(epoch) = handle.drops_pages {
                handle.node.write().kernel_cache.kept = epoch;
            }
            handle.node.read().kernel_cache.note_pages();
            self.lookahead.file_read(caller, &handle.node);
        }
        let len = range.end - range.start;
        let run = handle.streams.lock().observe(range.start, len);
        let unwanted = handle.readahead.lock().observe(len, run, is_hit);
        unwanted.cancel(&self.data);
        run
    }
}
