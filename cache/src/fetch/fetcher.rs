//! Reading a file's bytes from the origin, and knowing which version they are of.

use crate::threads::descriptor_share;
use std::ops::Range;
use std::sync::Arc;

use derive_new::new;
use fcache_store::FileId;

use super::revalidate::Revalidator;
use crate::data::{CachedFile, DataCache};
use crate::names::{NameCache, Node};
use crate::options::Settings;
use crate::origin::{Origin, OriginFile};
use crate::pending::{Needs, PendingChanges};
use crate::resolver::Resolver;
use crate::stats::Counters;
use crate::threads::{Activity, Pool};
use crate::types::{Caller, LockKey, LockMode, Opener, Result, Stamp};

#[derive(new)]
#[allow(clippy::too_many_arguments)]
pub struct Fetcher {
    pub(super) settings: Arc<Settings>,
    counters: Arc<Counters>,
    pub(super) activity: Arc<Activity>,
    pub(super) data: Arc<DataCache>,
    pub(super) names: Arc<NameCache>,
    pub(super) origin: Arc<Origin>,
    pub(super) resolver: Arc<Resolver>,
    pending: Arc<PendingChanges>,
    pub(super) revalidator: Arc<Revalidator>,
    /// Runs the I/O that a caller is waiting for.
    pub(super) foreground: Arc<Pool>,
    #[new(value = r#"Pool::new("prefetch", descriptor_share(24))"#)]
    prefetch: Pool,
}

impl Fetcher {
    pub(super) fn prefetch_pool(&self) -> &Pool {
        &self.prefetch
    }

    /// The node's cached file, made if it has none, for bytes about to be fetched.
    pub fn content(&self, node: &Node) -> Result<Arc<CachedFile>> {
        self.data.usable()?;
        let mut state = node.write();
        if self.data.get(state.meta.content).is_none() {
            state.meta.racy = state.meta.stamp.is_some_and(|stamp| stamp.is_racy());
        }
        self.names.content_of(&mut state)
    }

    /// Learns what became of a file that turned out not to be the cached version.
    pub fn catch_up(&self, caller: &Caller, node: &Node) -> Result<()> {
        self.resolver.descriptors().outdate_recent(node);
        self.revalidator.check_node(caller, node)?;
        let has_unwritten = self.names.has_unwritten(&node.read().meta);
        if has_unwritten {
            self.pending.flush(caller, &[node.id], Needs::Everything)
        } else {
            Ok(())
        }
    }

    /// Runs `act` on a descriptor that reads the node's file for `opener`.
    pub fn with_file<T>(
        &self,
        caller: &Caller,
        opener: &Opener,
        node: &Node,
        act: impl Fn(&OriginFile) -> Result<T>,
    ) -> Result<T> {
        opener.identify_by(caller);
        self.revalidator.with_shown_rights(caller, opener.credentials(), node, || {
            let _guard = self.origin.lock(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
            act(&self.resolver.for_reading(caller, opener, node)?.file)
        })
    }

    /// Reads a range past the cache. `None` unless the origin has the version of `stamp`.
    pub fn read_version(
        &self,
        caller: &Caller,
        opener: &Opener,
        node: &Node,
        stamp: &Stamp,
        range: &Range<u64>,
    ) -> Result<Option<Vec<u8>>> {
        let read = self.with_file(caller, opener, node, |file| {
            let mut bytes = vec![0; (range.end - range.start) as usize];
            let (count, stat) = (file.read(range.start, &mut bytes)?, file.stamp(false)?);
            self.counters.origin_read_bytes.add(count as u64);
            let is_same = stamp.same_data(&stat) && stamp.same_file(&stat);
            Ok((is_same && count == bytes.len()).then_some(bytes))
        });
        self.resolver.close_if_unused(node);
        read
    }

    /// Reads a file that keeps changing while it is read, as the origin has it at this moment.
    pub fn read_changing(
        &self,
        caller: &Caller,
        opener: &Opener,
        node: &Node,
        offset: u64,
        buf: &mut [u8],
    ) -> Result<usize> {
        self.pending.flush(caller, &[node.id], Needs::Everything)?;
        let _guard = self.origin.lock(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
        let count = self.resolver.for_reading(caller, opener, node)?.file.read(offset, buf)?;
        self.counters.origin_read_bytes.add(count as u64);
        Ok(count)
    }

    /// Reads from the origin, and says whether the bytes are of the version that the node stands
    /// for, and for which it has the cached file `content`. The caller holds the node's lock.
    pub(super) fn fetch(
        &self,
        caller: &Caller,
        opener: &Opener,
        node: &Node,
        content: Option<FileId>,
        offset: u64,
        buf: &mut [u8],
    ) -> Result<bool> {
        let describe = || {
            let state = node.read();
            let is_deleted = state.meta.origin_names().is_empty() && !state.is_detached();
            let is_ours = state.meta.is_being_written() || state.is_in_burst || is_deleted;
            (state.meta.stamp, is_ours, content.is_none() || state.meta.content == content)
        };
        let descriptor = self.resolver.for_reading(caller, opener, node)?;
        let (before, was_ours, _) = describe();
        if descriptor.file.traits().local {
            // A write dates the file before it copies its bytes. Seeking waits for one under way.
            let _ = descriptor.file.seek(offset, false);
        }
        let count = descriptor.file.read(offset, buf)?;
        self.counters.origin_read_bytes.add(count as u64);
        let stat = if was_ours { None } else { Some(descriptor.file.stamp(false)?) };
        let (after, is_ours, is_same_content) = describe();
        // Our own writes move the stamp too, and touch only bytes that no fetch wants.
        let holds = match (stat, after) {
            (Some(stat), Some(stamp)) if !is_ours && before == after => {
                let is_dirty = || self.names.has_unwritten(&node.read().meta);
                stamp.matches(&stat)
                    || (stamp.same_data(&stat) && stamp.same_file(&stat) && is_dirty())
            }
            _ => true,
        };
        Ok(holds
            && is_same_content
            && count == buf.len()
            && self.resolver.is_current(&descriptor, node))
    }
}
