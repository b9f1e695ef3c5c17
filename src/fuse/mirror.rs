//! The state behind a mount: the engine, what the kernel has open, and the threads that wait.

use std::io;
use std::sync::{Arc, OnceLock};

use fcache_cache::{Engine, Entry, NodeId};
use fuser::{Errno, FileHandle, INodeNo, Notifier};
use rustix::process::geteuid;

use super::capabilities::Negotiated;
use super::files::{Files, OpenFile};
use super::inodes::{Inodes, Writer};
use super::invalidations::Invalidations;
use super::kernel_state::{Event, KernelState, Open, PassedThrough};
use super::measured::Measured;
use super::readers::Readers;
use super::state_log::Recorder;
use super::waits::verdict;
use super::watchdog::Watchdog;
use super::workers::Workers;

/// What the handlers of all requests share.
pub struct Mirror {
    pub engine: Engine,
    pub files: Files,
    pub inodes: Arc<Inodes>,
    pub state: Recorder,
    pub invalidations: Arc<Invalidations>,
    /// These two are known once the handshake is done.
    pub negotiated: OnceLock<Negotiated>,
    pub kernel: OnceLock<Notifier>,
    pub measured: Measured,
    pub readers: Readers,
    pub workers: Arc<Workers>,
    /// These wait for pages that are being read or written, so they must not be the same threads.
    pub read_preparers: Workers,
    /// Nor must these, which wait for other programs.
    pub lock_waiters: Workers,
    pub watchdog: Watchdog,
    /// The kernel owns sizes and times, and writes on its own schedule.
    pub writeback_cache: bool,
    mounter: u32,
}

impl Mirror {
    /// `state` is what the engine has inherited.
    pub fn new(
        engine: Engine,
        invalidations: Arc<Invalidations>,
        state: KernelState,
    ) -> io::Result<Self> {
        let workers = Arc::new(Workers::new());
        let (files, watched) = (Files::new(engine.clone(), Arc::clone(&workers)), engine.clone());
        for (number, handle) in engine.take_handles() {
            let Open { can_write, errno, .. } = state.files[&number];
            let file = files.adopt(number, handle, can_write);
            (errno != 0).then(|| file.report_later(Errno::from_i32(errno)));
            files.insert(file);
        }
        Ok(Self {
            files,
            inodes: Arc::default(),
            state: Recorder::new(state),
            invalidations,
            negotiated: OnceLock::new(),
            kernel: OnceLock::new(),
            measured: Measured::default(),
            readers: Readers::new(),
            workers,
            read_preparers: Workers::new(),
            lock_waiters: Workers::new(),
            watchdog: Watchdog::start(Box::new(move |waiting| verdict(&watched, waiting)))?,
            writeback_cache: engine.options().writeback_cache,
            mounter: geteuid().as_raw(),
            engine,
        })
    }

    pub fn can_resend(&self) -> bool {
        self.negotiated.get().is_some_and(|negotiated| negotiated.can_resend)
    }

    /// The inode to give the kernel for an entry of `dir`, which counts as one lookup of it.
    pub fn announce(&self, dir: Option<NodeId>, entry: &Entry) -> INodeNo {
        let inode = self.inodes.announce(entry);
        self.state.record(Event::LookedUp { inode: inode.0, node: entry.id, dir });
        inode
    }

    pub fn forget(&self, inode: INodeNo, lookups: u64) {
        self.state.record(Event::Forgotten { inode: inode.0, lookups });
        self.engine.forget(self.inodes.forget(inode, lookups), lookups);
    }

    /// The handle to give the kernel for an open that `inodes` has counted. It takes the place of
    /// one that an earlier daemon made for the same request.
    pub fn register(
        &self,
        inode: INodeNo,
        file: OpenFile,
        through: Option<PassedThrough>,
    ) -> FileHandle {
        let (number, can_write, saved) = (file.number, file.can_write(), file.handle().save());
        self.close(number);
        let open =
            Open { inode: inode.0, can_write, saved, through: through.map(Box::new), errno: 0 };
        self.state.record(Event::Opened(number.0, open));
        self.files.insert(file);
        number
    }

    /// Does nothing for a handle that is closed already.
    pub fn close(&self, file: FileHandle) {
        if let Some(inode) = self.state.read(|state| Some(state.files.get(&file.0)?.inode)) {
            self.state.record(Event::Closed(file.0));
            self.inodes.close(INodeNo(inode));
            self.files.close(file);
        }
    }

    /// Readies an inode for a request that opens it for reading.
    pub fn admit_reader(&self, inode: INodeNo) {
        if let Some(alias) = self.inodes.reinstate(inode) {
            self.forget_attr(alias);
            self.engine.recall(self.inodes.node(inode));
        }
    }

    /// The same for one that opens it for writing or resizes it.
    pub fn admit_writer(&self, inode: INodeNo) -> Result<Option<Writer>, Errno> {
        self.admit_reader(inode);
        // Its other names lead to the retired inode too.
        self.inodes.admit_writer(inode).inspect_err(|_| self.engine.recall(self.inodes.node(inode)))
    }

    /// Passes on the `outcome` of a change to attributes. If that came through a retired inode, the
    /// kernel does not know that it concerns another too.
    pub fn changed<T>(&self, inode: INodeNo, outcome: T) -> T {
        self.inodes.successor(inode).inspect(|current| self.forget_attr(*current));
        outcome
    }

    /// Unlike a notice about pages or names, this waits for no caller.
    fn forget_attr(&self, inode: INodeNo) {
        if let Some(Err(error)) = self.kernel.get().map(|kernel| kernel.inval_inode(inode, -1, 0)) {
            tracing::debug!("the kernel refused an invalidation: {error}");
        }
    }

    pub fn may_administer(&self, uid: u32) -> bool {
        uid == 0 || uid == self.mounter
    }
}
