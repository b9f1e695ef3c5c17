//! What a kernel in front of the engine has kept of a node, and how it comes to drop stale pages.
//!
//! A kernel drops a file's pages at a notice, at an open that says so, and when it is given another
//! size. But it ignores the attributes that a notice overtakes, and goes on with the old size and
//! rights. So no notice is sent while the kernel is bound to ask and would learn either. Instead,
//! all answers go out with no validity, which makes each read ask, until one has no new size to
//! learn and can wait for a notice.

use std::ffi::OsStr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use crate::types::{Micros, NodeId, trust};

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
pub struct KernelCache {
    /// The kernel trusts the attributes that it has until then.
    pub(super) until: AtomicU64,
    /// It has written since, so it asks for the size before it reads, though not for the rights.
    pub(super) has_written: AtomicBool,
    /// It has read the file since it last let go of the node.
    has_pages: AtomicBool,
    /// Grows each time that a file's pages become stale.
    pub(super) epoch: u32,
    /// The epoch of the pages, or the mark of the listing, that the kernel may keep at an open.
    pub kept: u32,
    /// After an outside change or a takeover: the least size that the kernel may have.
    pub(super) least_size: Option<u64>,
    /// Set while an open file may have stale pages.
    pub(super) stale: Option<Box<Stale>>,
}

pub(super) struct Stale {
    /// The size that the kernel has.
    pub(super) size: u64,
    /// The process that was given it, and when.
    pub(super) told: Option<(u32, Instant)>,
    /// Neither a new size nor a notice has gone out since the change.
    pub(super) is_unannounced: bool,
}

impl KernelCache {
    /// Notes that the kernel may get attributes, and returns how long it can keep them.
    pub fn lease(&self, now: Micros, valid_for: Duration) -> Duration {
        let valid_for = if self.stale.is_some() { Duration::ZERO } else { valid_for };
        self.until.store(now + valid_for.as_micros() as Micros, Relaxed);
        self.has_written.store(false, Relaxed);
        valid_for
    }

    /// For a node of which an earlier engine has told the kernel anything.
    pub(super) fn assume_kept(&mut self) {
        self.until.store(Micros::MAX, Relaxed);
        self.least_size = Some(0);
        self.note_pages();
        self.begin_epoch();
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

    pub fn note_pages(&self) {
        self.has_pages.store(true, Relaxed);
    }

    /// Notes that the kernel has let go of the node.
    pub(super) fn forget_pages(&self) {
        self.has_pages.store(false, Relaxed);
    }

    /// Whether it has read nothing of the file, and is not about to drop what it is given.
    pub fn lacks_pages(&self) -> bool {
        !self.has_pages.load(Relaxed) && self.epoch == self.kept && self.stale.is_none()
    }

    /// For the last release. The next open drops the pages.
    pub fn close(&mut self) {
        self.stale = None;
    }
}
