//! Finding a node by its id alone, for a file handle or for a kernel that an earlier engine served.
//!
//! The index holds nodes by directory. A directory's header names its parent, and the kernel's
//! references come with theirs. For any other id, all rows are read once.

use rustc_hash::FxHashSet;
use rustix::io::Errno;

use super::cache::NameCache;
use super::node::Node;
use crate::types::{NodeId, Result};

/// Each directory on the way up takes a frame of the stack.
const MOST_VISITED: usize = 2048;

impl NameCache {
    /// A node that the kernel has a reference to.
    pub fn referenced(&self, id: NodeId) -> Result<Node> {
        self.get(id).or_else(|_| {
            let is_inherited = self.inherited.lock().contains_key(&id);
            if is_inherited { self.find(id) } else { self.get_once_inserted(id) }
        })
    }

    /// Any node that the cache knows.
    pub fn find(&self, id: NodeId) -> Result<Node> {
        self.find_from(id, &mut FxHashSet::default()).ok_or(Errno::STALE.into())
    }

    fn find_from(&self, id: NodeId, visited: &mut FxHashSet<NodeId>) -> Option<Node> {
        let hints: [&dyn Fn() -> Option<NodeId>; 3] = [
            &|| Some(self.inherited.lock().get(&id)?.dir),
            &|| Some(self.header(id)?.link?.dir),
            &|| self.parents.of(id, &self.journal),
        ];
        for hint in hints {
            if let Ok(node) = self.get(id) {
                return Some(node);
            }
            // Outdated rows may lead in a circle.
            let above = hint().and_then(|dir| {
                let is_new = visited.len() < MOST_VISITED && visited.insert(dir);
                if is_new { self.find_from(dir, visited) } else { self.get(dir).ok() }
            });
            if let Some(dir) = above {
                let _ = self.in_directory(&dir, |_, _| ());
            }
        }
        self.get(id).ok()
    }
}
