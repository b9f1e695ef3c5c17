//! Telling the kernel to forget what it has cached.
//!
//! The kernel takes locks for this that callers hold while they wait for the daemon. So the engine
//! only queues, and a thread that holds no lock sends. A notice that is already queued is not
//! queued again. What overflows the queue is left to the kernel's own timeouts. A notice that a
//! reader waits for is sent apart from the queue, so that no other file can hold it up.

use std::collections::{HashSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Write};
use std::mem;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, OnceLock, Weak};
use std::thread;
use std::time::Duration;

use fcache_cache::{Kernel, NodeId};
use fuser::{INodeNo, Notifier};
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::inodes::Inodes;
use super::isolated::Isolated;

const MOST_QUEUED: usize = 1 << 17;
const MOST_RELEASED_AT_ONCE: usize = 512;
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// The queue of notices for the kernel.
pub struct Invalidations {
    own: Weak<Self>,
    isolated: Isolated,
    recipient: OnceLock<Recipient>,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    order: VecDeque<Notice>,
    queued: HashSet<Notice>,
    overflowed: bool,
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
    /// Must precede the opening of the cache.
    pub fn new() -> io::Result<Arc<Self>> {
        let (isolated, (recipient, state, changed)) = (Isolated::start()?, Default::default());
        Ok(Arc::new_cyclic(|own| Self { own: own.clone(), isolated, recipient, state, changed }))
    }

    /// `session` is the descriptor that the recipient's notifier writes to.
    pub(super) fn start(self: &Arc<Self>, to: Recipient, session: BorrowedFd) -> io::Result<()> {
        self.isolated.share(to.device.as_fd(), &[to.device.as_fd(), session])?;
        self.recipient.get_or_init(|| to);
        let queue = Arc::clone(self);
        thread::Builder::new().name("fuse-notify".into()).spawn(move || queue.run()).map(drop)
    }

    /// Sends no more. Returns whether the notices under way ended within `patience`.
    pub(super) fn stop(&self, patience: Duration) -> bool {
        let mut state = self.state.lock();
        state.stopped = true;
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

    /// Runs `job` on a thread that may be stuck for long.
    fn isolate(
        &self,
        job: impl FnOnce(&Self, &Recipient) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let Some(own) = self.own.upgrade() else { return Ok(()) };
        let job = move || own.recipient.get().map_or(Ok(()), |to| job(&own, to));
        self.isolated.run(job).unwrap_or(Ok(()))
    }

    fn send(
        &self,
        to: &Recipient,
        state: &mut MutexGuard<State>,
        notices: &[Notice],
    ) -> io::Result<()> {
        if state.stopped {
            return Ok(());
        }
        state.under_way += 1;
        let sent = MutexGuard::unlocked(state, || to.send_all(notices));
        state.under_way -= 1;
        self.changed.notify_all();
        sent
    }

    /// Empties the queue. Gives the last refusal.
    fn send_queued(&self, to: &Recipient) -> io::Result<()> {
        let (mut state, mut outcome) = (self.state.lock(), Ok(()));
        while let Some(notice) = state.order.pop_front() {
            let mut notices = vec![notice];
            while notices[0].released().is_some()
                && notices.len() < MOST_RELEASED_AT_ONCE
                && let Some(next) = state.order.pop_front_if(|next| next.released().is_some())
            {
                notices.push(next);
            }
            notices.retain(|notice| state.queued.remove(notice));
            outcome = self.send(to, &mut state, &notices).and(outcome);
        }
        outcome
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
            if !state.order.is_empty() {
                note_refusal(MutexGuard::unlocked(&mut state, || self.isolate(Self::send_queued)));
            } else if mem::take(&mut state.overflowed) {
                state.order.shrink_to_fit();
                state.queued.shrink_to_fit();
                // Has every name looked up again, which renews its attributes too. Needs Linux
                // 6.16.
                if self.recipient.get().is_some_and(|to| to.kernel.inc_epoch().is_err()) {
                    tracing::warn!("too many outside changes at once; some show only after 'ttl'");
                }
            } else {
                self.changed.wait(&mut state);
            }
        }
    }
}

fn note_refusal(outcome: io::Result<()>) {
    if let Err(error) = outcome {
        tracing::debug!("the kernel refused an invalidation: {error}");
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
        note_refusal(self.isolate(move |own, to| {
            let (mut state, notice) = (own.state.lock(), Notice::Data(node));
            // Sent later, it could overtake a newer answer.
            state.queued.remove(&notice);
            own.send(to, &mut state, &[notice])
        }));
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
        let queue = Invalidations::new().unwrap();
        (0..3).for_each(|_| queue.forget_data(NodeId(7)));
        assert_eq!(queue.state.lock().order, [Notice::Data(NodeId(7))]);
        (0..=MOST_QUEUED as u64).for_each(|id| queue.forget_attr(NodeId(id)));
        let state = queue.state.lock();
        assert!(state.overflowed && state.order.len() == MOST_QUEUED);
    }
}
