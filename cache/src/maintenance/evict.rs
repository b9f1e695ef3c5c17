//! Forgetting a tree on request: its clean data, and what the origin said about its names.

use std::sync::Arc;

use derive_new::new;

use super::shortfall::{Shortfall, Shortfalls};
use super::trees::{Linked, Trees};
use crate::data::DataCache;
use crate::names::{NameCache, Node};
use crate::types::Result;

#[derive(new)]
pub struct Evictor {
    data: Arc<DataCache>,
    names: Arc<NameCache>,
    trees: Arc<Trees>,
}

impl Evictor {
    /// Returns the data that stays.
    pub fn evict(&self, top: &Node) -> Result<Vec<Shortfall>> {
        let (kept, mut linked) = (Shortfalls::default(), Linked::default());
        self.trees.for_each_known(top, |node| {
            self.names.matched(node);
            self.expire(node);
            let (content, is_pinned) = {
                let meta = &node.read().meta;
                (meta.content, meta.pinned)
            };
            let Some(file) = self.data.get(content).filter(|_| linked.is_first(node)) else {
                return;
            };
            if !is_pinned {
                self.data.evict_clean(&file);
            }
            let reason = match file.cached_bytes() {
                0 => return,
                _ if is_pinned => "pinned; see 'fcache pins'",
                _ if file.has_unwritten() => "not on the origin yet; run 'fcache flush' first",
                _ => "open and in use",
            };
            kept.add(reason.into(), false, file.cached_bytes(), self.names.path(node));
        })?;
        Ok(kept.into_list())
    }

    fn expire(&self, node: &Node) {
        let mut change = self.names.change();
        let state = change.state(node);
        if state.meta.stamp.is_none() {
            return;
        }
        state.meta.expired = true;
        if state.meta.ops() == 0 {
            state.meta.xattrs.expire();
        }
        self.names.mark(state);
        self.names.announce_change(state);
        state.kernel_cache.expire();
        if state.meta.is_directory() {
            for name in change.absent_names(node) {
                self.names
                    .tell_kernel(change.state(node), |kernel| kernel.forget_name(node.id, &name));
            }
            change.expire_listing(node);
        }
    }
}
