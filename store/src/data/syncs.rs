//! One failed sync fails all that follow.
//!
//! The kernel reports lost pages once, to whichever sync of a file or filesystem asks first, and
//! the next one succeeds. So syncs of the same thing take turns, and a failure is recorded before
//! its turn ends.

use super::part::Part;
use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;
use rustix::io::Errno;
use std::hash::BuildHasher;
use std::io;
use std::sync::OnceLock;

const TURNS: usize = 32;

#[derive(Default)]
pub struct Syncs {
    turns: [Mutex<()>; TURNS],
    failure: OnceLock<Errno>,
}

impl Syncs {
    /// Runs a sync of one file, or with `None` of the filesystem.
    pub fn run(&self, of: Option<Part>, sync: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let _turn = self.turns[(FxBuildHasher.hash_one(of) >> 16) as usize % TURNS].lock();
        sync().inspect_err(|error| {
            self.failure.get_or_init(|| Errno::from_io_error(error).unwrap_or(Errno::IO));
        })?;
        self.failure.get().map_or(Ok(()), |&why| Err(why.into()))
    }
}
