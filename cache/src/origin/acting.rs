//! Acting as a user: this thread takes their ids and groups for the length of one call.
//!
//! No thread is started while acting, because it would inherit the ids.

use std::sync::LazyLock;

use rustix::io::Errno;
use rustix::process::{Gid, Uid, getegid, geteuid, getgroups};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

use super::answers::{OriginError, Result};
use crate::types::Credentials;

/// On whose behalf a call is made. `None` is the daemon.
pub type Who<'a> = Option<&'a Credentials>;

/// The groups to return to, if the daemon is root. Any other daemon can only be itself.
static ROOT_DAEMON: LazyLock<Option<Groups>> = LazyLock::new(|| {
    let groups = || Groups { primary: getegid(), secondary: getgroups().unwrap_or_default() };
    geteuid().is_root().then(groups)
});

struct Groups {
    primary: Gid,
    secondary: Vec<Gid>,
}

/// Runs `call` as `who`.
pub fn as_user<T>(who: Who, call: impl FnOnce() -> Result<T>) -> Result<T> {
    let Some((user, daemon)) = other_user(who) else {
        return call();
    };
    // The kernel reads an id of -1 as "unchanged", which would leave the thread root.
    if user.uid == u32::MAX || user.gid == u32::MAX || user.groups.contains(&u32::MAX) {
        return Err(Errno::PERM.into());
    }
    let groups: Vec<Gid> = user.groups.iter().copied().map(Gid::from_raw).collect();
    set_thread_groups(&groups)?;
    let _restore = Restore(daemon);
    set_thread_res_gid(None, Gid::from_raw(user.gid), None)?;
    set_thread_res_uid(None, Uid::from_raw(user.uid), None)?;
    call()
}

/// Runs `call` as the daemon and, if the origin squashes root, again as `who`.
pub fn as_daemon_or_user<T>(who: Who, call: impl Fn() -> Result<T>) -> Result<T> {
    match call() {
        Err(OriginError::Refused(Errno::ACCESS)) if other_user(who).is_some() => as_user(who, call),
        outcome => outcome,
    }
}

fn other_user(who: Who<'_>) -> Option<(&Credentials, &'static Groups)> {
    let (user, daemon) = (who?, ROOT_DAEMON.as_ref()?);
    (user.uid != 0 || user.gid != daemon.primary.as_raw()).then_some((user, daemon))
}

struct Restore(&'static Groups);

impl Drop for Restore {
    fn drop(&mut self) {
        let restored = set_thread_res_uid(None, Uid::ROOT, None)
            .and_then(|()| set_thread_res_gid(None, self.0.primary, None))
            .and_then(|()| set_thread_groups(&self.0.secondary));
        if let Err(error) = restored {
            // The thread would go on to serve other users under this one's name.
            tracing::error!("cannot return to the daemon's user and groups: {error}");
            std::process::abort();
        }
    }
}
