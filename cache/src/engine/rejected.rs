//! The engine's interface to the changes that the origin has rejected. Paths are from the mount's
//! root, and need not exist.

use std::path::{Path, PathBuf};

use super::operations::Engine;
use crate::files::Kept;
use crate::pending::Listed;
use crate::types::{OpId, Result};

/// A change that the mount accepted, and that the origin then refused for good.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rejected {
    pub id: u64,
    pub path: PathBuf,
    pub uid: u32,
    /// The system call that it is most like, such as `create`, `write` or `rename`.
    pub operation: &'static str,
    /// The new name of a rename, or the file that a link is to.
    pub to: Option<PathBuf>,
    /// The origin's answer to it, or to a change that it depends on.
    pub errno: i32,
    /// The data that only the cache has.
    pub bytes: u64,
    /// Whether [`Engine::read_rejected`] has a file for it.
    pub has_data: bool,
    /// Under `journal=data`: nothing that was accepted after it reaches the origin.
    pub stops_log: bool,
}

impl Engine {
    /// The rejected changes at or below a path, oldest first.
    pub fn rejected(&self, under: &Path) -> Vec<Rejected> {
        let describe = |Listed { rejection, bytes, stops_log }| Rejected {
            id: rejection.id.0,
            path: rejection.shown_path().into(),
            uid: rejection.who.uid,
            operation: rejection.change.name(),
            to: rejection.paths().nth(1).map(Path::to_path_buf),
            errno: rejection.errno,
            has_data: rejection.data.is_some(),
            bytes,
            stops_log,
        };
        self.0.pending.rejected(under).into_iter().map(describe).collect()
    }

    /// Makes them again, each as its user, and returns those that the origin still refuses.
    pub fn retry_rejected(&self, under: &Path) -> Result<Vec<Rejected>> {
        let _active = self.begin_change()?;
        self.0.files.retries.retry(under).map(|()| self.rejected(under))
    }

    /// Drops them with their data, and returns how many there were.
    pub fn discard_rejected(&self, under: &Path) -> Result<usize> {
        let _active = self.begin_change()?;
        self.0.files.retries.discard(under)
    }

    /// Passes on the bytes of the file that a rejected change would have left, each piece with its
    /// offset, in order. Holes are left out. An error from `each` ends it.
    pub fn read_rejected(
        &self,
        id: u64,
        each: &mut dyn FnMut(u64, &[u8]) -> Result<()>,
    ) -> Result<Kept> {
        self.0.files.retries.read(OpId(id), each)
    }
}
