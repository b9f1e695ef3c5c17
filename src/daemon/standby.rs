//! The standby: a small process beside each daemon, which acts when the daemon has gone.
//!
//! It keeps the mount's descriptors open meanwhile, starts the next daemon, and exits once that has
//! a standby of its own. So a standby is always of its daemon's release.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use fcache_cache::printable;
use fcache_mount_helper::raise_descriptor_limit;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::process::{Signal, set_parent_process_death_signal, setsid};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2};

use super::brief::{self, Brief, Deaths, Estate, Message, Order, Role};
use crate::control::Client;
use crate::{fuse, logging, output, passing};

/// The program that is running, even if an upgrade has replaced its file.
pub const OWN_PROGRAM: &str = "/proc/self/exe";
/// A daemon that dies sooner has served next to nothing.
const LEAST_LIFE: Duration = Duration::from_millis(250);
const MOST_EARLY_DEATHS: u32 = 10;
/// After each failure to start, the wait grows by this much.
const BACKOFF: Duration = Duration::from_millis(100);
/// How long a program that is new gets to open the cache.
const START_PATIENCE: Timespec = Timespec { tv_sec: 120, tv_nsec: 0 };
/// A dead daemon that still has its descriptors after this has a thread stuck in the origin.
const LINGERING: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };

/// A command that runs one of the hidden subcommands, with `input` as its standard input.
pub fn command(
    program: impl AsRef<OsStr>,
    subcommand: &str,
    mountpoint: impl AsRef<OsStr>,
    input: OwnedFd,
) -> Command {
    let mut command = Command::new(program);
    command.arg0("fcache").arg(subcommand).arg(mountpoint);
    command.stdin(input).stdout(Stdio::null()).stderr(Stdio::null());
    command
}

/// Runs as the standby of the parent process, which speaks on standard input.
pub fn run() -> Result<()> {
    let _ = (setsid(), rustix::thread::set_name(c"fcache-standby"), raise_descriptor_limit());
    let (death, alarm) = UnixStream::pair()?;
    signal_hook::low_level::pipe::register(SIGUSR2, alarm)?;
    // Signals that stop a mount are for its daemon.
    for signal in [SIGHUP, SIGINT, SIGTERM, SIGUSR1] {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    set_parent_process_death_signal(Some(Signal::USR2))?;

    let (estate, life) = outlast(&death)?;
    let Some(brief) = &estate.brief else { return Ok(()) };
    if brief.order != Order::Abort {
        // The next daemon reports it too if the log cannot be opened.
        let _ = logging::start(&brief.terms.options, &brief.terms.mountpoint);
        return succeed(brief.clone(), estate, life);
    }
    abort(estate)
}

/// Listens until the daemon has gone. Also gives how long that has served.
fn outlast(death: &UnixStream) -> Result<(Estate, Duration)> {
    let (daemon, mut estate, mut began, mut is_dead) =
        (io::stdin(), Estate::default(), None, false);
    let life = |began: Option<Instant>| began.map(|began| began.elapsed()).unwrap_or_default();
    let mut patience = Some(LINGERING);
    loop {
        let mut watched = [PollFd::new(&daemon, PollFlags::IN), PollFd::new(death, PollFlags::IN)];
        let (watched, timeout) =
            if is_dead { (&mut watched[..1], patience.as_ref()) } else { (&mut watched[..], None) };
        let ready = retry_on_intr(|| poll(watched, timeout))?;
        if !watched[0].revents().is_empty() {
            let Some((message, files)) = brief::receive(&daemon)? else {
                return Ok((estate, life(began)));
            };
            let unwanted = estate.apply(message, files);
            if !unwanted.is_empty() {
                // Closing a file of the origin may hang.
                let _ = thread::Builder::new().spawn(move || drop(unwanted));
            }
            began = began.or_else(|| estate.brief.as_ref().map(|_| Instant::now()));
            if let Some(predecessor) = estate.files.remove(&Role::Predecessor) {
                let _ = brief::send(predecessor, &Message::Relieved, &[]);
            }
        } else if estate.brief.as_ref().is_none_or(|brief| brief.order == Order::Abort) {
            return Ok((estate, life(began)));
        } else if ready > 0 {
            // The next daemon must wait until this one has let go of the cache.
            is_dead = true;
        } else if let Some(device) = estate.files.get(&Role::Device) {
            // A caller whose request is back in the queue can at least be killed.
            let _ = fuse::resend(&device.try_clone()?.into());
            patience = None;
        }
    }
}

fn abort(mut estate: Estate) -> Result<()> {
    Ok(File::from(estate.take(Role::AbortSwitch)?).write_all(b"1")?)
}

/// Starts daemons until one serves.
fn succeed(mut brief: Brief, mut estate: Estate, life: Duration) -> Result<()> {
    let mut client =
        estate.take(Role::Command).ok().map(|stream| Client::from(UnixStream::from(stream)));
    let mut report = |outcome: Result<()>| {
        client.iter_mut().zip([outcome]).for_each(|(client, outcome)| client.finish(outcome))
    };
    let mut start = |brief: &Brief, program: &OsStr, patience| {
        estate.brief = Some(brief.clone());
        start(&estate, brief, program, patience)
    };
    let mut refusal = None;
    if let Order::Restart(program) = brief.order.clone() {
        brief.deaths = Deaths::default();
        match start(&brief, &program, Some(&START_PATIENCE)) {
            Ok(()) => {
                report(Ok(()));
                return Ok(());
            }
            Err(error) => {
                let error = error.context(format!(
                    "{} cannot take over, so the earlier program goes on",
                    printable(program)
                ));
                tracing::error!("{}", output::describe(&error));
                refusal = Some(error);
            }
        }
    } else {
        tracing::error!("the daemon has died; starting another");
        brief.deaths = Deaths {
            has_died: true,
            early: if life < LEAST_LIFE { brief.deaths.early + 1 } else { 0 },
        };
    }
    for attempt in 0..MOST_EARLY_DEATHS.saturating_sub(brief.deaths.early) {
        thread::sleep(BACKOFF * attempt);
        match start(&brief, OWN_PROGRAM.as_ref(), None) {
            Ok(()) => {
                report(refusal.map_or(Ok(()), Err));
                return Ok(());
            }
            Err(error) => {
                tracing::error!("the next daemon cannot start: {}", output::describe(&error))
            }
        }
        brief.deaths.early += 1;
    }
    let verdict = "giving up, since the daemon keeps dying; mount again, and anything unwritten is still in the cache";
    tracing::error!("{verdict}");
    report(Err(anyhow!(verdict)));
    abort(estate)
}

/// Returns once a daemon that is run from `program` has a standby, or has exited.
fn start(
    estate: &Estate,
    brief: &Brief,
    program: &OsStr,
    patience: Option<&Timespec>,
) -> Result<()> {
    let (socket, theirs) = passing::pair()?;
    let mut child = command(program, "take-over", &brief.terms.mountpoint, theirs)
        .spawn()
        .context("cannot run it")?;
    // If it has exited, that is found next.
    let _ = estate.send(socket.as_fd());
    if retry_on_intr(|| poll(&mut [PollFd::new(&socket, PollFlags::IN)], patience))? == 0 {
        child.kill()?;
    }
    let answer = brief::receive(&socket);
    if let Ok(Some((Message::Relieved, _))) = answer {
        return Ok(());
    }
    let status = child.wait()?;
    match answer {
        Ok(Some((Message::Failed(reason), _))) => bail!(reason),
        _ => bail!("it has ended with {status}"),
    }
}
