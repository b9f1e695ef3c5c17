//! Operations on a file's data as a whole: finding holes, copying, and lending it to the kernel.

use std::sync::Arc;

use fcache_store::PAGE;
use rustix::io::Errno;

use crate::data::Backing;
use crate::handle::Handle;
use crate::names::Node;
use crate::parts::Parts;
use crate::types::{Caller, LockKey, LockMode, Result};
use crate::write::{self, WriteMode};
use crate::{descriptors, read, revalidate};

const MOST_COPY_BYTES: u64 = 4 << 20;

pub fn seek(
    parts: &Arc<Parts>,
    caller: &Caller,
    node: &Node,
    offset: u64,
    hole: bool,
) -> Result<u64> {
    revalidate::node(parts, caller, node)?;
    let state = node.read();
    let (attr, file) = (state.meta.attr, parts.data.get(state.meta.content));
    let is_origins = state.meta.stamp.is_some()
        && !parts.names.has_unwritten(&state.meta)
        && state.meta.ops() == 0;
    let zeroed = file.map(|file| file.zeroed()).unwrap_or_default();
    // The kernel keeps writes to a mapping from us, and what a conflict copy lacks is no zeros.
    let knows_holes = state.writers == 0 && state.lost.is_none();
    drop(state);
    if offset >= attr.size {
        return Err(Errno::NXIO.into());
    }
    if !knows_holes {
        return Ok(if hole { attr.size } else { offset });
    }
    if is_origins && attr.blocks * 512 < attr.size && !parts.origin.is_offline() {
        let _guard = parts.enter(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
        return Ok(descriptors::for_reading(parts, caller, node)?.file.seek(offset, hole)?);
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

pub fn copy(
    parts: &Arc<Parts>,
    caller: &Caller,
    from: (&Handle, u64),
    to: (&Handle, u64),
    len: u64,
) -> Result<u64> {
    // Too much work for the thread that serves hits, and too much to do twice.
    caller.may_wait()?;
    let (mut buf, mut copied) = (vec![0; len.min(1 << 20) as usize], 0);
    let how = WriteMode { clear_setid: caller.uid() != 0, ..WriteMode::default() };
    while copied < len.min(MOST_COPY_BYTES) {
        let piece = &mut buf[..(len - copied).min(1 << 20) as usize];
        let step = read::read(parts, caller, from.0, from.1.saturating_add(copied), piece)
            .and_then(|count| {
                write::write(parts, caller, to.0, to.1.saturating_add(copied), &piece[..count], how)
                    .map(|()| count)
            });
        match step {
            Ok(0) => break,
            Ok(count) => copied += count as u64,
            Err(error) if copied == 0 => return Err(error),
            Err(_) => break,
        }
    }
    Ok(copied)
}

pub fn backing(parts: &Parts, caller: &Caller, node: &Node) -> Result<Option<Backing>> {
    /// Verifying this much takes no longer than handing the call to another thread.
    const QUICK_BYTES: u64 = 256 << 10;
    let state = node.read();
    let size = state.meta.attr.size;
    let Some(file) =
        parts.data.get(state.meta.content).filter(|file| size > 0 && file.holds(0..size))
    else {
        return Ok(None);
    };
    drop(state);
    if size > QUICK_BYTES && !parts.data.is_verified(&file, size) {
        caller.may_wait()?;
    }
    let backing = parts.data.lend(&file, size)?;
    if backing.is_some() {
        parts.counters.read_hits.add(1);
        if parts.settings.get().hot_track {
            parts.heat.record(node.id.0, 0, 1, false, parts.now_ms());
        }
    }
    Ok(backing)
}
