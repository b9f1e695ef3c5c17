//! A command's end of the channel. Dropping it cancels the request.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use fcache_cache::printable;
use fcache_mount_helper::Mount;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::socket_peercred;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType, connect, socket_with};
use rustix::process::{PidfdFlags, geteuid, pidfd_open};
use serde::de::DeserializeOwned;

use super::address;
use super::protocol::{Greeting, Progress, Reply, Request, VERSION, encode};

/// A daemon greets without touching a disk, so only a stopped one takes long.
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);

/// A thread that is stuck in a hung origin can keep a daemon from ending.
const EXIT_TIMEOUT: Timespec = Timespec { tv_sec: 3, tv_nsec: 0 };

/// A connection that is ready for one request.
pub struct Connection {
    stream: BufReader<UnixStream>,
    process: Option<OwnedFd>,
    pid: i32,
    name: String,
    greeting: Greeting,
}

impl Connection {
    /// Whether this process may talk to the daemon of `mount`.
    pub fn is_permitted(mount: &Mount) -> bool {
        geteuid().is_root() || mount.fuse_owner() == Some(geteuid().as_raw())
    }

    /// Connects to the daemon of `mount`, which must be alive.
    pub fn to_mount(mount: &Mount) -> Result<Self> {
        let mountpoint = printable(&mount.mountpoint);
        Self::to_mount_if_alive(mount)?.with_context(|| {
            format!("the daemon of {mountpoint} is gone; run 'fcache umount {mountpoint}' and mount again")
        })
    }

    /// Connects to the daemon of `mount`, if there is one.
    pub fn to_mount_if_alive(mount: &Mount) -> Result<Option<Self>> {
        if !Self::is_permitted(mount) {
            let mountpoint = printable(&mount.mountpoint);
            bail!("permission denied: only root and the user who mounted {mountpoint} may do this");
        }
        for name in address::names_for_mount(&mount.device)? {
            // A daemon that drains after its unmount still bears a device
            // number, which the kernel may have given to this mount.
            let connection = Self::open(&name, |uid| Some(uid) == mount.fuse_owner())?;
            if let Some(connection) = connection.filter(|it| it.greeting.mounted) {
                return Ok(Some(connection));
            }
        }
        Ok(None)
    }

    /// Connects to the daemon that holds `cache`, if it is root's or this user's.
    pub fn to_cache(cache: &Path) -> Result<Option<Self>> {
        let is_trusted = |uid| uid == 0 || uid == geteuid().as_raw();
        let names = address::names_for_cache(cache)?;
        names.iter().find_map(|name| Self::open(name, is_trusted).transpose()).transpose()
    }

    /// A daemon may end just after it has taken the connection, and leave its socket to the next.
    fn open(name: &str, is_trusted: impl Fn(u32) -> bool) -> Result<Option<Self>> {
        Self::open_once(name, &is_trusted)
            .transpose()
            .or_else(|| Self::open_once(name, &is_trusted).transpose())
            .transpose()
    }

    fn open_once(name: &str, is_trusted: impl Fn(u32) -> bool) -> Result<Option<Self>> {
        let Ok(stream) = dial(name) else {
            return Ok(None);
        };
        let Some(peer) = socket_peercred(&stream).ok().filter(|peer| is_trusted(peer.uid.as_raw()))
        else {
            return Ok(None);
        };
        let pid = peer.pid.as_raw_nonzero();
        let process = pidfd_open(peer.pid, PidfdFlags::empty()).ok();
        stream.set_read_timeout(Some(GREETING_TIMEOUT))?;
        let mut stream = BufReader::new(stream);
        let greeting: Greeting = match read_message(&mut stream) {
            Ok(greeting) => greeting,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                bail!("the daemon (pid {pid}) does not answer; is it stopped?")
            }
            Err(_) => return Ok(None),
        };
        if greeting.version != VERSION {
            bail!("the daemon is another version of fcache; use /proc/{pid}/exe, or mount anew");
        }
        stream.get_ref().set_read_timeout(None)?;
        Ok(Some(Connection { stream, process, pid: pid.get(), name: name.into(), greeting }))
    }

    /// Where the daemon mounted.
    pub fn mountpoint(&self) -> &Path {
        self.greeting.mountpoint.as_ref()
    }

    /// False during the drain that follows an unmount.
    pub fn is_mounted(&self) -> bool {
        self.greeting.mounted
    }

    pub fn pid(&self) -> i32 {
        self.pid
    }

    /// The `major:minor` of its mount.
    pub fn device(&self) -> &str {
        address::device_of(&self.name)
    }

    /// Makes a request and waits for its outcome.
    pub fn call<T: DeserializeOwned>(
        mut self,
        request: &Request,
        mut on_progress: impl FnMut(Progress),
    ) -> Result<T> {
        self.send(request)?;
        loop {
            match self.receive()? {
                Reply::Progress(progress) => on_progress(progress),
                Reply::Done(outcome) => return Ok(outcome),
                Reply::Failed(reason) => bail!(reason),
            }
        }
    }

    /// Makes a request whose replies the caller reads with `receive`.
    pub fn send(&mut self, request: &Request) -> Result<()> {
        self.stream.get_mut().write_all(&encode(request)?).map_err(lost)
    }

    /// Waits for the next reply.
    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<Reply<T>> {
        read_message(&mut self.stream).map_err(lost)
    }

    /// Waits for the next of many replies.
    pub fn receive_item<T: DeserializeOwned>(&mut self) -> Result<T> {
        loop {
            match self.receive()? {
                Reply::Progress(_) => {}
                Reply::Done(item) => return Ok(item),
                Reply::Failed(reason) => bail!(reason),
            }
        }
    }

    /// Replaces `bytes` with the raw bytes that the last reply announced.
    pub fn receive_bytes(&mut self, length: u64, bytes: &mut Vec<u8>) -> Result<()> {
        bytes.clear();
        match (&mut self.stream).take(length).read_to_end(bytes).map_err(lost)? as u64 {
            read if read == length => Ok(()),
            _ => Err(lost(ErrorKind::UnexpectedEof.into())),
        }
    }

    /// Waits for a daemon that has stopped to finish exiting.
    pub fn await_exit(self) {
        if let Some(process) = &self.process {
            let _ = poll(&mut [PollFd::new(process, PollFlags::IN)], Some(&EXIT_TIMEOUT));
        }
    }
}

/// Connects without waiting, since a stranger's socket might never accept.
fn dial(name: &str) -> io::Result<UnixStream> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    connect(&socket, &SocketAddrUnix::new_abstract_name(name.as_bytes())?)?;
    let stream = UnixStream::from(socket);
    stream.set_nonblocking(false)?;
    Ok(stream)
}

fn read_message<T: DeserializeOwned>(stream: &mut impl BufRead) -> io::Result<T> {
    let mut line = String::new();
    if stream.read_line(&mut line)? == 0 {
        return Err(io::Error::new(ErrorKind::UnexpectedEof, "it has exited"));
    }
    Ok(serde_json::from_str(&line)?)
}

/// Flattened to text, so that it is not taken for a closed standard output.
fn lost(error: io::Error) -> anyhow::Error {
    anyhow!("lost contact with the daemon: {error}")
}
