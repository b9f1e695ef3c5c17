//! Telling the kernel what to drop, in the order that `kernel_cache` explains.

use std::ffi::OsStr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::cache::NameCache;
use super::kernel_cache::{Kernel, Stale};
use super::node::{Node, State};
use crate::types::{Attr, Caller, NodeId, Result};

/// The time that a thread gets to wake up and take in its answer.
const WAKING_TIME: Duration = Duration::from_millis(25);

impl Node {
    /// Notes that `caller` is sure to get this size. Returns whether stale pages will outlast that.
    pub fn tell_size(&self, caller: &Caller, size: u64) -> bool {
        self.if_stale(|stale| {
            let is_known = stale.size == size;
            if !is_known {
                let told = Some((caller.pid(), Instant::now()));
                *stale = Stale { size, told, is_unannounced: false };
            }
            is_known
        })
        .unwrap_or(false)
    }

    /// Whether the kernel may have taken `offset` for the end of the file.
    pub fn may_end_at(&self, offset: u64) -> bool {
        let state = &mut *self.write();
        let (size, least) = (state.meta.attr.size, &mut state.kernel_cache.least_size);
        least.take_if(|_| offset == size);
        least.map_or(offset == size, |least| offset >= least.min(size))
    }

    /// Notes that the kernel has extended the file by itself, which drops no page.
    pub fn end_write(&self, end: u64) {
        self.if_stale(|stale| stale.size = stale.size.max(end));
    }

    fn if_stale<T>(&self, edit: impl FnOnce(&mut Stale) -> T) -> Option<T> {
        self.read().kernel_cache.stale.as_ref()?;
        self.write().kernel_cache.stale.as_deref_mut().map(edit)
    }
}

impl NameCache {
    /// Runs `tell` if a kernel may hold something of the node.
    pub fn tell_kernel(&self, state: &State, tell: impl FnOnce(&dyn Kernel)) {
        if let Some(kernel) =
            self.kernel.as_deref().filter(|_| state.lookups > 0 || state.meta.id == NodeId::ROOT)
        {
            tell(kernel);
        }
    }

    /// Has the kernel ask again about a node, its names, and the names that it lacks.
    pub fn recall(&self, state: &State) {
        state.kernel_cache.expire();
        self.tell_kernel(state, |kernel| {
            kernel.forget_attr(state.meta.id);
            let own = state.meta.names.iter().filter(|_| !state.meta.is_directory());
            own.for_each(|link| kernel.forget_name(link.dir, &link.name));
            let absent = state.directory.iter().flat_map(|directory| directory.absent.keys());
            absent.for_each(|name| kernel.forget_name(state.meta.id, name));
        });
    }

    /// Tells the kernel of a change to a node, or to a `name` in it, whose caller did not wait.
    pub fn announce_late_change(&self, node: &Node, name: Option<&OsStr>) {
        let state = node.read();
        state.kernel_cache.expire();
        self.tell_kernel(&state, |kernel| {
            kernel.forget_data(node.id);
            name.inspect(|name| kernel.forget_name(node.id, name));
        });
    }

    /// Notes that the kernel's pages are stale. `known` are the attributes that it has with them.
    pub fn outdate_pages(&self, state: &mut State, known: &Attr) {
        // A mapping never asks, and a store to it would write a stale page back.
        let (is_open, may_be_mapped) = (state.is_open(), state.is_open_for_writing());
        let State { meta, kernel_cache: cached, .. } = state;
        cached.begin_epoch();
        cached.least_size =
            Some(cached.least_size.map_or(known.size, |least| least.min(known.size)));
        if is_open {
            let first = || Box::new(Stale { size: known.size, told: None, is_unannounced: true });
            cached.stale.get_or_insert_with(first).is_unannounced = true;
        }
        let same_rights = known.rights() == meta.attr.rights();
        let same_size = cached.stale.as_ref().is_some_and(|stale| stale.size == meta.attr.size);
        let will_ask = !cached.is_believed() || (cached.has_written.load(Relaxed) && same_rights);

        if !will_ask || (may_be_mapped && same_size && same_rights) {
            self.announce_change(state);
        }
    }

    /// Sends the notice for stale pages, for a kernel that does not ask.
    pub fn announce_change(&self, state: &mut State) {
        if let Some(stale) = &mut state.kernel_cache.stale {
            stale.is_unannounced = false;
        }
        self.tell_kernel(state, |kernel| kernel.forget_data(state.meta.id));
    }

    /// Returns when the kernel has passed on what was stored to mappings of the file.
    pub fn collect_mapped_writes(&self, node: &Node) {
        if node.read().is_open_for_writing() {
            self.kernel.as_deref().inspect(|kernel| kernel.forget_data_now(node.id));
        }
    }

    /// Returns when stale pages are gone, without overtaking the answer that told of the change.
    pub fn drop_stale_pages(&self, caller: &Caller, node: &Node) -> Result<()> {
        caller.may_wait()?;
        let news = || {
            let cached = &node.read().kernel_cache;
            cached.stale.as_ref().map(|stale| (cached.epoch, stale.told))
        };
        let Some((epoch, told)) = news() else { return Ok(()) };
        // A process outside the daemon's namespace has no number.
        if let Some((_, when)) = told.filter(|(pid, _)| *pid != caller.pid() || *pid == 0) {
            std::thread::sleep(WAKING_TIME.saturating_sub(when.elapsed()));
        }
        // Otherwise another reader has done this, or a newer answer is on its way.
        if news().is_some_and(|(_, latest)| latest == told) {
            self.kernel.as_deref().inspect(|kernel| kernel.forget_data_now(node.id));
            let cached = &mut node.write().kernel_cache;
            cached.stale.take_if(|_| cached.epoch == epoch);
        }
        Ok(())
    }
}
