//! How long a node's attributes hold, and refreshing them after a change of our own.

use std::time::Duration;

use super::cache::NameCache;
use super::node::{Node, State};
use crate::threads::POLL;
use crate::types::{Attr, Kind, Result, Stamp, Stat, Trust, trust};

impl State {
    /// How much longer its attributes hold, if they do.
    pub fn validity(&self, trust: &Trust) -> Option<Duration> {
        let meta = &self.meta;
        let checked = trust.left(meta.checked).filter(|_| !meta.expired);
        let is_detached_file = self.is_detached() && self.is_open();
        if (meta.is_orphan() && !is_detached_file) || meta.stamp.is_none() {
            Some(trust.full())
        } else if meta.ops() > 0 || meta.is_being_written() {
            // While we are at work on it, the origin cannot tell us anything.
            checked.or(Some(trust.full().min(POLL)))
        } else {
            checked
        }
    }
}

impl NameCache {
    /// Takes in the origin's attributes after a change of ours that left the data alone.
    pub fn refresh(&self, state: &mut State, stat: &Stat) {
        let is_file = state.meta.attr.kind == Kind::File;
        let is_same = state.meta.stamp.is_none_or(|stamp| {
            (state.meta.has_same_bytes(stat) || !is_file) && stamp.same_file(stat)
        });
        let shown = state.meta.attr;
        if !is_same {
            state.meta.expired = true;
        } else if self.has_unwritten(&state.meta) || state.meta.ops() > 0 {
            state.meta.stamp = Some(Stamp::of(stat));
            if state.meta.ops() == 0 {
                state.meta.adopt_ownership(stat);
            }
        } else {
            state.meta.adopt(stat);
            (state.meta.checked, state.meta.expired) = (trust::now(), false);
        }
        if shown.rights() != state.meta.attr.rights() {
            self.forget_attr(state);
        }
        if !self.settings.get().exclusive {
            // The new ctime may also stand for someone else's change.
            state.meta.xattrs.expire();
        }
        (state.changed, state.device) = (self.tick(), stat.device);
        state.has_hidden_links =
            state.meta.names.len() > 1 && stat.attr.nlink < 2 && !stat.may_hide_links;
        self.save(state);
    }

    /// Takes in the origin's attributes after a change of ours to the data or the mtime. Without
    /// them, or with a `size` other than the change explains, nothing cached can be vouched for.
    pub fn adopt_change(&self, state: &mut State, stat: &Result<Stat>, size: Option<u64>) {
        let known = state.meta.attr;
        if let Ok(stat) = stat {
            state.meta.adopt(stat);
            state.meta.attr.mtime = stat.attr.mtime;
            state.meta.checked = trust::now();
        }
        if state.is_in_burst && !self.settings.get().exclusive {
            // The new ctime may also stand for someone else's change.
            state.meta.xattrs.expire();
        }
        (state.meta.expired, state.is_in_burst) = (stat.is_err(), false);
        if stat.as_ref().is_ok_and(|stat| size.is_none_or(|size| size == stat.attr.size)) {
            self.save(state);
        } else {
            self.drop_content(state, known);
        }
    }

    /// Has the origin asked again about all that shares a directory with `node`.
    pub fn expire_siblings(&self, node: &Node) {
        let Some(dir) = self.parent(node).filter(|dir| dir.read().meta.stamp.is_some()) else {
            return;
        };
        self.change().expire_listing(&dir);
        let entries = self.children(&dir, 0, usize::MAX).unwrap_or_default();
        for (.., sibling) in entries.iter().filter(|(.., sibling)| sibling.id != node.id) {
            let mut state = sibling.write();
            if !std::mem::replace(&mut state.meta.expired, true) {
                self.recall(&state);
            }
        }
    }

    /// Has the kernel ask again for a node's attributes.
    pub fn forget_attr(&self, state: &State) {
        self.tell_kernel(state, |kernel| kernel.forget_attr(state.meta.id));
    }

    /// An append has gone to another place than `offset`, where the kernel has cached it.
    pub fn note_misplaced_write(&self, state: &mut State, offset: u64) {
        let known = Attr { size: offset, ..state.meta.attr };
        self.outdate_pages(state, &known);
    }
}
