//! What the kernel holds of this mount: inodes and open files. The kernel cannot be asked, so each
//! daemon keeps count, and the next one starts from that.
//!
//! These types pass between releases in postcard encoding: fields keep their order, and new variants
//! go at the end.

use std::collections::HashMap;

use fcache_cache::{Attr, Inheritance, NodeId};
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
pub struct KernelState {
    inodes: HashMap<u64, Known>,
    /// The inodes whose numbers are not their nodes'.
    aliases: HashMap<u64, NodeId>,
    pub(super) files: HashMap<u64, Open>,
    /// The cached files that each inode was passed through to. A mapping may outlast its handle.
    lent: HashMap<u64, Vec<u64>>,
    /// The last change of names in each directory. The kernel allows one at a time.
    attempts: HashMap<NodeId, Attempt>,
    unsynced: Option<Vec<NodeId>>,
}

#[derive(Serialize, Deserialize)]
struct Known {
    dir: NodeId,
    lookups: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Open {
    pub inode: u64,
    pub can_write: bool,
    pub saved: Vec<u8>,
    pub through: Option<Box<PassedThrough>>,
    /// An error that its next `fsync` or close must report, or 0.
    pub errno: i32,
}

/// The backing file of an open.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct PassedThrough {
    /// The number that the kernel has registered it under.
    pub id: u32,
    /// The engine's.
    pub key: u64,
    /// On the cache's disk.
    pub inode: u64,
    pub attr: Attr,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Attempt {
    pub request: u64,
    /// The node that had the name before.
    pub subject: Option<NodeId>,
}

/// Each is recorded before the kernel gets the answer that it belongs to.
#[derive(Serialize, Deserialize)]
pub enum Event {
    /// With no directory, the one that is known stays.
    LookedUp {
        inode: u64,
        node: NodeId,
        dir: Option<NodeId>,
    },
    Forgotten {
        inode: u64,
        lookups: u64,
    },
    Moved {
        node: NodeId,
        dir: NodeId,
    },
    Opened(u64, Open),
    Failed {
        file: u64,
        errno: i32,
    },
    Closed(u64),
    Attempted(NodeId, Option<Attempt>),
    /// The daemon's last word, from [`fcache_cache::Engine::hand_over`].
    HandedOver(Vec<NodeId>),
}

impl KernelState {
    pub(super) fn apply(&mut self, event: Event) {
        match event {
            Event::LookedUp { inode, node, dir } => {
                let known =
                    self.inodes.entry(inode).or_insert(Known { dir: NodeId::ROOT, lookups: 0 });
                (known.dir, known.lookups) = (dir.unwrap_or(known.dir), known.lookups + 1);
                self.aliases.extend((inode != node.0).then_some((inode, node)));
            }
            Event::Forgotten { inode, lookups } => self.forget(inode, lookups),
            Event::Moved { node, dir } => {
                _ = self.inodes.entry(node.0).and_modify(|known| known.dir = dir)
            }
            Event::Opened(number, open) => {
                if let Some(through) = &open.through {
                    let lent = self.lent.entry(open.inode).or_default();
                    lent.extend((!lent.contains(&through.key)).then_some(through.key));
                }
                self.files.insert(number, open);
            }
            Event::Failed { file, errno } => {
                _ = self.files.entry(file).and_modify(|open| open.errno = errno)
            }
            Event::Closed(number) => _ = self.files.remove(&number),
            Event::Attempted(dir, Some(attempt)) => _ = self.attempts.insert(dir, attempt),
            Event::Attempted(dir, None) => _ = self.attempts.remove(&dir),
            Event::HandedOver(unsynced) => self.unsynced = Some(unsynced),
        }
    }

    fn forget(&mut self, inode: u64, lookups: u64) {
        let Some(known) = self.inodes.get_mut(&inode) else { return };
        known.lookups = known.lookups.saturating_sub(lookups);
        if known.lookups == 0 {
            self.inodes.remove(&inode);
            self.aliases.remove(&inode);
            self.lent.remove(&inode);
            self.attempts.remove(&NodeId(inode));
            if self.inodes.len() < self.inodes.capacity() / 8 {
                self.inodes.shrink_to(self.inodes.len().max(512) * 2);
            }
        }
    }

    pub(super) fn node(&self, inode: u64) -> NodeId {
        self.aliases.get(&inode).copied().unwrap_or(NodeId(inode))
    }

    /// Each alias, with its node and its count of lookups.
    pub(super) fn aliases(&self) -> impl Iterator<Item = (u64, NodeId, u64)> {
        self.aliases
            .iter()
            .filter_map(|(inode, node)| Some((*inode, *node, self.inodes.get(inode)?.lookups)))
    }

    pub(super) fn attempt_in(&self, dir: NodeId) -> Option<Attempt> {
        self.attempts.get(&dir).copied()
    }

    /// The engine's share, for the daemon that takes over.
    pub fn bequeath(&mut self) -> Inheritance {
        let mut inheritance = Inheritance::default();
        let reference =
            |(inode, known): (&u64, &Known)| (self.node(*inode), known.dir, known.lookups);
        inheritance.references = self.inodes.iter().map(reference).collect();
        let handle =
            |(number, open): (&u64, &Open)| (*number, self.node(open.inode), open.saved.clone());
        inheritance.handles = self.files.iter().map(handle).collect();
        inheritance.lent = self.lent.values().flatten().copied().collect();
        inheritance.unsynced = self.unsynced.take();
        inheritance
    }
}
