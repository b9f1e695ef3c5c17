//! Telling the kernel to forget what it has cached.
//!
//! The kernel takes locks for this that callers hold while they wait for the daemon. So the engine
//! only queues, and a thread that holds no lock sends. A notice that is already queued is not
//! queued again. What overflows the queue is left to the kernel's own timeouts. A notice that a
//! reader waits for is sent by that reader's worker, so that no other file can hold it up.

use std::collections::{HashSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Write};
use std::mem;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use fcache_cache::{Kernel, NodeId};
use fuser::{INodeNo, Notifier};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::inodes::Inodes;

const MOST_QUEUED: usize = 1 << 17;
const MOST_RELEASED_AT_ONCE: usize = 512;
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// The queue of notices for the kernel.
#[derive(Default)]
pub struct Invalidations {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    order: VecDeque<Notice>,
    queued: HashSet<Notice>,
    overflowed: bool,
    recipient: Option<Arc<Recipient>>,
    /// The notices that the kernel is working on.
    under_way: usize,
    stopped: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Notice {
    Data(NodeId),
    Attr(NodeId),
    Name(NodeId, OsString),
    Release { node: NodeId, parent: NodeId, name: OsString },
}

impl Notice {
    fn released(&self) -> Option<NodeId> {
        if let Self::Release { node, .. } = self { Some(*node) } else { None }
    }
}

/// The kernel's end of a mount.
pub(super) struct Recipient {
    pub kernel: Notifier,
    pub device: File,
    pub inodes: Arc<Inodes>,
}

impl Invalidations {
    pub fn new() -> Arc<Self> {
        Arc::default()
    }

    pub(super) fn start(self: &Arc<Self>, to: Recipient) -> io::Result<()> {
        let queue = Arc::clone(self);
        self.state.lock().recipient = Some(Arc::new(to));
        thread::Builder::new().name("fuse-notify".into()).spawn(move || queue.run()).map(drop)
    }

    /// Sends no more. Returns whether the notices under way ended within `patience`.
    pub(super) fn stop(&self, patience: Duration) -> bool {
        let mut state = self.state.lock();
        (state.stopped, state.recipient) = (true, None);
        self.changed.notify_all();
        self.changed.wait_while_for(&mut state, |state| state.under_way > 0, patience);
        state.under_way == 0
    }

    /// Waits until the kernel has been told all. A caller who waits for the origin can hold a
    /// notice up, so this gives up after a while.
    pub fn wait_until_sent(&self) {
        let is_busy =
            |state: &mut State| !state.stopped && (state.under_way > 0 || !state.queued.is_empty());
        self.changed.wait_while_for(&mut self.state.lock(), is_busy, LONGEST_WAIT);
    }

    fn send(&self, state: &mut MutexGuard<State>, notices: &[Notice]) {
        let Some(to) = state.recipient.clone() else { return };
        state.under_way += 1;
        if let Err(error) = MutexGuard::unlocked(state, || to.send_all(notices)) {
            tracing::debug!("the kernel refused an invalidation: {error}");
        }
        state.under_way -= 1;
        self.changed.notify_all();
    }

    fn push(&self, notice: Notice) {
        let mut state = self.state.lock();
        if state.order.len() >= MOST_QUEUED {
            state.overflowed = true;
        } else if !state.stopped && state.queued.insert(notice.clone()) {
            state.order.push_back(notice);
            self.changed.notify_all();
        }
    }

    fn run(&self) {
        let mut state = self.state.lock();
        while !state.stopped {
            if let Some(notice) = state.order.pop_front() {
                let mut notices = vec![notice];
                while notices[0].released().is_some()
                    && notices.len() < MOST_RELEASED_AT_ONCE
                    && let Some(next) = state.order.pop_front_if(|next| next.released().is_some())
                {
                    notices.push(next);
                }
                notices.retain(|notice| state.queued.remove(notice));
                self.send(&mut state, &notices);
            } else if mem::take(&mut state.overflowed) {
                state.order.shrink_to_fit();
                state.queued.shrink_to_fit();
                // Has every name looked up again, which renews its attributes too. Needs Linux
                // 6.16.
                if state.recipient.as_ref().is_some_and(|to| to.kernel.inc_epoch().is_err()) {
                    tracing::warn!("too many outside changes at once; some show only after 'ttl'");
                }
            } else {
                self.changed.wait(&mut state);
            }
        }
    }
}

impl Recipient {
    /// The notices are all releases, or there is one.
    fn send_all(&self, notices: &[Notice]) -> io::Result<()> {
        let released = notices.iter().filter_map(Notice::released);
        let inodes: Vec<_> = released.flat_map(|node| self.inodes_of(node)).collect();
        // Pruning spares a name that is in use in any way.
        if !inodes.is_empty() && self.prune(&inodes).is_ok() {
            return Ok(());
        }
        let failures: Vec<_> =
            notices.iter().filter_map(|notice| self.send(notice).err()).collect();
        failures.into_iter().next().map_or(Ok(()), Err)
    }

    fn send(&self, notice: &Notice) -> io::Result<()> {
        let kernel = &self.kernel;
        let forget_from = |node, offset| {
            self.inodes_of(node).try_for_each(|inode| kernel.inval_inode(inode, offset, 0))
        };
        match notice {
            Notice::Data(node) => forget_from(*node, 0),
            // A negative offset spares the pages.
            Notice::Attr(node) => forget_from(*node, -1),
            // Expiry spares what is mounted on the name, should the name turn out to stand.
            Notice::Name(parent, name) => kernel
                .expire_entry(INodeNo(parent.0), name)
                .or_else(|_| kernel.inval_entry(INodeNo(parent.0), name)),
            Notice::Release { parent, name, .. } => kernel.inval_entry(INodeNo(parent.0), name),
        }
    }

    fn inodes_of(&self, node: NodeId) -> impl Iterator<Item = INodeNo> {
        self.inodes.aliases_of(node).into_iter().chain([INodeNo(node.0)])
    }

    /// Sends `FUSE_NOTIFY_PRUNE` of Linux 6.18, which fuser lacks.
    fn prune(&self, inodes: &[INodeNo]) -> io::Result<()> {
        const PRUNE: u32 = 9;
        let count = inodes.len() as u32;
        // A reply's header, whose request number is 0; then a count, padding, and the inodes.
        let words = [32 + 8 * count, PRUNE, 0, 0, count, 0, 0, 0].map(u32::to_ne_bytes);
        let inodes: Vec<_> = inodes.iter().map(|inode| inode.0.to_ne_bytes()).collect();
        (&self.device).write_all(&[words.as_flattened(), inodes.as_flattened()].concat())
    }
}

impl Kernel for Invalidations {
    fn forget_data(&self, node: NodeId) {
        self.push(Notice::Data(node));
    }

    fn forget_data_now(&self, node: NodeId) {
        let (mut state, notice) = (self.state.lock(), Notice::Data(node));
        // Sent later, it could overtake a newer answer.
        state.queued.remove(&notice);
        self.send(&mut state, &[notice]);
    }

    fn forget_attr(&self, node: NodeId) {
        self.push(Notice::Attr(node));
    }

    fn forget_name(&self, parent: NodeId, name: &OsStr) {
        self.push(Notice::Name(parent, name.to_owned()));
    }

    fn release(&self, node: NodeId, parent: NodeId, name: &OsStr) {
        self.push(Notice::Release { node, parent, name: name.to_owned() });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_coalesce_and_the_queue_is_bounded() {
        let queue = Invalidations::new();
        (0..3).for_each(|_| queue.forget_data(NodeId(7)));
        assert_eq!(queue.state.lock().order, [Notice::Data(NodeId(7))]);
        (0..=MOST_QUEUED as u64).for_each(|id| queue.forget_attr(NodeId(id)));
        let state = queue.state.lock();
        assert!(state.overflowed && state.order.len() == MOST_QUEUED);
    }
}
