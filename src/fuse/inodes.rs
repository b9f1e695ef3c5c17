//! The kernel's inodes, and what passthrough demands of them.
//!
//! An inode's number is its node's id. But all opens of one inode must agree on passthrough and on
//! the backing file, and an open cannot be revoked. So when a file changes under a passthrough
//! open, its inode is retired, as if the file had been replaced: it keeps the old version for those
//! who have it open, and lookups give the node an alias. An open of a retired inode gets ESTALE,
//! upon which the kernel looks the name up again.
//!
//! Without passthrough, nothing here keeps state or takes a lock.

use std::collections::HashMap;
use std::collections::hash_map::Entry as Slot;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use fcache_cache::{Attr, Backing, Entry, NodeId};
use fuser::{BackingId, Errno, INodeNo};
use parking_lot::{Mutex, MutexGuard};

/// Aliases count down from here, far from the engine's ids.
const FIRST_ALIAS: u64 = u64::MAX - 1;

#[derive(Default)]
pub struct Inodes {
    /// Present under passthrough.
    table: OnceLock<Mutex<Table>>,
    refused: AtomicBool,
}

#[derive(Default)]
struct Table {
    open: HashMap<INodeNo, Opens>,
    aliases: HashMap<INodeNo, Alias>,
    /// The alias that lookups of a node give.
    current: HashMap<NodeId, INodeNo>,
    aliases_made: u64,
}

struct Alias {
    node: NodeId,
    lookups: u64,
}

/// Counted until the release arrives, so never fewer than the kernel has.
struct Opens {
    count: usize,
    through: Option<Through>,
}

struct Through {
    id: Arc<BackingId>,
    /// Keeps the engine from punching holes in the file.
    backing: Backing,
    attr: Attr,
    retired: bool,
}

/// A data file that holds all of a node, and the node's attributes at the time.
pub struct Offer {
    pub backing: Backing,
    pub attr: Attr,
}

/// How the kernel is to read an open file.
pub enum Route {
    Daemon { may_keep_pages: bool },
    Through(Arc<BackingId>),
}

impl Inodes {
    pub fn enable_passthrough(&self) {
        self.table.get_or_init(Mutex::default);
    }

    pub fn node(&self, inode: INodeNo) -> NodeId {
        let aliased = self.table().and_then(|table| Some(table.aliases.get(&inode)?.node));
        aliased.unwrap_or(NodeId(inode.0))
    }

    /// The inodes besides its own under which the kernel knows `node`.
    pub fn aliases_of(&self, node: NodeId) -> Vec<INodeNo> {
        let Some(table) = self.table() else {
            return Vec::new();
        };
        table
            .aliases
            .iter()
            .filter(|(_, alias)| alias.node == node)
            .map(|(&inode, _)| inode)
            .collect()
    }

    /// The inode to give the kernel for `entry`, which counts as one lookup of it.
    pub fn announce(&self, entry: &Entry) -> INodeNo {
        let own = INodeNo(entry.id.0);
        let Some(mut table) = self.table() else {
            return own;
        };
        let mut inode = table.current.get(&entry.id).copied().unwrap_or(own);
        if table.retired_attr(inode, &entry.attr).is_some() {
            inode = INodeNo(FIRST_ALIAS - table.aliases_made);
            table.aliases_made += 1;
            table.aliases.insert(inode, Alias { node: entry.id, lookups: 0 });
            table.current.insert(entry.id, inode);
        }
        if let Some(alias) = table.aliases.get_mut(&inode) {
            alias.lookups += 1;
        }
        inode
    }

    /// Takes back lookups of `inode`, and returns the node that they count for.
    pub fn forget(&self, inode: INodeNo, lookups: u64) -> NodeId {
        let own = NodeId(inode.0);
        let Some(mut table) = self.table() else {
            return own;
        };
        let Some(alias) = table.aliases.get_mut(&inode) else {
            return own;
        };
        let node = alias.node;
        alias.lookups = alias.lookups.saturating_sub(lookups);
        if alias.lookups == 0 {
            table.aliases.remove(&inode);
            if table.current.get(&node) == Some(&inode) {
                table.current.remove(&node);
            }
        }
        node
    }

    /// The attributes that `inode` shows in place of its node's `latest`, if it is retired.
    pub fn retired_attr(&self, inode: INodeNo, latest: &Attr) -> Option<Attr> {
        self.table()?.retired_attr(inode, latest)
    }

    /// Whether an [`Offer`] could make a difference to an open of `inode`.
    pub fn wants_offer(&self, inode: INodeNo) -> bool {
        self.table().is_some_and(|table| match table.open.get(&inode) {
            Some(opens) => opens.through.is_some(),
            None => !self.refused.load(Relaxed),
        })
    }

    /// Counts an open, and routes it as the other opens of `inode` are routed.
    pub fn open(
        &self,
        inode: INodeNo,
        offer: Option<Offer>,
        register: impl FnOnce(&Backing) -> io::Result<BackingId>,
    ) -> Result<Route, Errno> {
        let Some(mut table) = self.table() else {
            return Ok(Route::Daemon { may_keep_pages: true });
        };
        // The engine's word on the kernel's pages is about the node's own inode.
        let may_keep_pages = !table.aliases.contains_key(&inode);
        let opens = match table.open.entry(inode) {
            Slot::Vacant(slot) => {
                let through = offer.and_then(|Offer { backing, attr }| {
                    let id =
                        register(&backing).inspect_err(|error| self.note_refusal(error)).ok()?;
                    Some(Through { id: Arc::new(id), backing, attr, retired: false })
                });
                slot.insert(Opens { count: 0, through })
            }
            Slot::Occupied(slot) => {
                let opens = slot.into_mut();
                if let Some(through) = &mut opens.through {
                    through.retired |=
                        offer.is_none_or(|offer| offer.backing.version != through.backing.version);
                    if through.retired {
                        return Err(Errno::ESTALE);
                    }
                }
                opens
            }
        };
        opens.count += 1;
        Ok(match &opens.through {
            Some(through) => Route::Through(Arc::clone(&through.id)),
            None => Route::Daemon { may_keep_pages },
        })
    }

    pub fn close(&self, inode: INodeNo) {
        let Some(mut table) = self.table() else {
            return;
        };
        let Some(opens) = table.open.get_mut(&inode) else {
            return;
        };
        opens.count -= 1;
        if opens.count == 0 {
            let closed = table.open.remove(&inode);
            // Closing the last descriptor of an evicted data file frees its blocks, which is slow.
            drop(table);
            drop(closed);
        }
    }

    fn table(&self) -> Option<MutexGuard<'_, Table>> {
        self.table.get().map(Mutex::lock)
    }

    fn note_refusal(&self, error: &io::Error) {
        let reason = match error.raw_os_error() {
            Some(libc::EPERM) => "it needs root",
            Some(libc::ELOOP) => "the cache is on a stacked filesystem",
            Some(libc::ENOMEM | libc::ENOSPC) => return,
            _ => &error.to_string(),
        };
        if !self.refused.swap(true, Relaxed) {
            tracing::warn!("passthrough is unavailable ({reason}); reads take the ordinary path");
        }
    }
}

impl Table {
    fn retired_attr(&mut self, inode: INodeNo, latest: &Attr) -> Option<Attr> {
        let through = self.open.get_mut(&inode)?.through.as_mut()?;
        through.retired |= (through.attr.size, through.attr.mtime) != (latest.size, latest.mtime);
        through.retired.then_some(through.attr)
    }
}
