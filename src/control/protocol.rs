//! The messages. The daemon sends a `Greeting`, the command one `Request`, and
//! the daemon any number of `Reply::Progress` followed by one final reply.
//! Only an export has many, one for each item.
//! Paths are relative to the mount's root, and travel as bytes.

use std::ffi::OsString;
use std::ops::Range;

use fcache_cache::{Shortfall, Warmed};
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
    /// Gives a `WarmReport`.
    Warm {
        path: OsString,
        /// Further paths. They share the cache's room with the first, in this order.
        #[serde(default)]
        more: Vec<OsString>,
        pin: bool,
    },
    /// Gives what stays pinned, as `Left`. The path need not exist.
    Unpin {
        path: OsString,
    },
    /// Gives a `Vec<PinRow>`. The path need not exist.
    Pins {
        path: OsString,
    },
    /// Gives what stays cached, as `Left`.
    Evict {
        path: OsString,
    },
    /// Gives a `HeatReport`.
    Heat {
        path: OsString,
        most: usize,
    },
    /// Gives a `Vec<Rejection>`. Here and in the next three, the path need not exist.
    Rejected {
        path: OsString,
    },
    /// Gives a `Retried`.
    RetryRejected {
        path: OsString,
    },
    /// Gives the number of changes, a `u64`.
    DiscardRejected {
        path: OsString,
    },
    /// Gives one `Export` after another, up to `Export::Finished`.
    ExportRejected {
        path: OsString,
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
    /// Hands the mount to a daemon that is run from `program`. The command sends the mount
    /// `statfs` requests from `Progress::Pausing` on.
    Restart {
        program: OsString,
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
    Pausing,
}

/// How much of a `Warm` is done, and how much of it is known so far.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    pub files: u64,
    pub bytes: u64,
    pub total_files: u64,
    pub total_bytes: u64,
}

impl From<Warmed> for Tally {
    fn from(Warmed { files, bytes, total_files, total_bytes, .. }: Warmed) -> Self {
        Self { files, bytes, total_files, total_bytes }
    }
}

/// What a request could not do. `None` from a daemon that does not say.
pub type Left = Option<Vec<Shortfall>>;

#[derive(Debug, Serialize, Deserialize)]
pub struct WarmReport {
    #[serde(flatten)]
    pub tally: Tally,
    /// A daemon that does not say has warmed only the first path.
    pub left: Left,
}

/// See [`fcache_cache::Pin`].
#[derive(Debug, Serialize, Deserialize)]
pub struct PinRow {
    pub path: OsString,
    pub rule: Option<(u32, String)>,
    pub exists: bool,
    pub files: u64,
    pub bytes: u64,
    pub cached_bytes: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub cache: Option<OsString>,
    /// Those in force that have a value. A daemon of the first release sends none.
    #[serde(default)]
    pub options: Vec<(String, String)>,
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

/// A change that the mount accepted and the origin refused.
#[derive(Debug, Serialize, Deserialize)]
pub struct Rejection {
    pub path: OsString,
    pub uid: u32,
    pub operation: String,
    /// The new name of a rename, or the file that a link is to.
    pub to: Option<OsString>,
    pub errno: i32,
    pub bytes: u64,
    pub has_data: bool,
    pub stops_log: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Retried {
    pub tried: u64,
    pub refused: Vec<Rejection>,
}

/// A `Change` that has data is followed by any number of `Bytes`, then `End` or `Unreadable`.
#[derive(Debug, Serialize, Deserialize)]
pub enum Export {
    Change(Rejection),
    /// The bytes follow the line, raw.
    Bytes {
        offset: u64,
        length: u64,
    },
    End {
        size: u64,
        /// Seconds and nanoseconds.
        mtime: (i64, u32),
        /// The ranges that are right, if not all are.
        valid: Option<Vec<Range<u64>>>,
    },
    Unreadable(String),
    Finished,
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
