//! Taking programs' locks on the origin. They belong to the open file, and no call waits for one.

use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::fs::{FlockOperation, flock};
use rustix::io::{self, Errno};

use super::acting::as_user;
use super::answers::Result;
use super::faults::Call;
use super::file::OriginFile;
use crate::sys::lock_range;
use crate::types::{LockKind, LockOwner};

const PAST_ALL: u64 = 1 << 63;

impl OriginFile {
    /// Gives `EAGAIN` if another holds a lock in the way, and `ENOLCK` if this one would hold on
    /// this machine alone.
    pub fn lock(&self, owner: LockOwner, kind: LockKind, range: &Range<u64>) -> Result<()> {
        let traits = self.traits();
        if traits.withholds_locks {
            return Err(Errno::NOLCK.into());
        }
        self.call(Call::Lock, |file, _| {
            as_user(self.opener(), || {
                set(file, owner, kind, range)?;
                // The kernel keeps a record of a FUSE lock only if the server takes none.
                if traits.is_fuse && !traits.is_whole && is_on_record(file) {
                    set(file, owner, LockKind::Unlocked, &(0..PAST_ALL))?;
                    return Err(Errno::NOLCK.into());
                }
                Ok(())
            })
        })
    }

    /// A lock that stands in the way of this one, if any does.
    pub fn lock_in_way(
        &self,
        kind: LockKind,
        range: &Range<u64>,
    ) -> Result<Option<(LockKind, Range<u64>)>> {
        let (found, start, len) = self.call(Call::Lock, |file, _| {
            as_user(self.opener(), || Ok(lock_range(file, libc::F_OFD_GETLK, encode(kind, range))?))
        })?;
        let (start, len) = (start.cast_unsigned(), len.cast_unsigned());
        let range = start..if len == 0 { PAST_ALL } else { start + len };
        Ok(match found {
            libc::F_UNLCK => None,
            libc::F_RDLCK => Some((LockKind::Shared, range)),
            _ => Some((LockKind::Exclusive, range)),
        })
    }
}

fn set(file: BorrowedFd, owner: LockOwner, kind: LockKind, range: &Range<u64>) -> io::Result<()> {
    let set = match (owner, kind) {
        (LockOwner::Ranges(_), _) => {
            lock_range(file, libc::F_OFD_SETLK, encode(kind, range)).map(drop)
        }
        (_, LockKind::Shared) => flock(file, FlockOperation::NonBlockingLockShared),
        (_, LockKind::Exclusive) => flock(file, FlockOperation::NonBlockingLockExclusive),
        (_, LockKind::Unlocked) => flock(file, FlockOperation::Unlock),
    };
    set.map_err(|errno| match errno {
        // An SMB client reports a conflict so.
        Errno::ACCESS => Errno::AGAIN,
        Errno::NOSYS | Errno::OPNOTSUPP => Errno::NOLCK,
        other => other,
    })
}

fn encode(kind: LockKind, range: &Range<u64>) -> (libc::c_int, i64, i64) {
    let kind = match kind {
        LockKind::Shared => libc::F_RDLCK,
        LockKind::Exclusive => libc::F_WRLCK,
        LockKind::Unlocked => libc::F_UNLCK,
    };
    let len = if range.end >= PAST_ALL { 0 } else { range.end.saturating_sub(range.start) };
    (kind, range.start.cast_signed(), len.cast_signed())
}

fn is_on_record(file: BorrowedFd) -> bool {
    let info = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd()));
    info.is_ok_and(|info| info.lines().any(|line| line.starts_with("lock:")))
}
