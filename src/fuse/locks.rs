//! Requests for locks, which the kernel sends under `locks=origin`.
//!
//! The origin is never left to wait for a lock, since no signal could end that. It is asked again.

use std::time::{Duration, Instant};

use fcache_cache::{Caller, FileLock, LockKind, LockOwner};
use fuser::{FileHandle, ReplyLock};

use super::failure::Result;
use super::mirror::Mirror;
use super::replies::Outcome;

const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// How long the release of a handle, and so of its locks, may trail its program's close.
const RELEASE_DELAY: Duration = Duration::from_millis(20);

/// `last` is the last byte.
pub fn request(owner: LockOwner, file: FileHandle, kind: i32, first: u64, last: u64) -> FileLock {
    let kind = match kind {
        libc::F_RDLCK => LockKind::Shared,
        libc::F_WRLCK => LockKind::Exclusive,
        _ => LockKind::Unlocked,
    };
    FileLock { owner, handle: file.0, kind, range: first..last.saturating_add(1) }
}

/// Runs on one of [`Mirror::lock_waiters`] if it `waits`.
pub fn set(mirror: &Mirror, caller: &Caller, lock: &FileLock, waits: bool) -> Result<()> {
    let (file, began, mut pause) =
        (mirror.files.get(FileHandle(lock.handle))?, Instant::now(), FIRST_PAUSE);
    let tries_again = || {
        waits || (matches!(lock.owner, LockOwner::WholeFile(_)) && began.elapsed() < RELEASE_DELAY)
    };
    loop {
        match mirror.engine.set_lock(caller, file.handle(), lock) {
            Err(error)
                if error.errno() == libc::EAGAIN && !error.would_block() && tries_again() => {}
            outcome => break outcome?,
        }
        match waits && mirror.can_resend() {
            true => mirror.lock_waiters.rest(pause),
            false => std::thread::sleep(pause),
        }
        pause = LONGEST_PAUSE.min(pause * 2);
    }
    if lock.kind != LockKind::Unlocked {
        mirror.invalidations.wait_until_sent();
    }
    Ok(())
}

/// The lock that is in the way of another, in the kernel's terms.
pub struct InWay {
    kind: i32,
    first: u64,
    last: u64,
}

pub fn in_way(mirror: &Mirror, caller: &Caller, lock: &FileLock) -> Result<InWay> {
    let file = mirror.files.get(FileHandle(lock.handle))?;
    let (kind, range) = match mirror.engine.lock_in_way(caller, file.handle(), lock)? {
        None => (libc::F_UNLCK, lock.range.clone()),
        Some((LockKind::Shared, range)) => (libc::F_RDLCK, range),
        Some((_, range)) => (libc::F_WRLCK, range),
    };
    Ok(InWay { kind, first: range.start, last: range.end - 1 })
}

impl Outcome<ReplyLock> for InWay {
    fn send(self, _: &Mirror, reply: ReplyLock) {
        // The process may be on another machine.
        reply.locked(self.first, self.last, self.kind, 0);
    }
}
