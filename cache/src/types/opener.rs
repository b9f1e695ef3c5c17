//! Who opened a file, and for what. Its data is fetched and written with their rights, whoever
//! uses the handle.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::caller::Caller;
use super::credentials::Credentials;

/// The kernel's mark on an open that is for `execve`.
const FOR_EXECUTION: i32 = 0x20;

/// What a file is opened for on the origin. It passes between daemons: new variants go at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Opening {
    Read,
    /// Can also read, unless the origin refuses that.
    Write,
    /// For a file that nothing will be read from. An NFS server gives a delegation to whoever can
    /// read, and returning that costs a request.
    WriteOnly,
    /// Like `Write`, or only to append if the file allows no more.
    Append,
    /// Reading on the kernel's behalf, for a user who need only have the right to execute.
    ReadToExecute,
    /// Reading on the kernel's behalf, to complete pages for a user who need only have the right
    /// to write.
    ReadToWrite,
}

impl Opening {
    pub fn writes(self) -> bool {
        matches!(self, Self::Write | Self::WriteOnly | Self::Append)
    }

    /// Whether it needs no more rights than the user has.
    pub fn is_users_own(self) -> bool {
        self == Self::Read || self.writes()
    }
}

pub struct Opener {
    caller: Caller,
    credentials: OnceLock<Credentials>,
    flags: i32,
    is_closing: AtomicBool,
}

impl Opener {
    pub fn new(caller: &Caller, flags: i32) -> Arc<Self> {
        let (credentials, is_closing) = Default::default();
        Arc::new(Self { caller: caller.clone(), credentials, flags, is_closing })
    }

    /// Whether a descriptor was closed after the last write. That was probably the last one.
    pub fn is_closing(&self) -> bool {
        self.is_closing.load(Relaxed)
    }

    pub fn set_closing(&self, is_closing: bool) {
        self.is_closing.store(is_closing, Relaxed);
    }

    /// As bytes, for the next daemon, which may be of a later release.
    pub fn save(&self) -> Vec<u8> {
        let ids = (self.caller.uid(), self.caller.gid(), self.caller.pid());
        let saved = (ids, self.flags, self.credentials.get());
        postcard::to_stdvec(&saved).expect("plain data always encodes")
    }

    pub fn restore(saved: &[u8]) -> Option<Arc<Self>> {
        let ((uid, gid, pid), flags, credentials): (_, _, Option<_>) =
            postcard::from_bytes(saved).ok()?;
        let opener = Self::new(&Caller::new(uid, gid, pid), flags);
        credentials.into_iter().for_each(|known| _ = opener.credentials.set(known));
        Some(opener)
    }

    pub fn uid(&self) -> u32 {
        self.caller.uid()
    }

    pub fn can_write(&self) -> bool {
        self.flags & libc::O_ACCMODE != libc::O_RDONLY
    }

    pub fn is_write_only(&self) -> bool {
        self.flags & libc::O_ACCMODE == libc::O_WRONLY
    }

    /// How its writes open the file, if they go straight to the origin.
    pub fn writing(&self) -> Opening {
        if self.flags & libc::O_APPEND == 0 { Opening::Write } else { Opening::Append }
    }

    /// How its misses open the file.
    pub fn reading(&self) -> Opening {
        match self.flags & FOR_EXECUTION {
            0 if self.is_write_only() => Opening::ReadToWrite,
            0 => Opening::Read,
            _ => Opening::ReadToExecute,
        }
    }

    /// Finding these out costs more than an open that hits, so it is put off until they are used.
    pub fn credentials(&self) -> &Credentials {
        self.credentials.get_or_init(|| self.caller.credentials().clone())
    }

    /// Takes the credentials from a later request of the same user, unless they are known. The
    /// process that opened the file may have gone by then.
    pub fn identify_by(&self, caller: &Caller) {
        if caller.uid() == self.caller.uid() && caller.pid() != 0 {
            self.credentials.get_or_init(|| caller.credentials().clone());
        }
    }
}
