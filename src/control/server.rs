//! The daemon's end of the channel. Strangers are dropped before a byte is
//! read or a thread is spent; everyone else gets a thread.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::sockopt::socket_peercred;
use rustix::process::geteuid;
use serde::Serialize;

use super::address;
use super::protocol::{Greeting, Progress, Reply, Request, VERSION, encode};
use crate::output;

/// Enough for a million paths to warm.
const MOST_REQUEST_BYTES: u64 = 512 << 20;
const REPORT_INTERVAL: Duration = Duration::from_millis(50);
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

/// A bound socket that nobody serves yet.
pub struct Listener(UnixListener);

impl Listener {
    /// Listens for the mount with this device number and cache folder.
    pub fn bind(device: &str, cache: &Path) -> io::Result<Self> {
        let address = SocketAddr::from_abstract_name(address::new_name(device, cache)?)?;
        UnixListener::bind_addr(&address).map(Listener)
    }

    /// Goes on with an earlier daemon's socket.
    pub fn resume(socket: OwnedFd) -> io::Result<Self> {
        // This makes us the process that commands find at the other end.
        rustix::net::listen(&socket, libc::SOMAXCONN)?;
        Ok(Listener(socket.into()))
    }

    pub fn try_clone(&self) -> io::Result<OwnedFd> {
        self.0.try_clone().map(Into::into)
    }

    /// Hands each permitted client to `serve`, until the process ends.
    pub fn spawn(self, serve: impl Fn(Client) + Send + Sync + 'static) -> io::Result<()> {
        let serve = Arc::new(serve);
        let admit = move |stream: UnixStream| -> io::Result<()> {
            let is_permitted = socket_peercred(&stream)
                .is_ok_and(|peer| peer.uid.is_root() || peer.uid == geteuid());
            if is_permitted {
                let serve = serve.clone();
                let client = Client::from(stream);
                thread::Builder::new().name("command".into()).spawn(move || serve(client))?;
            }
            Ok(())
        };
        let accept = move || {
            for stream in self.0.incoming() {
                if let Err(error) = stream.and_then(&admit) {
                    tracing::warn!("cannot take a command: {error}");
                    thread::sleep(ACCEPT_BACKOFF);
                }
            }
        };
        thread::Builder::new().name("control".into()).spawn(accept).map(drop)
    }
}

/// One connected command.
pub struct Client {
    stream: UnixStream,
    last_report: Option<Instant>,
}

impl From<UnixStream> for Client {
    fn from(stream: UnixStream) -> Self {
        Self { stream, last_report: None }
    }
}

impl Client {
    pub fn try_clone(&self) -> io::Result<OwnedFd> {
        self.stream.try_clone().map(Into::into)
    }

    /// Whether the command runs in this process's mount namespace. A user's daemon cannot tell that
    /// of root's command, and takes it to.
    pub fn shares_mounts(&self) -> bool {
        let Ok(peer) = socket_peercred(&self.stream) else { return false };
        let namespace = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/mnt")).ok();
        let theirs = namespace(&peer.pid.as_raw_nonzero().to_string());
        theirs.map_or(peer.uid != geteuid(), |theirs| Some(theirs) == namespace("self"))
    }

    /// Greets the command and reads its request; `None` if it makes none.
    pub fn greet(&mut self, mountpoint: &Path, mounted: bool) -> Option<Request> {
        let greeting = Greeting { version: VERSION, mountpoint: mountpoint.into(), mounted };
        self.send(&greeting).ok()?;
        let mut line = String::new();
        BufReader::new((&self.stream).take(MOST_REQUEST_BYTES)).read_line(&mut line).ok()?;
        serde_json::from_str(&line)
            .inspect_err(|error| {
                self.finish::<()>(Err(anyhow::anyhow!("unknown request: {error}")))
            })
            .ok()
    }

    /// Reports progress, and says whether the command is still there. Never
    /// waits: a suspended command misses reports but does not hold up the work.
    pub fn report(&mut self, progress: Progress) -> bool {
        if self.last_report.is_some_and(|last| last.elapsed() < REPORT_INTERVAL) {
            return true;
        }
        let mut socket = [PollFd::new(&self.stream, PollFlags::OUT)];
        let _ = poll(&mut socket, Some(&Timespec::default()));
        let state = socket[0].revents();
        let is_there = !state.intersects(PollFlags::HUP | PollFlags::ERR)
            && (!state.contains(PollFlags::OUT)
                || self.send(&Reply::<()>::Progress(progress)).is_ok());
        self.last_report = is_there.then(Instant::now);
        is_there
    }

    /// Sends one of many replies, and raw bytes after it. Waits for a command that is slow.
    pub fn send_item(&mut self, item: impl Serialize, bytes: &[u8]) -> io::Result<()> {
        self.send(&Reply::Done(item))?;
        self.stream.write_all(bytes)
    }

    /// Sends the final reply.
    pub fn finish<T: Serialize>(&mut self, outcome: Result<T>) {
        let reply = match outcome {
            Ok(value) => Reply::Done(value),
            Err(error) => Reply::Failed(output::describe(&error)),
        };
        // A command that has left needs no answer.
        let _ = self.send(&reply);
    }

    fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.stream.write_all(&encode(message)?)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;
    use crate::control::Connection;

    #[test]
    fn a_command_that_leaves_cancels_its_work() {
        let cache = tempfile::tempdir().unwrap();
        let (cancelled, cancellation) = mpsc::channel();
        let serve = move |mut client: Client| {
            client.greet(Path::new("/mnt"), true).unwrap();
            while client.report(Progress::Mounted) {
                thread::yield_now();
            }
            cancelled.send(()).unwrap();
        };
        Listener::bind("none", cache.path()).unwrap().spawn(serve).unwrap();

        let mut connection = Connection::to_cache(cache.path()).unwrap().unwrap();
        assert_eq!(connection.mountpoint(), Path::new("/mnt"));
        connection.send(&Request::Status).unwrap();
        assert!(matches!(connection.receive::<()>().unwrap(), Reply::Progress(_)));
        drop(connection);
        cancellation.recv_timeout(Duration::from_secs(30)).unwrap();
    }
}
