//! Acting as a user: this thread takes their ids, groups and capabilities for one call.
//!
//! No thread is started while acting, because it would inherit them. A thread cannot enter a
//! user namespace, so the capabilities of a user in one are raised only after a look at the very
//! files that the call is about.

use std::os::fd::BorrowedFd;
use std::sync::LazyLock;

use rustix::fs::{Access, AtFlags, CWD, StatxFlags, accessat, statx};
use rustix::io::Errno;
use rustix::process::{Gid, Uid, getegid, geteuid, getgroups};
use rustix::thread::{
    CapabilitySet, CapabilitySets, capabilities, set_capabilities, set_thread_groups,
    set_thread_res_gid, set_thread_res_uid,
};

use super::answers::Result;
use crate::sys::proc_path;
use crate::types::{Credentials, FILE_CAPABILITIES};

/// What to return to, if the daemon is root. Any other daemon can only be itself.
static ROOT_DAEMON: LazyLock<Option<Daemon>> = LazyLock::new(|| {
    let capabilities = capabilities(None).ok().filter(|_| geteuid().is_root())?;
    Some(Daemon { gid: getegid(), groups: getgroups().unwrap_or_default(), capabilities })
});

struct Daemon {
    gid: Gid,
    groups: Vec<Gid>,
    capabilities: CapabilitySets,
}

/// Runs `call` as `who`, with the capabilities that hold for any file.
pub fn as_user<T>(who: &Credentials, call: impl FnOnce() -> Result<T>) -> Result<T> {
    let held = if who.is_confined() { CapabilitySet::empty() } else { who.capabilities() };
    act(who, held, call)
}

/// Runs a `call` that is about one file as `who`.
pub fn on_file<T>(
    who: &Credentials,
    file: BorrowedFd,
    call: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let holds = !who.is_confined() || is_mapped(who, file)?;
    act(who, if holds { who.capabilities() } else { CapabilitySet::empty() }, call)
}

/// Runs a `call` that changes names as `who`. Each of `files` comes with the rights that the call
/// may need to it. A capability is raised only if it would do no more for one of them than the
/// user's namespace allows.
pub fn on_files<T>(
    who: &Credentials,
    files: &[(BorrowedFd, Access)],
    call: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let mut held = who.capabilities();
    for (file, needs) in files.iter().filter(|_| who.is_confined()) {
        if is_mapped(who, *file)? {
            continue;
        }
        // The sticky bit asks for the owner of what is removed, not of its directory.
        if !needs.contains(Access::EXEC_OK) {
            held -= CapabilitySet::FOWNER;
        }
        held -= CapabilitySet::FSETID;
        if as_user(who, || check_access(*file, *needs)).is_err() {
            held -= CapabilitySet::DAC_OVERRIDE | CapabilitySet::DAC_READ_SEARCH;
        }
    }
    act(who, held, call)
}

/// Asks the origin whether this thread has rights to a file.
pub fn check_access(file: BorrowedFd, needs: Access) -> Result<()> {
    Ok(accessat(CWD, proc_path(file), needs, AtFlags::EACCESS)?)
}

fn is_mapped(who: &Credentials, file: BorrowedFd) -> Result<bool> {
    let found = as_user(who, || {
        Ok(statx(file, c"", AtFlags::EMPTY_PATH, StatxFlags::UID | StatxFlags::GID)?)
    })?;
    Ok(who.maps(found.stx_uid, found.stx_gid))
}

fn act<T>(who: &Credentials, held: CapabilitySet, call: impl FnOnce() -> Result<T>) -> Result<T> {
    let Some(daemon) = &*ROOT_DAEMON else { return call() };
    let own = daemon.capabilities.effective & FILE_CAPABILITIES;
    let effective = (held | who.granted()) & own;
    if who.uid == 0 && who.gid == daemon.gid.as_raw() && effective == own {
        return call();
    }
    // The kernel reads an id of -1 as "unchanged", which would leave the thread root.
    if who.uid == u32::MAX || who.gid == u32::MAX || who.groups.contains(&u32::MAX) {
        return Err(Errno::PERM.into());
    }
    let groups: Vec<Gid> = who.groups.iter().copied().map(Gid::from_raw).collect();
    set_thread_groups(&groups)?;
    let _restore = Restore(daemon);
    set_thread_res_gid(None, Gid::from_raw(who.gid), None)?;
    set_thread_res_uid(None, Uid::from_raw(who.uid), None)?;
    set_capabilities(None, CapabilitySets { effective, ..daemon.capabilities })?;
    call()
}

struct Restore(&'static Daemon);

impl Drop for Restore {
    fn drop(&mut self) {
        let restored = set_thread_res_uid(None, Uid::ROOT, None)
            .and_then(|()| set_capabilities(None, self.0.capabilities))
            .and_then(|()| set_thread_res_gid(None, self.0.gid, None))
            .and_then(|()| set_thread_groups(&self.0.groups));
        if let Err(error) = restored {
            // The thread would go on to serve other users under this one's name.
            tracing::error!("cannot return to the daemon's user and groups: {error}");
            std::process::abort();
        }
    }
}
