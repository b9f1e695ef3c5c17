//! What a daemon tells its standby, and a standby the next daemon.
//!
//! The messages are JSON, with descriptors attached. They pass between releases: a field is only
//! ever added, with a default, and [`VERSION`] grows when that is not enough.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::terms::Terms;
use crate::fuse::Handshake;
use crate::passing;

/// It also covers the log of the kernel's state, saved handles, and the labels of descriptors.
pub const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub enum Message {
    /// With a descriptor of the engine's.
    Hold { key: u64, label: Vec<u8> },
    /// With a pipe, which is closed after that descriptor.
    Release { key: u64 },
    /// With a descriptor for each role. It replaces any earlier one.
    Brief(Box<Brief>, Vec<Role>),
    /// To the standby that has started a daemon: another standby answers for the mount now.
    Relieved,
    /// To the same: why that daemon cannot start.
    Failed(String),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Brief {
    pub version: u32,
    pub terms: Terms,
    /// The mount's `major:minor`.
    pub device: String,
    pub handshake: Handshake,
    pub order: Order,
    pub deaths: Deaths,
}

/// What the standby does when its daemon has gone.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Order {
    /// Ends the connection, so that no caller waits for a daemon that is not there.
    Abort,
    Respawn,
    /// Starts this program, or failing that its own.
    Restart(OsString),
}

/// How the daemons before this one have ended.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Deaths {
    /// The last one did not hand over, but died.
    pub has_died: bool,
    /// So many in a row have died as soon as they started.
    pub early: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Role {
    /// The connection to the kernel.
    Device,
    AbortSwitch,
    StateLog,
    /// The listening socket. Commands wait in its queue for the next daemon.
    Control,
    /// An origin that the mount covers.
    Covered,
    /// The connection of `fcache restart`, which waits for the outcome.
    Command,
    /// The socket of the standby that is to be relieved.
    Predecessor,
}

impl Brief {
    pub fn check_version(&self) -> Result<()> {
        ensure!(self.version <= VERSION, "the mount was made by a later release of fcache");
        Ok(())
    }
}

pub fn send(socket: impl AsFd, message: &Message, files: &[BorrowedFd]) -> Result<()> {
    Ok(passing::send(socket, &serde_json::to_vec(message)?, files)?)
}

pub fn send_brief(socket: impl AsFd, brief: &Brief, files: &BTreeMap<Role, OwnedFd>) -> Result<()> {
    let message = Message::Brief(Box::new(brief.clone()), files.keys().copied().collect());
    send(socket, &message, &files.values().map(AsFd::as_fd).collect::<Vec<_>>())
}

/// `None` once the other end is closed.
pub fn receive(socket: impl AsFd) -> Result<Option<(Message, Vec<OwnedFd>)>> {
    let parse = |(bytes, files): (Vec<u8>, _)| Ok((serde_json::from_slice(&bytes)?, files));
    passing::receive(socket)?.map(parse).transpose()
}

/// All that the next daemon gets.
#[derive(Default)]
pub struct Estate {
    pub brief: Option<Brief>,
    pub files: BTreeMap<Role, OwnedFd>,
    pub held: BTreeMap<u64, (Vec<u8>, OwnedFd)>,
}

impl Estate {
    /// Takes a message in. Returns the descriptors that are no longer needed, to be closed in order.
    pub fn apply(&mut self, message: Message, mut files: Vec<OwnedFd>) -> Vec<OwnedFd> {
        let replaced = match message {
            Message::Hold { key, label } => {
                files.pop().and_then(|file| self.held.insert(key, (label, file)))
            }
            Message::Release { key } => self.held.remove(&key),
            Message::Brief(brief, roles) => {
                (self.brief, self.files) = (Some(*brief), roles.into_iter().zip(files).collect());
                return Vec::new();
            }
            Message::Relieved | Message::Failed(_) => None,
        };
        replaced.map(|(_, file)| file).into_iter().chain(files).collect()
    }

    /// Sends all of it, the brief last.
    pub fn send(&self, socket: BorrowedFd) -> Result<()> {
        for (key, (label, file)) in &self.held {
            send(socket, &Message::Hold { key: *key, label: label.clone() }, &[file.as_fd()])?;
        }
        send_brief(
            socket,
            self.brief.as_ref().context("there is no mount to pass on")?,
            &self.files,
        )
    }

    /// Receives what [`Self::send`] has sent.
    pub fn receive(socket: BorrowedFd) -> Result<(Brief, Self)> {
        let mut estate = Self::default();
        loop {
            let (message, files) = receive(socket)?.context("no mount was handed over")?;
            estate.apply(message, files);
            if let Some(brief) = estate.brief.take() {
                return brief.check_version().map(|()| (brief, estate));
            }
        }
    }

    pub fn take(&mut self, role: Role) -> Result<OwnedFd> {
        self.files
            .remove(&role)
            .with_context(|| format!("the descriptor {role:?} was not handed over"))
    }
}
