//! The seam through which tests delay and fail calls to the origin.

use std::ffi::OsString;
use std::path::Path;

use rustix::io::Errno;

use super::traits::Traits;

/// Sees each attempt at a call before the origin does.
pub trait Faults: Send + Sync {
    /// May block. `path` is relative to the origin's root: the name a file was opened under, the
    /// old name of a rename, the new name of a link.
    fn before(&self, call: Call, path: &Path) -> Verdict;

    /// Lets a test's folder pass for another kind of volume.
    fn traits(&self, found: Traits) -> Traits {
        found
    }

    /// Lets it find a file under another spelling than the last name of `path`.
    fn stored_name(&self, _path: &Path) -> Option<OsString> {
        None
    }

    /// Sees both ends of a link or a rename, after [`Self::before`].
    fn before_move(&self, _from: &Path, _to: &Path) -> Result<(), Errno> {
        Ok(())
    }
}

/// What becomes of one attempt at a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(not(test), expect(dead_code, reason = "only tests give verdicts"))]
pub enum Verdict {
    Pass,
    /// The call fails and does not reach the origin.
    Fail(Errno),
    /// A read or write moves at most this many bytes, and at least one. Other calls pass.
    Short(usize),
}

/// The kinds of call to the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Call {
    /// The separate check of whether the origin answers at all.
    Probe,
    Usage,
    Stat,
    List,
    ReadLink,
    Open,
    Create,
    Make,
    Link,
    Remove,
    Rename,
    Change,
    Xattrs,
    SetXattr,
    SyncDirectory,
    Read,
    Write,
    Sync,
    Flush,
    Allocate,
    Seek,
    Lock,
}
