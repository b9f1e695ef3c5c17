//! The kernel's inodes, and what passthrough demands of them.
//!
//! An inode's number is its node's id. But all opens of one inode must agree on passthrough and on
//! the backing file, and an open cannot be revoked. So when a file changes or gets a writer under a
//! passthrough open, its inode is retired, as if the file had been replaced: it keeps the old version
//! for those who have it open, and lookups give the node an alias. Only the inode that lookups give
//! can be opened, so no two have pages. Any other gets ESTALE, upon which the kernel looks the name
//! up again, once.
//!
//! Without passthrough, nothing here keeps state or takes a lock.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, UNIX_EPOCH};

use fcache_cache::{Attr, Backing, Entry, NodeId};
use fuser::{BackingId, Errno, INodeNo};
use parking_lot::{Mutex, MutexGuard};

use super::kernel_state::{KernelState, PassedThrough};
use crate::sys;

/// Aliases count down from here, far from the engine's ids.
const FIRST_ALIAS: u64 = u64::MAX - 1;
/// How long a file is not passed through after a writer was sent to look it up again.
const WRITERS_RETURN: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Inodes {
    /// Present under passthrough.
    table: OnceLock<(Mutex<Table>, Arc<File>)>,
    refused: AtomicBool,
}

#[derive(Default)]
struct Table {
    open: HashMap<INodeNo, Opens>,
    aliases: HashMap<INodeNo, Alias>,
    /// The alias that lookups of a node give.
    current: HashMap<NodeId, INodeNo>,
    /// It starts from the time, so that a file handle from an earlier mount finds no other file.
    aliases_made: u64,
    /// When a writer of each node last got ESTALE.
    awaited: HashMap<NodeId, Instant>,
}

struct Alias {
    node: NodeId,
    lookups: u64,
}

/// Counted until the release arrives, so never fewer than the kernel has.
#[derive(Default)]
struct Opens {
    count: usize,
    through: Option<Through>,
}

struct Through {
    file: PassedThrough,
    /// Keeps the engine from punching holes in the file. An earlier daemon's open has none.
    backing: Option<Backing>,
    retired: bool,
    device: Arc<File>,
}

impl Drop for Through {
    fn drop(&mut self) {
        // It fails only once the connection has ended.
        let _ = sys::close_backing(self.device.as_fd(), self.file.id);
    }
}

/// A data file that holds all of a node, and the node's attributes at the time.
pub struct Offer {
    pub backing: Backing,
    pub attr: Attr,
}

/// Keeps an inode from being passed through, for a request that is to write to it.
pub struct Writer(Arc<Inodes>, INodeNo);

impl Drop for Writer {
    fn drop(&mut self) {
        self.0.close(self.1);
    }
}

impl Inodes {
    /// Starts from the aliases and the opens in `state`.
    pub fn enable_passthrough(&self, device: File, state: &KernelState) {
        let (device, now) = (Arc::new(device), UNIX_EPOCH.elapsed().unwrap_or_default());
        let mut table = Table { aliases_made: now.as_micros() as u64, ..Table::default() };
        for (inode, node, lookups) in state.aliases() {
            table.aliases.insert(INodeNo(inode), Alias { node, lookups });
            table.aliases_made = table.aliases_made.max(FIRST_ALIAS - inode + 1);
            let newest = table.current.entry(node).or_insert(INodeNo(inode));
            newest.0 = newest.0.min(inode);
        }
        for open in state.files.values() {
            let (inode, node) = (INodeNo(open.inode), state.node(open.inode));
            let opens = table.open.entry(inode).or_default();
            opens.count += 1;
            if let Some(file) = open.through.as_deref().copied() {
                let new =
                    || Through { file, backing: None, retired: false, device: device.clone() };
                opens.through.get_or_insert_with(new);
            } else if inode.0 == node.0 {
                // Only the inode that lookups give can have pages.
                table.current.remove(&node);
            }
        }
        let replaced: Vec<_> =
            table.open.keys().copied().filter(|inode| !table.is_current(*inode)).collect();
        for inode in replaced {
            table.through(inode).into_iter().for_each(|through| through.retired = true);
        }
        self.table.get_or_init(|| (Mutex::new(table), device));
    }

    /// Counts a lookup of the very `inode` that a file handle names.
    pub fn announce_again(&self, inode: INodeNo) {
        if let Some(mut table) = self.table() {
            table.aliases.entry(inode).and_modify(|alias| alias.lookups += 1);
        }
    }

    pub fn node(&self, inode: INodeNo) -> NodeId {
        self.table().map_or(NodeId(inode.0), |table| table.node(inode))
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
        let Some(mut table) = self.table() else {
            return INodeNo(entry.id.0);
        };
        let mut inode = table.current(entry.id);
        if table.through(inode).is_some_and(|through| through.is_retired_by(&entry.attr)) {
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

    /// The attributes that `inode` shows in place of its node's `latest`, if it is retired. The
    /// kernel must not keep them, since it will not hear of changes through another inode.
    pub fn retired_attr(&self, inode: INodeNo, latest: &Attr) -> Option<Attr> {
        let mut table = self.table()?;
        let is_current = table.is_current(inode);
        let Some(through) = table.through(inode) else {
            return (!is_current).then_some(*latest);
        };
        let Attr { size, blocks, mtime, .. } = through.file.attr;
        through.is_retired_by(latest).then_some(Attr { size, blocks, mtime, ..*latest })
    }

    /// Whether an [`Offer`] could make a difference to an open of `inode`.
    pub fn wants_offer(&self, inode: INodeNo) -> bool {
        self.table().is_some_and(|table| match table.open.get(&inode) {
            Some(opens) => opens.through.is_some(),
            None => !self.refused.load(Relaxed) && !table.awaits_writer(inode),
        })
    }

    /// The inode that lookups give in place of `inode`, if that is another.
    pub fn successor(&self, inode: INodeNo) -> Option<INodeNo> {
        let table = self.table()?;
        Some(table.current(table.node(inode))).filter(|current| *current != inode)
    }

    /// Has lookups give a node's own `inode` again, if neither that nor the alias is in use, and
    /// returns the alias. A bind mount of the file cannot look it up, and would get ESTALE for ever.
    pub fn reinstate(&self, inode: INodeNo) -> Option<INodeNo> {
        let (mut table, node) = (self.table()?, NodeId(inode.0));
        let alias = *table.current.get(&node)?;
        let is_in_use = [inode, alias].iter().any(|inode| table.open.contains_key(inode));
        (!is_in_use && !table.awaits_writer(inode)).then(|| table.current.remove(&node))?
    }

    /// Gives ESTALE if the writer needs another inode, which the next lookup then gives.
    pub fn admit_writer(self: &Arc<Self>, inode: INodeNo) -> Result<Option<Writer>, Errno> {
        let Some(mut table) = self.table() else {
            return Ok(None);
        };
        if table.is_current(inode) && table.through(inode).is_none() {
            table.open.entry(inode).or_default().count += 1;
            return Ok(Some(Writer(Arc::clone(self), inode)));
        }
        let node = table.node(inode);
        let current = table.current(node);
        table.through(current).into_iter().for_each(|through| through.retired = true);
        table.awaited.retain(|_, at| at.elapsed() < WRITERS_RETURN);
        table.awaited.insert(node, Instant::now());
        Err(Errno::ESTALE)
    }

    /// Counts an open. It is passed through if the other opens of `inode` are, or it is the first
    /// and has an `offer`.
    pub fn open(
        &self,
        inode: INodeNo,
        offer: Option<Offer>,
    ) -> Result<Option<PassedThrough>, Errno> {
        let Some((table, device)) = self.table.get() else {
            return Ok(None);
        };
        let mut table = table.lock();
        if !table.is_current(inode) {
            return Err(Errno::ESTALE);
        }
        let is_awaited = table.awaits_writer(inode);
        let opens = table.open.entry(inode).or_default();
        let offer = offer.filter(|offer| offer.backing.is_current());
        if let Some(through) = &mut opens.through {
            through.take_in(offer);
            if through.retired {
                return Err(Errno::ESTALE);
            }
        } else if opens.count == 0 && !is_awaited {
            let register = |offer| {
                Through::register(device, offer).inspect_err(|error| self.note_refusal(error)).ok()
            };
            opens.through = offer.and_then(register);
        }
        opens.count += 1;
        Ok(opens.through.as_ref().map(|through| through.file))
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
        self.table.get().map(|(table, _)| table.lock())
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
    fn node(&self, inode: INodeNo) -> NodeId {
        self.aliases.get(&inode).map_or(NodeId(inode.0), |alias| alias.node)
    }

    fn current(&self, node: NodeId) -> INodeNo {
        self.current.get(&node).copied().unwrap_or(INodeNo(node.0))
    }

    fn is_current(&self, inode: INodeNo) -> bool {
        self.current(self.node(inode)) == inode
    }

    fn through(&mut self, inode: INodeNo) -> Option<&mut Through> {
        self.open.get_mut(&inode)?.through.as_mut()
    }

    fn awaits_writer(&self, inode: INodeNo) -> bool {
        self.awaited.get(&self.node(inode)).is_some_and(|at| at.elapsed() < WRITERS_RETURN)
    }
}

impl Through {
    fn register(device: &Arc<File>, Offer { backing, attr }: Offer) -> io::Result<Self> {
        let inode = backing.file.metadata()?.ino();
        let id = BackingId::create_raw(device, &backing.file)?;
        let file = PassedThrough { id, key: backing.key(), inode, attr };
        Ok(Self { file, backing: Some(backing), retired: false, device: Arc::clone(device) })
    }

    /// Retires it unless a further open is offered the same data file.
    fn take_in(&mut self, offer: Option<Offer>) {
        let is_same = |backing: &Backing| {
            backing.key() == self.file.key
                && backing.file.metadata().is_ok_and(|file| file.ino() == self.file.inode)
        };
        self.retired |= offer.is_none();
        self.backing =
            self.backing.take().or_else(|| offer.map(|offer| offer.backing).filter(is_same));
        self.retired |= !self.backing.as_ref().is_some_and(Backing::is_current);
    }

    /// Takes in the node's `latest` attributes, unless they are of another version.
    fn is_retired_by(&mut self, latest: &Attr) -> bool {
        let shown = &mut self.file.attr;
        let is_current =
            self.backing.as_ref().map_or(shown.mtime == latest.mtime, Backing::is_current);
        self.retired |= shown.size != latest.size || !is_current;
        if !self.retired {
            *shown = *latest;
        }
        self.retired
    }
}
