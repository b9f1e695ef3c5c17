//! `flock` and `fcntl` locks that are taken on the origin.
//!
//! Each owner has a descriptor of its own there, so the origin decides between two owners on this
//! machine as it does between machines. What was written under a lock is on the origin before the
//! lock is released, and what is cached is checked after one is taken.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use derive_new::new;
use fcache_store::Extents;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::io::Errno;

use super::handle::Handle;
use crate::fetch::Revalidator;
use crate::names::{NameCache, Node, NodeKey};
use crate::origin::{LockGuard, Origin};
use crate::pending::{Needs, PendingChanges};
use crate::resolver::{Deposit, Descriptor, Purpose, Resolver};
use crate::threads::POLL;
use crate::types::{
    Caller, Error, FileLock, LockKey, LockKind, LockMode, LockOwner, Opening, Result, Stamp, Time,
};
use crate::writeback::Direct;

/// A server dates files by a clock that stands still for up to this long. Two changes within one
/// tick leave the same stamp, so no lock is released in the tick in which its file changed.
const CLOCK_TICK: Duration = Duration::from_millis(10);
/// A file that is dated further from our clock than this has not changed within the tick.
const MOST_CLOCK_SKEW_SECS: u64 = 3600;
const WHOLE_FILE: Range<u64> = 0..u64::MAX;

#[derive(new)]
pub struct Locks {
    names: Arc<NameCache>,
    origin: Arc<Origin>,
    resolver: Arc<Resolver>,
    pending: Arc<PendingChanges>,
    revalidator: Arc<Revalidator>,
    direct: Arc<Direct>,
    #[new(default)]
    files: Mutex<FxHashMap<NodeKey, Arc<Mutex<Locked>>>>,
}

/// One file's locks. Its mutex is only taken with the file's [`LockKey::Locking`].
struct Locked {
    holders: Vec<Holder>,
    /// The file's stamp, and since when that is known.
    stamp: Option<(Stamp, Instant)>,
    /// The directory that counts it.
    dir: Option<Node>,
}

impl Drop for Locked {
    fn drop(&mut self) {
        self.dir.iter().for_each(|dir| dir.write().locked_files -= 1);
    }
}

struct Holder {
    owner: LockOwner,
    handle: u64,
    held: Extents,
    deposit: Deposit,
    descriptor: Descriptor,
}

impl Holder {
    fn relabel(&self, node: &Node) {
        let Self { owner, handle, .. } = *self;
        self.deposit.relabel(node.id, Purpose::Locks { owner, handle, held: self.held.clone() });
    }

    fn set(&mut self, node: &Node, kind: LockKind, range: &Range<u64>) -> Result<()> {
        self.descriptor.file.lock(self.owner, kind, range)?;
        match kind {
            LockKind::Unlocked => self.held.remove(range.clone()),
            _ => self.held.insert(range.clone()),
        }
        self.relabel(node);
        Ok(())
    }
}

impl Locks {
    /// Whether anyone on this machine may hold a lock on the file.
    pub fn has_any(&self, node: &Node) -> bool {
        self.files.lock().contains_key(&node.key())
    }

    /// Takes over the locks that an earlier engine held through `descriptor`.
    pub fn adopt(
        &self,
        node: &Node,
        descriptor: Descriptor,
        owner: LockOwner,
        handle: u64,
        held: Extents,
    ) {
        let holder = self.holder(node, descriptor, owner, handle, held);
        self.locked(node).lock().holders.push(holder);
    }

    fn locked(&self, node: &Node) -> Arc<Mutex<Locked>> {
        let new = || {
            let dir = self.names.parent(node).inspect(|dir| dir.write().locked_files += 1);
            Arc::new(Mutex::new(Locked { holders: Vec::new(), stamp: None, dir }))
        };
        self.files.lock().entry(node.key()).or_insert_with(new).clone()
    }

    fn holder(
        &self,
        node: &Node,
        descriptor: Descriptor,
        owner: LockOwner,
        handle: u64,
        held: Extents,
    ) -> Holder {
        let purpose = Purpose::Locks { owner, handle, held: held.clone() };
        let deposit =
            self.resolver.descriptors().custody().deposit(node.id, &descriptor.file, purpose);
        Holder { owner, handle, held, deposit, descriptor }
    }

    /// Runs `act` with sole use of a file's locks.
    fn with_locks<T>(
        &self,
        _: LockGuard,
        node: &Node,
        act: impl FnOnce(&mut Locked) -> Result<T>,
    ) -> Result<T> {
        let locked = self.locked(node);
        let mut locked = locked.lock();
        let outcome = act(&mut locked);
        if locked.holders.is_empty() {
            self.files.lock().remove(&node.key());
        }
        outcome
    }

    fn lock_file(&self, caller: &Caller, node: &Node) -> Result<LockGuard<'_>> {
        self.origin.lock(caller, &[(LockKey::Locking(node.id), LockMode::Exclusive)])
    }

    /// Takes, changes or releases a lock. Gives `EAGAIN` if another is in the way.
    pub fn set(&self, caller: &Caller, handle: &Handle, lock: &FileLock) -> Result<()> {
        let node = &handle.node;
        if lock.kind == LockKind::Unlocked && !self.has_any(node) {
            return Ok(());
        }
        self.origin.may_ask(caller)?;
        self.with_locks(self.lock_file(caller, node)?, node, |locked| {
            let is_first = locked.holders.iter().all(|holder| holder.held.is_empty());
            let own = locked.holders.iter().find(|holder| holder.owner == lock.owner);
            let holds_some = own.is_some_and(|own| own.held.overlaps(lock.range.clone()));
            if holds_some && lock.kind != LockKind::Exclusive {
                self.publish(caller, handle, locked)?;
            } else if lock.kind == LockKind::Unlocked {
                return Ok(());
            }
            let holder = self.holder_for(caller, handle, lock, &mut locked.holders)?;
            caller.attempt_change(|| holder.set(node, lock.kind, &lock.range), |()| true)?;
            if lock.kind == LockKind::Unlocked {
                return Ok(());
            }
            if let Err(error) = self.catch_up(caller, handle, &holder.descriptor, is_first) {
                // If this fails too, the lock ends with its handle.
                let _ = (!holds_some).then(|| holder.set(node, LockKind::Unlocked, &lock.range));
                return Err(error);
            }
            locked.note_stamp(node);
            Ok(())
        })
    }

    /// The kind and the range of a lock that stands in the way of this one.
    pub fn in_way(
        &self,
        caller: &Caller,
        handle: &Handle,
        lock: &FileLock,
    ) -> Result<Option<(LockKind, Range<u64>)>> {
        self.origin.may_ask(caller)?;
        self.with_locks(self.lock_file(caller, &handle.node)?, &handle.node, |locked| {
            let probe = FileLock { kind: LockKind::Unlocked, ..lock.clone() };
            let holder = self.holder_for(caller, handle, &probe, &mut locked.holders)?;
            Ok(holder.descriptor.file.lock_in_way(lock.kind, &lock.range)?)
        })
    }

    /// Releases all locks of the owners that `is_closing` picks by themselves and by their handle.
    /// That happens also if the file cannot be written back, which is then the error.
    pub fn release(
        &self,
        caller: &Caller,
        handle: &Handle,
        is_closing: impl Fn(LockOwner, u64) -> bool,
    ) -> Result<()> {
        let node = &handle.node;
        if !self.has_any(node) {
            return Ok(());
        }
        caller.may_wait()?;
        caller.begin_change()?;
        // Locks must not stay for ever, so this goes on whatever becomes of the caller.
        let caller = &caller.detached();
        let turn = loop {
            match self.lock_file(caller, node) {
                Err(Error::Offline) => std::thread::sleep(POLL),
                turn => break turn?,
            }
        };
        self.with_locks(turn, node, |locked| {
            let is_closing = |holder: &Holder| is_closing(holder.owner, holder.handle);
            let holds_some =
                locked.holders.iter().any(|own| is_closing(own) && !own.held.is_empty());
            let published = if holds_some { self.publish(caller, handle, locked) } else { Ok(()) };
            for holder in locked.holders.extract_if(.., |holder| is_closing(holder)) {
                // Others may share the descriptor. If this fails, the last close releases them.
                let unlock =
                    || holder.descriptor.file.lock(holder.owner, LockKind::Unlocked, &WHOLE_FILE);
                let _ = (!holder.held.is_empty()).then(unlock);
            }
            published
        })
    }

    /// The owner's holder, with a descriptor that can take this kind of lock.
    fn holder_for<'a>(
        &self,
        caller: &Caller,
        handle: &Handle,
        lock: &FileLock,
        holders: &'a mut Vec<Holder>,
    ) -> Result<&'a mut Holder> {
        let (node, opener) = (&handle.node, handle.file.opener());
        let needs_writer = lock.kind == LockKind::Exclusive && opener.can_write();
        let own = holders.iter().position(|holder| holder.owner == lock.owner);
        let is_fit = |at: &usize| {
            let Holder { held, descriptor, .. } = &holders[*at];
            (descriptor.file.can_write() || !needs_writer)
                && (!held.is_empty() || self.resolver.is_usable(descriptor, node))
        };
        if let Some(at) = own.filter(is_fit) {
            return Ok(&mut holders[at]);
        }
        self.pending.flush(caller, &[node.id], Needs::Names)?;
        if node.read().meta.stamp.is_none() {
            // It was deleted before the origin had it.
            return Err(Errno::NOLCK.into());
        }
        opener.identify_by(caller);
        let opening = if opener.can_write() { Opening::Write } else { opener.reading() };
        let guard = self.origin.lock(caller, &[(LockKey::Node(node.id), LockMode::Shared)])?;
        let descriptor = self.resolver.open_apart(caller, node, opening, opener.credentials())?;
        drop(guard);
        let mut fresh = self.holder(node, descriptor, lock.owner, lock.handle, Extents::default());
        // A descriptor that cannot write has only shared locks, which two can hold at once.
        for run in own.iter().flat_map(|at| holders[*at].held.iter()) {
            fresh.set(node, LockKind::Shared, &run)?;
        }
        if let Some(old) = own.map(|at| holders.swap_remove(at)).filter(|old| !old.held.is_empty())
        {
            old.descriptor.file.lock(old.owner, LockKind::Unlocked, &WHOLE_FILE)?;
        }
        Ok(holders.push_mut(fresh))
    }

    /// Drops what other machines have outdated, here and in the kernel. A lock often stands for the
    /// files beside its own too, such as a database's journal.
    fn catch_up(
        &self,
        caller: &Caller,
        handle: &Handle,
        descriptor: &Descriptor,
        is_first: bool,
    ) -> Result<()> {
        let node = &handle.node;
        self.revalidator.by_descriptor(caller, node, &descriptor.file)?;
        if descriptor.file.traits().guesses_dates() {
            // An SMB lock shuts out all other descriptors, those of its own machine too.
            let descriptor = descriptor.renewed(node);
            self.resolver.descriptors().keep(node, descriptor.clone());
            if descriptor.file.can_write() && handle.file.opener().can_write() {
                self.direct.flush(node, &handle.file)?;
                self.direct.attach(node, &handle.file, descriptor);
            }
        }
        if is_first {
            self.names.expire_siblings(node);
        }
        self.names.drop_stale_pages(caller, node)
    }

    /// Has the origin show other machines all that was written here, to the file and beside it.
    fn publish(&self, caller: &Caller, handle: &Handle, locked: &mut Locked) -> Result<()> {
        let node = &handle.node;
        let siblings =
            locked.dir.iter().flat_map(|dir| self.names.children(dir, 0, usize::MAX)).flatten();
        let is_dirty =
            |sibling: &Node| sibling.id != node.id && self.names.has_work(&sibling.read().meta);
        let dirty: Vec<_> =
            siblings.filter_map(|(.., node)| is_dirty(&node).then_some(node.id)).collect();
        // One that is stuck need have nothing to do with the lock.
        let _ = self.pending.flush(caller, &dirty, Needs::Everything);
        self.names.collect_mapped_writes(node);
        self.pending.flush(caller, &[node.id], Needs::Everything)?;
        self.direct.flush(node, &handle.file)?;
        self.direct.end_burst(caller, node)?;
        let Some((stamp, since)) = locked.note_stamp(node) else { return Ok(()) };
        if stamp.is_racy() {
            node.write().meta.racy = true;
        } else if stamp.ctime.secs.abs_diff(Time::now().secs) < MOST_CLOCK_SKEW_SECS {
            std::thread::sleep(CLOCK_TICK.saturating_sub(since.elapsed()));
        }
        Ok(())
    }
}

impl Locked {
    fn note_stamp(&mut self, node: &Node) -> Option<(Stamp, Instant)> {
        let stamp = node.read().meta.stamp?;
        self.stamp.take_if(|(known, _)| *known != stamp);
        Some(*self.stamp.get_or_insert_with(|| (stamp, Instant::now())))
    }
}
