//! Questions about a file's data as a whole: where its holes are, and lending it to the kernel.

use std::sync::Arc;

use fcache_store::PAGE;
use rustix::io::Errno;

use super::handle::Handle;
use super::read::Reads;
use crate::data::{Backing, CachedFile};
use crate::names::Node;
use crate::origin::OriginFile;
use crate::types::{Caller, Error, Result};

impl Reads {
    pub fn seek(&self, caller: &Caller, handle: &Handle, offset: u64, hole: bool) -> Result<u64> {
        let node = &handle.node;
        self.revalidator.node(caller, node)?;
        let state = node.read();
        let (attr, file) = (state.meta.attr, self.data.get(state.meta.content));
        let is_origins = state.meta.stamp.is_some()
            && !self.names.has_unwritten(&state.meta)
            && state.meta.ops() == 0;
        let zeroed = file.map(|file| file.zeroed()).unwrap_or_default();
        // The kernel keeps writes to a mapping from us, and what a conflict copy lacks is no zeros.
        let knows_holes = !state.is_open_for_writing() && state.lost.is_none();
        drop(state);
        if offset >= attr.size {
            return Err(Errno::NXIO.into());
        }
        if !knows_holes {
            return Ok(if hole { attr.size } else { offset });
        }
        if is_origins && attr.blocks * 512 < attr.size && !self.origin.is_offline(caller.volume()) {
            let seek = |file: &OriginFile| match file.seek(offset, hole).map_err(Error::from) {
                // An SMB client fails at this now and then, for a file that it can read.
                Err(error) if error.is(Errno::IO) => Ok(if hole { attr.size } else { offset }),
                found => found,
            };
            return self.fetcher.with_file(caller, handle.file.opener(), node, seek);
        }
        // Whatever is not known to be a hole may be called data.
        let ends = |end: u64| if end >= attr.size { attr.size } else { end / PAGE * PAGE };
        let mut holes = zeroed
            .iter()
            .map(|run| run.start.next_multiple_of(PAGE)..ends(run.end))
            .filter(|run| !run.is_empty() && run.end > offset);
        match (holes.next(), hole) {
            (Some(next), true) => Ok(next.start.max(offset)),
            (None, true) => Ok(attr.size),
            (Some(here), false) if here.contains(&offset) && here.end == attr.size => {
                Err(Errno::NXIO.into())
            }
            (Some(here), false) if here.contains(&offset) => Ok(here.end),
            (_, false) => Ok(offset),
        }
    }

    pub fn backing(&self, caller: &Caller, node: &Node) -> Result<Option<Backing>> {
        /// Verifying this much takes no longer than handing the call to another thread.
        const QUICK_BYTES: u64 = 256 << 10;
        let state = node.read();
        let size = state.meta.attr.size;
        let is_whole = |file: &Arc<CachedFile>| size > 0 && file.holds(0..size);
        let file = self.data.get(state.meta.content).filter(|_| !state.is_open_for_writing());
        let Some(file) = file.filter(is_whole) else { return Ok(None) };
        drop(state);
        if size > QUICK_BYTES && !self.data.is_verified(&file, size) {
            caller.may_wait()?;
        }
        let backing = self.data.lend(&file, size)?;
        if backing.is_some() {
            self.counters.read_hits.add(1);
            self.heat.record_open(node.id);
        }
        Ok(backing)
    }
}
