//! The start of a FUSE connection, which the kernel makes only once and fuser at each session.
//!
//! So fuser always gets the kernel's first request over a socket, from a record of it. Its
//! descriptor is then made to stand for the connection.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};

use fuser::{Config, Filesystem, Session, SessionACL};
use serde::{Deserialize, Serialize};

use super::capabilities::Negotiated;
use crate::{passing, sys};

/// The kernel refuses a read with less room.
const LEAST_READ: usize = 8192;

/// What a later daemon needs to know of it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Handshake {
    pub(super) request: Vec<u8>,
    pub(super) negotiated: Negotiated,
}

impl Handshake {
    /// Whether requests that a dead daemon had read can be handed to the next.
    pub fn can_resend(&self) -> bool {
        self.negotiated.can_resend
    }
}

pub fn read_request(mut device: &File) -> io::Result<Vec<u8>> {
    let mut request = vec![0; LEAST_READ];
    let len = device.read(&mut request)?;
    request.truncate(len);
    Ok(request)
}

/// A session that has answered the `request`, with that answer. It is not yet [attached](attach).
pub fn open_session<F: Filesystem>(
    filesystem: F,
    request: &[u8],
    readers: usize,
) -> io::Result<(Session<F>, Vec<u8>)> {
    let (ours, theirs) = passing::pair()?;
    passing::send(&ours, request, &[])?;
    let mut config = Config::default();
    config.n_threads = Some(readers);
    // The kernel enforces allow_other.
    let session = Session::from_fd(filesystem, theirs, SessionACL::All, config)?;
    let (answer, _) = passing::receive(&ours)?.ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok((session, answer))
}

/// Has a session read from `device`. With `fails_at_death`, the requests that it has read fail if
/// it dies, even though another process keeps the connection.
pub fn attach(session: BorrowedFd, device: &File, fails_at_death: bool) -> io::Result<()> {
    match fails_at_death {
        true => sys::redirect(session, sys::clone_device(device.as_fd())?.as_fd()),
        false => sys::redirect(session, device.as_fd()),
    }
}

/// Has the kernel queue again all requests that were read and not answered. This is
/// `FUSE_NOTIFY_RESEND` of Linux 6.9, which fuser lacks.
pub fn resend(mut device: &File) -> io::Result<()> {
    const RESEND: u32 = 7;
    // A reply's header, whose request number is 0.
    device.write_all([16, RESEND, 0, 0].map(u32::to_ne_bytes).as_flattened())
}
