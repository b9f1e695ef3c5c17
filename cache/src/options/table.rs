//! Every option, declared once. An entry gives the field of `Options`, its
//! default, its syntax, whether it is live, and (as its doc comment) its help.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::time::Duration;

use fcache_policy::PolicyKind;

use super::choices::{JournalMode, LogLevel, Mode, Outage, Verify};
use super::error::OptionError;
use super::syntax::{
    Amount, KIB, Location, MIB, MOST_BYTES, Number, Optional, Percent, PowerOfTwo, Rate, Size,
    Space, Span, Switch, Syntax, Word,
};

/// The declaration of one option.
pub struct OptionSpec<T = Options> {
    /// As written in `-o`.
    pub name: &'static str,
    /// Whether it can change while mounted.
    pub live: bool,
    pub(super) help: &'static str,
    pub(super) default_in_words: &'static [&'static str],
    pub(super) placeholder: fn() -> Option<String>,
    pub(super) parse: fn(&mut T, &OsStr) -> Result<(), String>,
    pub(super) show: fn(&T) -> String,
    pub(super) differs: fn(&T, &T) -> bool,
}

impl<T: Default> OptionSpec<T> {
    /// How it is written, as in `ttl=TIME`.
    pub fn usage(&self) -> String {
        match (self.placeholder)() {
            Some(placeholder) => format!("{}={placeholder}", self.name),
            None => self.name.to_owned(),
        }
    }

    /// What it means: one paragraph, with names in backticks.
    pub fn help(&self) -> &'static str {
        self.help.trim_start()
    }

    /// Its default, for people.
    pub fn default_text(&self) -> String {
        let value = self.value_in(&T::default());
        match (self.default_in_words.first(), value.as_str()) {
            (Some(words), _) => (*words).to_owned(),
            (None, "1") if self.is_switch() => "on".into(),
            (None, "0") if self.is_switch() => "off".into(),
            (None, _) => value,
        }
    }

    pub(super) fn is_switch(&self) -> bool {
        (self.placeholder)().is_none()
    }

    pub(super) fn value_in(&self, options: &T) -> String {
        (self.show)(options)
    }

    pub(super) fn differs(&self, one: &T, other: &T) -> bool {
        (self.differs)(one, other)
    }

    pub(super) fn apply(&self, options: &mut T, value: Option<&OsStr>) -> Result<(), OptionError> {
        let text = value
            .or(self.is_switch().then_some(OsStr::new("on")))
            .ok_or_else(|| OptionError::MissingValue { name: self.name, usage: self.usage() })?;
        (self.parse)(options, text).map_err(|advice| match text.to_string_lossy().contains('=') {
            true => self.refuse(text, "separate options with commas".into()),
            false => self.refuse(text, advice),
        })
    }

    pub(super) fn refuse(&self, value: &OsStr, advice: String) -> OptionError {
        OptionError::BadValue {
            name: self.name,
            value: value.to_string_lossy().into_owned(),
            advice,
        }
    }
}

pub(super) const LIVE: bool = true;
pub(super) const FIXED: bool = false;

macro_rules! options {
    (
        $(#[$attribute:meta])*
        struct $table:ident { $($(#[$about:meta])* $extra:ident: $extra_type:ty,)* }
        $(
            $(#[doc = $help:literal])+
            $name:ident: $type:ty = $default:expr, $syntax:expr, $live:ident $(, $in_words:literal)?;
        )+
    ) => {
        $(#[$attribute])*
        #[derive(Debug, Clone, PartialEq)]
        pub struct $table {
            $($(#[doc = $help])+ pub $name: $type,)+
            $($(#[$about])* pub $extra: $extra_type,)*
        }

        impl Default for $table {
            fn default() -> Self {
                $table { $($name: $default,)+ $($extra: Default::default(),)* }
            }
        }

        impl $table {
            /// Every option, in the order of the manual.
            pub const TABLE: &[OptionSpec<$table>] = &[$(OptionSpec::<$table> {
                name: stringify!($name),
                live: $live,
                help: concat!($($help),+),
                default_in_words: &[$($in_words)?],
                placeholder: || Syntax::<$type>::placeholder(&$syntax),
                parse: |options, text| $syntax.parse(text).map(|value| options.$name = value),
                show: |options| $syntax.show(&options.$name),
                differs: |one, other| one.$name != other.$name,
            }),+];
        }
    };
}

pub(super) use options;

options! {
    /// The options of one mount's cache. Programs may name all of its fields, so it gets no more.
    struct Options {
        /// Follows the generic mount flag `ro`.
        read_only: bool,
    }

    /// Name the folder on the SSD. fcache creates and formats it on first use, and
    /// leaves other files in it alone. `mode=writeback` needs a folder that is named
    /// here and already exists.
    cache: Option<PathBuf> = None, Optional(Location("DIR")), FIXED,
        "one per origin, under /var/cache/fcache or ~/.cache/fcache";

    /// Keep the cache's index and journal in this folder, on another device. Give the
    /// same folder at every later mount of the cache.
    meta: Option<PathBuf> = None, Optional(Location("DIR")), FIXED, "inside the cache";

    /// Limit how much the cache holds, in bytes or as a share of its disk.
    size: Option<Amount> = None, Optional(Space(Size(4 * KIB..=MOST_BYTES))), LIVE,
        "half of what was free when the cache was created";

    /// Keep this much of the cache's disk free. The cache shrinks when other programs
    /// fill that disk.
    min_free: Option<Amount> = None, Optional(Space(Size(0..=MOST_BYTES))), LIVE,
        "5%, at most 1G";

    /// Set how much data fcache fetches or evicts at a time: a power of two from 4K to
    /// 4M. The cache remembers the value. Changing it empties the cache, so fcache
    /// refuses the change while any data is unwritten.
    block_size: Option<u64> = None, Optional(PowerOfTwo(Size(4 * KIB..=4 * MIB))), FIXED, "256K";

    /// Set how many full blocks fit in one set. A set is a group of blocks that compete
    /// for the same room. The cache remembers the value, and changing it works as for
    /// `block_size`.
    assoc: Option<u32> = None, Optional(Number(1..=1_048_576u32)), FIXED, "512";

    /// Choose where a write is when it returns. With `writethrough`, it is on the
    /// origin and in the cache. With `writearound`, it is on the origin, and the cache
    /// drops that range. With `writeback`, it is in the cache, and fcache sends it
    /// later. With `cleaner`, it is on the origin; fcache also sends all unwritten data
    /// and caches nothing new.
    mode: Mode = Mode::Writethrough, Word, LIVE;

    /// Choose which blocks a full cache admits and evicts. `default` does best across
    /// workloads. fcache reads `policy=cleaner` as `mode=cleaner`.
    policy: PolicyKind = PolicyKind::Default, Word, LIVE;

    /// Make `policy=mq` slower or quicker to admit a block that is read. The block
    /// replaces the least used cached block once it has this many more hits.
    read_promote_adjustment: u32 = 4, Number(0..=u32::MAX), LIVE;

    /// Do the same as `read_promote_adjustment` for a block that is written.
    write_promote_adjustment: u32 = 8, Number(0..=u32::MAX), LIVE;

    /// Keep a backup or another long sequential run from displacing other data. Once a
    /// run is longer than this, fcache caches it only in free room. 0 turns the rule
    /// off.
    sequential_threshold: u64 = 0, Size(0..=MOST_BYTES), LIVE;

    /// Limit how far fcache fetches ahead of one reader. 0 turns off every kind of
    /// prefetch.
    readahead: u64 = 16 * MIB, Size(0..=MOST_BYTES), LIVE, "16M";

    /// Set how long fcache uses cached attributes, listings and data before it asks the
    /// origin again. The time runs on across remounts. 0 asks every time, and `forever`
    /// never asks.
    ttl: Duration = Duration::from_secs(1), Span::UpToForever, LIVE;

    /// Promise that only this mount changes the origin. The promise must hold while the
    /// cache is mounted or has unwritten changes. fcache then checks each file on the
    /// origin only once per mount. With `mode=writeback`, creates, renames and removals
    /// also return before the origin has them.
    exclusive: bool = false, Switch, FIXED;

    /// Choose when fcache compares cached data with its CRC32 checksum. With `first`,
    /// it compares a block the first time a mount reads it from the cache, and before
    /// every write-back. With `always`, it compares at every read. With `never`, it
    /// compares only after a crash. Small files that are stored packed together are
    /// compared at every read.
    verify: Verify = Verify::First, Word, LIVE;

    /// Set how old unwritten data gets before fcache sends it to the origin. fcache
    /// sends it even if the file is still open.
    writeback_delay: Duration = Duration::from_secs(5), Span::FromZero, LIVE;

    /// Limit how much unwritten data waits. Above this percentage of `size`, fcache
    /// sends it without waiting for `writeback_delay`.
    dirty_percent: u8 = 20, Percent(Number(0..=100)), LIVE;

    /// Limit the background traffic with the origin, in bytes per second. 0 means no
    /// limit.
    migration_threshold: u64 = 0, Rate(Size(0..=MOST_BYTES)), LIVE;

    /// Choose what the cache's journal records. With `meta`, it records where the
    /// unwritten data is. With `data`, it records every written byte too, and the
    /// origin receives writes in the order in which they were made.
    journal: JournalMode = JournalMode::Meta, Word, FIXED;

    /// Set aside this much space for the journal. The least is 8M.
    journal_size: Option<u64> = None, Optional(Size(8 * MIB..=MOST_BYTES)), FIXED,
        "chosen from the size of the cache";

    /// Start to free space in the journal when it is this many percent full. The range
    /// is 0 to 90.
    gc_percent: u8 = 70, Percent(Number(0..=90)), LIVE;

    /// Track how much each file, and each 1 MiB range of it, is used. `fcache heat` and
    /// `fcache top` show the result as a temperature. `nohot_track` turns tracking off.
    hot_track: bool = true, Switch, LIVE;

    /// Set how often fcache recomputes the temperatures.
    hot_update_interval: Duration = Duration::from_secs(300), Span::AboveZero, LIVE;

    /// Set how long fcache goes on tracking a file or a range that has gone cold.
    hot_age_interval: Duration = Duration::from_secs(300), Span::AboveZero, LIVE;

    /// Set how long programs wait for a silent origin before they get an error. An
    /// origin that is slow, but still answers fcache's separate test request, does not
    /// count as silent.
    origin_timeout: Duration = Duration::from_secs(30), Span::AboveZero, LIVE;

    /// Choose what happens to cached files older than `ttl` while the origin is away.
    /// With `serve`, programs get them, after waiting at most two seconds for a silent
    /// origin. With `fail`, programs get an error.
    on_outage: Outage = Outage::Serve, Word, LIVE;

    /// Give this for one mount after the origin has moved to another path or another
    /// filesystem. Without it, fcache refuses an origin that is not the one that the
    /// cache remembers.
    origin_moved: bool = false, Switch, FIXED;

    /// Let the kernel read fully cached files straight from the SSD, without the
    /// daemon. Small files that are stored packed together still go through the daemon.
    /// A program that opens a file read-only then sees that version until it closes the
    /// file. This needs root, and `writeback_cache` must be off.
    passthrough: bool = false, Switch, FIXED;

    /// Let the kernel collect small writes in memory. They reach the cache by the time
    /// the file is closed or synced. This needs `exclusive` and `mode=writeback`.
    writeback_cache: bool = false, Switch, FIXED;

    /// Open the mount to all users. Each user has the permissions that the origin
    /// reports. `noallow_other` keeps the mount to the user who mounts.
    allow_other: Option<bool> = None, Optional(Switch), FIXED,
        "on for root, except over a FUSE origin that is closed to others";

    /// Keep the daemon attached to the terminal. It then logs to standard error.
    foreground: bool = false, Switch, FIXED;

    /// Append the daemon's log to this file.
    log: Option<PathBuf> = None, Optional(Location("FILE")), FIXED, "syslog";

    /// Choose the least important kind of message that the daemon logs.
    log_level: LogLevel = LogLevel::Info, Word, LIVE;
}
