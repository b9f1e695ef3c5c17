//! Where a test keeps its origin and its model.

use rustix::fs::XattrFlags;
use tempfile::TempDir;

/// In memory, if that filesystem has xattrs.
pub fn scratch_folder() -> TempDir {
    let has_xattrs = |folder: &TempDir| {
        rustix::fs::setxattr(folder.path(), "user.probe", b"", XattrFlags::empty()).is_ok()
    };
    let in_memory = tempfile::tempdir_in("/dev/shm").ok().filter(has_xattrs);
    in_memory.unwrap_or_else(|| tempfile::tempdir().unwrap())
}
