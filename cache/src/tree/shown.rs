//! What a kernel in front of the engine has kept of a node, and how it comes to drop stale pages.
//!
//! A kernel drops a file's pages at a notice, at an open that says so, and when it is given another
//! size. But it ignores the attributes that a notice overtakes, and goes on with the old size and
//! rights. So no notice is sent while the kernel is bound to ask and would learn either. Instead,
//! all answers go out with no validity, which makes each read ask, until one has no new size to
//! learn and can wait for a notice.

use std::ffi::OsStr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::{Node, NodeId, State, Tree};
use crate::attr::Attr;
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
    /// The kernel trusts the attributes that it has until then.
    until: AtomicU64,
    /// It has written since, so it asks for the size before it reads, though not for the rights.
    has_written: AtomicBool,
    /// Grows each time that a file's pages become stale.
    epoch: u32,
    /// The epoch of the pages, or the mark of the listing, that the kernel may keep at an open.
    pub kept: u32,
    /// Set while an open file may have stale pages.
    stale: Option<Box<Stale>>,
}

struct Stale {
    /// The size that the kernel has.
    size: u64,
    /// The process that was given it, and when.
    told: Option<(u32, Instant)>,
    /// Neither a new size nor a notice has gone out since the change.
    is_unannounced: bool,
}

impl Shown {
    /// Notes that the kernel may get attributes, and returns how long it can keep them.
    pub fn lease(&self, now: Micros, valid_for: Duration) -> Duration {
        let valid_for = if self.stale.is_some() { Duration::ZERO } else { valid_for };
        self.until.store(now + valid_for.as_micros() as Micros, Relaxed);
        self.has_written.store(false, Relaxed);
        valid_for
    }

    pub fn is_believed(&self) -> bool {
        trust::now() < self.until.load(Relaxed)
    }

    /// Notes that a notice has made the kernel forget the attributes.
    pub fn expire(&self) {
        self.until.store(0, Relaxed);
    }

    pub fn begin_write(&self) {
        self.has_written.store(true, Relaxed);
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

impl Node {
    /// Notes that `caller` is sure to get this size. Returns whether stale pages will outlast that.
    pub fn tell_size(&self, caller: &Caller, size: u64) -> bool {
        self.if_stale(|stale| {
            let is_known = stale.size == size;
            if !is_known {
                let told = Some((caller.pid(), Instant::now()));
                *stale = Stale { size, told, is_unannounced: false };
            }
            is_known
        })
        .unwrap_or(false)
    }

    /// Notes that the kernel has extended the file by itself, which drops no page.
    pub fn end_write(&self, end: u64) {
        self.if_stale(|stale| stale.size = stale.size.max(end));
    }

    fn if_stale<T>(&self, edit: impl FnOnce(&mut Stale) -> T) -> Option<T> {
        self.read().shown.stale.as_ref()?;
        self.write().shown.stale.as_deref_mut().map(edit)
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
        let State { meta, shown, handles, writers, .. } = state;
        shown.begin_epoch();
        if *handles > 0 {
            let first = || Box::new(Stale { size: known.size, told: None, is_unannounced: true });
            shown.stale.get_or_insert_with(first).is_unannounced = true;
        }
        let same_rights = known.rights() == meta.attr.rights();
        let same_size = shown.stale.as_ref().is_some_and(|stale| stale.size == meta.attr.size);
        let will_ask = !shown.is_believed() || (shown.has_written.load(Relaxed) && same_rights);
        // A mapping never asks, and a store to it would write a stale page back.
        let may_be_mapped = *writers > 0;
        if !will_ask || (may_be_mapped && same_size && same_rights) {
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
