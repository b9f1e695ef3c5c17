//! Moving a node to another file of the origin: a conflict copy, or its own file made again.

use fcache_store::Extents;

use super::changes::PendingChanges;
use crate::data::EDIT_BYTES;
use crate::journal::{Lag, Purpose, RANGE_BYTES, Record, Reservation};
use crate::names::{Change, Node};
use crate::types::{
    Attr, Credentials, END, Error, Link, Name, Result, Stamp, Stat, WritebackState, Xattrs,
};

/// Beyond this many separate ranges, clean bytes are left out of a conflict copy.
const MOST_COPIED_RUNS: u64 = 1024;

impl PendingChanges {
    /// The ranges of a file that the cache lacks, and that a copy would lack too.
    pub fn gaps(&self, node: &Node) -> Extents {
        let meta = &node.read().meta;
        let size = meta.attr.size;
        self.data.get(meta.content).map_or_else(|| (0..size).into(), |file| file.absent(size))
    }

    /// Makes all cached bytes dirty, so that write-back fills a new file with them.
    pub fn claim_for_copy(&self, node: &Node) -> Result<()> {
        let state = node.read();
        let (file, node_bytes) = (self.data.get(state.meta.content), state.record_bytes());
        drop(state);
        let most_runs = MOST_COPIED_RUNS.max(self.journal.capacity() / 1024);
        file.iter()
            .filter(|file| file.runs() > most_runs)
            .for_each(|file| self.data.drop_clean(file, 0..END));
        let runs = file.map_or(0, |file| file.runs());
        let mut room =
            self.reserve_completion(3 * node_bytes + 3 * EDIT_BYTES + runs * 2 * RANGE_BYTES)?;
        let (_state, file) = self.logged(node, Purpose::Completion, Lag::Overdue)?;
        self.data.claim_all(&file, &mut room)?;
        self.queue.add(node.id, true);
        Ok(())
    }

    /// Reserves the room for [`Self::move_to_copy`] or [`Self::move_to_remade`].
    pub fn reserve_for_copy(&self, node: &Node) -> Result<Reservation<'_>> {
        let dirs: Vec<Node> = node
            .read()
            .meta
            .names
            .iter()
            .filter_map(|link| self.names.get(link.dir).ok())
            .collect();
        let bytes = self.names.change().record_bytes(&[dirs, vec![node.clone()]].concat());
        self.reserve_completion(2 * bytes + 1024 + self.gaps(node).runs() as u64 * 2 * RANGE_BYTES)
    }

    /// Has the node stand for a conflict copy that was just made, empty, at a name that is held.
    /// Returns the ranges that the copy will lack.
    pub fn move_to_copy(
        &self,
        node: &Node,
        dir: &Node,
        name: &Name,
        stat: &Stat,
        room: &mut Reservation,
    ) -> Result<Extents> {
        let mut change = self.names.change();
        for Link { dir, name } in change.state(node).meta.names.clone() {
            let dir = self.names.get(dir)?;
            change.detach(&dir, &name, node);
            change.expire_listing(&dir);
            self.names.tell_kernel(change.state(&dir), |kernel| kernel.forget_name(dir.id, &name));
        }
        change.attach(dir, name, node);
        change.release_name(dir, name);
        change.expire_listing(dir);
        self.names.tell_kernel(change.state(dir), |kernel| kernel.forget_data(dir.id));
        rebase(&mut change, node, stat);
        let meta = change.edit(node);
        meta.attr = Attr {
            nlink: 1,
            mode: stat.attr.mode,
            uid: stat.attr.uid,
            gid: stat.attr.gid,
            ..meta.attr
        };
        let maker = meta.first_writer();
        let pending = meta.pending.get_or_insert_default();
        (pending.origin_names, pending.unsent.mode, pending.times_by) =
            (meta.names.clone(), false, None);
        // The copy is its maker's, whom the origin has let read all of it.
        pending.writers = vec![maker];
        pending.overrides_mode = true;
        let (size, content) = (meta.attr.size, self.data.get(meta.content).ok_or(Error::Bypassed)?);
        let state = change.state(node);
        // Writes may have filled some of the gaps since the name was chosen.
        let lost = content.absent(size);
        state.lost = (state.is_open() && !lost.is_empty()).then(|| Box::new(lost.clone()));
        self.names.forget_attr(state);
        self.data.zero_all(&content, &lost, Record::node(&state.meta), room)?;
        change.commit(room, Vec::new()).map(|()| lost)
    }

    /// Has the node stand for its file, which was just made again, empty.
    pub fn move_to_remade(
        &self,
        node: &Node,
        stat: &Stat,
        maker: &Credentials,
        room: &mut Reservation,
    ) -> Result<()> {
        let mut change = self.names.change();
        rebase(&mut change, node, stat);
        let meta = change.edit(node);
        let has_same_owners = (meta.attr.uid, meta.attr.gid) == (stat.attr.uid, stat.attr.gid);
        let pending = meta.pending.get_or_insert_default();
        if !has_same_owners {
            // The mode was chosen for other owners.
            pending.unsent.mode = false;
        } else if !pending.unsent.mode {
            (pending.unsent.mode, pending.mode_by) = (true, Some(maker.clone()));
        }
        if pending.ops == 0 {
            meta.adopt_ownership(stat);
        }
        change.commit(room, Vec::new())
    }
}

fn rebase(change: &mut Change, node: &Node, stat: &Stat) {
    let state = change.state(node);
    state.version = state.version.wrapping_add(1);
    state.kernel_cache.begin_epoch();
    state.incarnation = state.incarnation.wrapping_add(1);
    let meta = change.edit(node);
    (meta.stamp, meta.xattrs) = (Some(Stamp::of(stat)), Xattrs::Unknown);
    let pending = meta.pending.get_or_insert_default();
    (pending.writeback, pending.unsent.times) = (WritebackState::Unsynced, true);
}
