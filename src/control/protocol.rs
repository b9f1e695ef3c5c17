//! The messages. The daemon sends a `Greeting`, the command one `Request`, and
//! the daemon any number of `Reply::Progress` followed by one final reply.
//! Paths are relative to the mount's root, and travel as bytes.

use std::ffi::OsString;

use fcache_mount_helper::Setting;
use serde::{Deserialize, Serialize};

/// Grows when an existing message changes; a daemon can outlive an upgrade.
pub const VERSION: u32 = 1;

/// Who answers.
#[derive(Debug, Serialize, Deserialize)]
pub struct Greeting {
    pub version: u32,
    pub mountpoint: OsString,
    /// False during the drain that follows an unmount.
    pub mounted: bool,
}

/// What a command asks for. The final reply is `()` unless stated.
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// Gives a `Status`.
    Status,
    Set {
        changes: Vec<Setting>,
        read_only: Option<bool>,
        check_only: bool,
    },
    Flush {
        path: OsString,
    },
    /// Gives a `Tally`.
    Warm {
        path: OsString,
        pin: bool,
    },
    Unpin {
        path: OsString,
    },
    Evict {
        path: OsString,
    },
    /// Gives a `HeatReport`.
    Heat {
        path: OsString,
        most: usize,
    },
    /// The command is about to unmount. Reports until the daemon has stopped,
    /// and gives a warning, `Option<String>`, if unwritten data remains.
    SeeOff {
        keep_dirty: bool,
    },
    /// A new mount wants the cache. Refused while this one is mounted; else
    /// answered once the cache is free. The drain is cut short if the new mount
    /// can carry it on: it has this origin and this layout.
    Vacate {
        origin: OsString,
        layout: Vec<Setting>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply<T> {
    Progress(Progress),
    Done(T),
    Failed(String),
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Progress {
    /// The kernel has not let go of the mount yet.
    Mounted,
    /// What is still to be written.
    Draining {
        bytes: u64,
        operations: u64,
    },
    Warming(Tally),
}

/// How much of a `Warm` is done, and how much of it is known so far.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    pub files: u64,
    pub bytes: u64,
    pub total_files: u64,
    pub total_bytes: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub cache: Option<OsString>,
    pub figures: Vec<Figure>,
    /// The files that write-back cannot finish, each with the reason.
    pub stuck: Vec<(OsString, String)>,
}

/// One key of `user.fcache.stats`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Figure {
    pub key: String,
    pub help: String,
    pub value: Value,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Value {
    Counter(u64),
    Gauge(u64),
    /// Read from the xattr, which does not say which of the two it is.
    Untyped(u64),
    Text(String),
}

impl Status {
    /// The figure under `key`, or 0.
    pub fn number(&self, key: &str) -> u64 {
        match self.value(key) {
            Some(Value::Counter(number) | Value::Gauge(number) | Value::Untyped(number)) => *number,
            _ => 0,
        }
    }

    /// The word under `key`, or an empty one.
    pub fn text(&self, key: &str) -> &str {
        match self.value(key) {
            Some(Value::Text(text)) => text,
            _ => "",
        }
    }

    fn value(&self, key: &str) -> Option<&Value> {
        let figure = self.figures.iter().find(|figure| figure.key == key);
        figure.map(|figure| &figure.value)
    }
}

/// Temperatures, hottest first.
#[derive(Debug, Serialize, Deserialize)]
pub enum HeatReport {
    /// `hot_track` is off.
    Untracked,
    Files(Vec<(OsString, HeatRow)>),
    /// By offset, in a file of `size` bytes.
    Ranges {
        size: u64,
        ranges: Vec<(u64, HeatRow)>,
    },
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct HeatRow {
    pub reads: u64,
    pub writes: u64,
    pub temperature: u8,
}

/// A message as it goes on the wire.
pub fn encode(message: &impl Serialize) -> std::io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

#[cfg(test)]
impl Status {
    /// A status of gauges and words, from `key=value` pairs.
    pub fn of(pairs: &str) -> Status {
        let figure = |pair: &str| {
            let (key, text) = pair.split_once('=').unwrap();
            let value = text.parse().map_or_else(|_| Value::Text(text.into()), Value::Gauge);
            Figure { key: key.into(), help: "Help.".into(), value }
        };
        Status { figures: pairs.split(' ').map(figure).collect(), ..Status::default() }
    }
}
