//! Seeing to it that another daemon can take over: keeping the standby briefed, and `fcache restart`.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::process::Stdio;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use fcache_cache::{Engine, printable};
use parking_lot::Mutex;

use super::brief::{self, Brief, Deaths, Order, Role, VERSION};
use super::panics::die_at_panic;
use super::record;
use super::standby::command;
use super::standby_link::StandbyLink;
use super::terms::Terms;
use crate::control::{Client, Progress};
use crate::fuse::Mounted;
use crate::{passing, settings};

/// How long a new program gets to say whether it can take over.
const TRIAL_PATIENCE: Duration = Duration::from_secs(20);

pub struct Succession {
    pub terms: Terms,
    pub engine: Engine,
    pub mounted: Mounted,
    pub standby: Arc<StandbyLink>,
    pub deaths: Deaths,
    /// Those that only the daemon knows of.
    pub files: BTreeMap<Role, OwnedFd>,
    /// Held while the standby is briefed.
    pub order: Mutex<Order>,
}

impl Succession {
    /// Briefs the standby, now and after each change. From here on it answers for the mount, in place
    /// of any `predecessor`.
    pub fn begin(self: &Arc<Self>, predecessor: Option<OwnedFd>) -> Result<()> {
        let again = |own: Arc<Self>, is_new: bool| {
            move || {
                let order = own.order.lock();
                (is_new && *order != Order::Abort).then(|| own.engine.appoint(own.standby.clone()));
                // A standby that has ended is replaced, and then briefed.
                let _ = own.brief(&order, None);
            }
        };
        self.standby.on_replacement(again(self.clone(), true));
        let (own, brief) = (self.clone(), again(self.clone(), false));
        settings::on_change(move || {
            brief();
            record::note_change(&own.terms, &own.engine);
        });
        let order = if self.terms.service.respawn { Order::Respawn } else { Order::Abort };
        (order == Order::Respawn).then(|| die_at_panic(self.deaths.has_died));
        self.order(order, predecessor.map(|socket| (Role::Predecessor, socket)))
    }

    /// The mount is ending, so nothing is to take it over.
    pub fn end(&self) {
        // A standby that is replaced gets this order too.
        let _ = self.order(Order::Abort, None);
    }

    fn order(&self, new: Order, also: Option<(Role, OwnedFd)>) -> Result<()> {
        let mut order = self.order.lock();
        if *order == Order::Abort && new != Order::Abort {
            self.engine.appoint(self.standby.clone());
        }
        *order = new;
        self.brief(&order, also)
    }

    fn brief(&self, order: &Order, also: Option<(Role, OwnedFd)>) -> Result<()> {
        let mut files = BTreeMap::from_iter(also);
        for (role, file) in &self.files {
            if *order != Order::Abort || *role == Role::AbortSwitch {
                files.insert(*role, file.try_clone()?);
            }
        }
        if *order != Order::Abort {
            files.insert(Role::Device, self.mounted.attachment.device.try_clone()?.into());
            files.insert(Role::StateLog, self.mounted.state_log()?);
        }
        self.standby.brief(&self.describe(order), &files)
    }

    fn describe(&self, order: &Order) -> Brief {
        Brief {
            version: VERSION,
            terms: Terms {
                options: (*self.engine.options()).clone(),
                rules: self.engine.rules(),
                ..self.terms.clone()
            },
            device: self.mounted.attachment.number.clone(),
            handshake: self.mounted.handshake.clone(),
            order: order.clone(),
            deaths: self.deaths,
        }
    }

    /// Hands the mount to a daemon that is run from `program`, and exits. If this returns, the mount
    /// goes on as it was.
    pub fn restart(&self, program: &OsStr, client: &mut Client) -> Result<()> {
        static RESTARTING: Mutex<()> = Mutex::new(());
        let _alone = RESTARTING.try_lock().context("another restart is under way")?;
        // A container that shares the network can reach the socket, and must not run programs outside.
        ensure!(
            client.shares_mounts(),
            "a restart must come from the daemon's own mount namespace"
        );
        ensure!(!self.terms.options.foreground, "a mount in the foreground ends with its process");
        ensure!(!self.engine.is_bypassed(), "the cache's disk has failed; mend it and mount again");
        // The next daemon could not have the cache until the origin answers.
        ensure!(
            !self.engine.is_stuck_in_origin(),
            "the daemon is waiting for the origin; try again when that answers"
        );
        self.try_out(program)
            .with_context(|| format!("{} cannot take over", printable(program)))?;

        client.report(Progress::Pausing);
        self.mounted.pause().context("the mount cannot pause")?;
        let before = self.order.lock().clone();
        let command = client.try_clone().map(|stream| (Role::Command, stream));
        if let Err(error) = command
            .map_err(Into::into)
            .and_then(|command| self.order(Order::Restart(program.into()), Some(command)))
        {
            let _ = self.order(before, None);
            self.mounted.resume();
            return Err(error);
        }
        tracing::info!("handing the mount over to {}", printable(program));
        self.mounted.hand_over();
        if let Err(error) = self.engine.close() {
            tracing::warn!("cannot commit the cache, so the next daemon recovers it: {error}");
        }
        std::process::exit(0)
    }

    /// Has `program` read the brief, and no more.
    fn try_out(&self, program: &OsStr) -> Result<()> {
        let (socket, theirs) = passing::pair()?;
        brief::send_brief(&socket, &self.describe(&Order::Abort), &BTreeMap::new())?;
        let mut trial = command(program, "take-over", &self.terms.mountpoint, theirs);
        let mut child = trial.arg("--trial").stderr(Stdio::piped()).spawn()?;
        let (mut errors, (said, words)) =
            (child.stderr.take().context("no pipe")?, mpsc::channel());
        thread::Builder::new().spawn(move || {
            let mut text = String::new();
            said.send(errors.read_to_string(&mut text).map(|_| text))
        })?;
        let Ok(words) = words.recv_timeout(TRIAL_PATIENCE) else {
            child.kill().and_then(|()| child.wait())?;
            bail!("it does not answer");
        };
        let (status, words) = (child.wait()?, words.unwrap_or_default());
        match words.lines().next() {
            _ if status.success() => Ok(()),
            Some(line) => Err(anyhow!(printable(line.trim_start_matches("fcache: ")))),
            None => bail!("it has ended with {status}"),
        }
    }
}
