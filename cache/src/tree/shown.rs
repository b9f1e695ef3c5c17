//! What a kernel in front of the engine has kept of a node, and how it comes to drop stale pages.
//!
//! A kernel drops a file's pages at a notice, at an open that says so, and when it is given another
//! size or mtime. But it ignores the attributes that a notice overtakes, and goes on with the old
//! size and rights. So no notice is sent while the kernel is bound to ask anyway. Instead, all
//! answers go out with no validity, which makes each read ask, until one has nothing new to learn
//! and can wait for a notice.

use std::ffi::OsStr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::{Node, NodeId, State, Tree};
use crate::attr::{Attr, Time};
use crate::caller::Caller;
use crate::error::Result;
use crate::trust::{self, Micros};

/// The time that a thread gets to wake up and take in its answer.
const WAKING_TIME: Duration = Duration::from_millis(25);

/// The caches that a kernel keeps in front of the engine. Calls come with locks held, so an
/// implementation only queues them.
pub trait Kernel: Send + Sync {
    fn forget_data(&self, node: NodeId);
    /// The exception: comes with no lock held, and returns when the pages are gone.
    fn forget_data_now(&self, node: NodeId);
    fn forget_attr(&self, node: NodeId);
    /// Has it ask again before it next uses the name.
    fn forget_name(&self, parent: NodeId, name: &OsStr);
    /// Has it let go of a node that is not open, which it knows by this name.
    fn release(&self, node: NodeId, parent: NodeId, name: &OsStr);
}

#[derive(Default)]
pub struct Shown {
    /// The kernel asks again before it reads after this.
    until: AtomicU64,
    /// Grows each time that a file's pages become stale.
    epoch: u32,
    /// The epoch of the pages, or the mark of the listing, that the kernel may keep at an open.
    pub kept: u32,
    /// Set while an open file may have stale pages.
    stale: Option<Box<Stale>>,
}

struct Stale {
    /// The size and mtime that the kernel has.
    shape: (u64, Time),
    /// The process that was given them, and when.
    told: Option<(u32, Instant)>,
    /// Neither an answer nor a notice has gone out since the change.
    is_unannounced: bool,
}

fn shape(attr: &Attr) -> (u64, Time) {
    (attr.size, attr.mtime)
}

impl Shown {
    pub fn is_believed(&self) -> bool {
        trust::now() < self.until.load(Relaxed)
    }

    /// Notes that the kernel will ask before its next read.
    pub fn expire(&self) {
        self.until.store(0, Relaxed);
    }

    pub fn has_unannounced_change(&self) -> bool {
        self.stale.as_ref().is_some_and(|stale| stale.is_unannounced)
    }

    /// Has the next open drop the file's pages.
    pub fn begin_epoch(&mut self) {
        self.epoch = self.epoch.wrapping_add(1);
    }

    /// The epoch, unless the kernel's pages are known to be of it.
    pub fn epoch_to_open_at(&self) -> Option<u32> {
        (self.epoch != self.kept).then_some(self.epoch)
    }

    /// For the last release. The next open drops the pages.
    pub fn close(&mut self) {
        self.stale = None;
    }
}

/// Attributes on their way to the kernel.
pub struct Answer {
    pub attr: Attr,
    pub valid_for: Duration,
    /// The kernel may have stale pages, and these attributes will not make it drop them.
    pub leaves_stale_pages: bool,
}

impl Node {
    /// Notes that the kernel is given the node's attributes for `caller`.
    pub fn show(
        &self,
        caller: &Caller,
        now: Micros,
        validity: impl FnOnce(&State) -> Duration,
    ) -> Answer {
        let state = self.read();
        if state.shown.stale.is_none() {
            let valid_for = validity(&state);
            state.shown.until.store(now + valid_for.as_micros() as Micros, Relaxed);
            return Answer { attr: state.meta.attr, valid_for, leaves_stale_pages: false };
        }
        drop(state);
        let State { meta, shown, .. } = &mut *self.write();
        shown.expire();
        let shape = shape(&meta.attr);
        let leaves_stale_pages = shown.stale.as_ref().is_some_and(|stale| stale.shape == shape);
        if let Some(stale) = shown.stale.as_mut().filter(|_| !leaves_stale_pages) {
            let told = Some((caller.pid(), Instant::now()));
            **stale = Stale { shape, told, is_unannounced: false };
        }
        Answer { attr: meta.attr, valid_for: Duration::ZERO, leaves_stale_pages }
    }
}

impl Tree {
    /// Runs `tell` if a kernel may hold something of the node.
    pub fn tell_kernel(&self, state: &State, tell: impl FnOnce(&dyn Kernel)) {
        if let Some(kernel) =
            self.kernel.as_deref().filter(|_| state.lookups > 0 || state.meta.id == NodeId::ROOT)
        {
            tell(kernel);
        }
    }

    /// Notes that the kernel's pages are stale. `known` are the attributes that it has with them.
    pub fn outdate_pages(&self, state: &mut State, known: &Attr) {
        let shown = &mut state.shown;
        shown.begin_epoch();
        if state.handles > 0 {
            let first =
                || Box::new(Stale { shape: shape(known), told: None, is_unannounced: true });
            shown.stale.get_or_insert_with(first).is_unannounced = true;
        }
        if shown.is_believed() {
            self.announce_change(state);
        }
    }

    /// Sends the notice for stale pages, for a kernel that does not ask.
    pub fn announce_change(&self, state: &mut State) {
        if let Some(stale) = &mut state.shown.stale {
            stale.is_unannounced = false;
        }
        self.tell_kernel(state, |kernel| kernel.forget_data(state.meta.id));
    }

    /// Returns when stale pages are gone, without overtaking the answer that told of the change.
    pub fn drop_stale_pages(&self, caller: &Caller, node: &Node) -> Result<()> {
        caller.may_wait()?;
        let news = || {
            let shown = &node.read().shown;
            shown.stale.as_ref().map(|stale| (shown.epoch, stale.told))
        };
        let Some((epoch, told)) = news() else { return Ok(()) };
        // A process outside the daemon's namespace has no number.
        if let Some((_, when)) = told.filter(|(pid, _)| *pid != caller.pid() || *pid == 0) {
            std::thread::sleep(WAKING_TIME.saturating_sub(when.elapsed()));
        }
        // Otherwise another reader has done this, or a newer answer is on its way.
        if news().is_some_and(|(_, latest)| latest == told) {
            self.kernel.as_deref().inspect(|kernel| kernel.forget_data_now(node.id));
            let shown = &mut node.write().shown;
            shown.stale.take_if(|_| shown.epoch == epoch);
        }
        Ok(())
    }
}
