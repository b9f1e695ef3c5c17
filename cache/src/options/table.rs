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

    /// The folder on the SSD. It is created and formatted on first use, and
    /// other files in it are left alone. `mode=writeback` takes only a folder
    /// that is named here and already exists.
    cache: Option<PathBuf> = None, Optional(Location("DIR")), FIXED,
        "one per origin, under /var/cache/fcache or ~/.cache/fcache";

    /// A folder on another device for the index and the journal. Every later
    /// mount of the cache needs the same folder.
    meta: Option<PathBuf> = None, Optional(Location("DIR")), FIXED, "inside the cache";

    /// The most that the cache holds, in bytes or as a share of its disk.
    size: Option<Amount> = None, Optional(Space(Size(4 * KIB..=MOST_BYTES))), LIVE,
        "half of what was free when the cache was created";

    /// The cache shrinks to keep this much of its disk free, no matter who
    /// uses the rest.
    min_free: Option<Amount> = None, Optional(Space(Size(0..=MOST_BYTES))), LIVE,
        "5%, at most 1G";

    /// The unit of fetching and eviction: a power of two between 4K and 4M.
    /// The cache remembers it. Changing it empties the cache, and is refused
    /// while anything is unwritten.
    block_size: Option<u64> = None, Optional(PowerOfTwo(Size(4 * KIB..=4 * MIB))), FIXED, "256K";

    /// How many full blocks one set has room for. Remembered and changed like
    /// `block_size`.
    assoc: Option<u32> = None, Optional(Number(1..=1_048_576u32)), FIXED, "512";

    /// Where a write is when it returns. `writethrough`: on the origin and in
    /// the cache. `writearound`: on the origin, with the cached range dropped.
    /// `writeback`: in the cache, to be sent later. `cleaner`: on the origin,
    /// while everything dirty drains and nothing new is cached.
    mode: Mode = Mode::Writethrough, Word, LIVE;

    /// Which blocks a full cache admits and evicts. `default` is the one that
    /// does best across workloads. `policy=cleaner` is read as `mode=cleaner`.
    policy: PolicyKind = PolicyKind::Default, Word, LIVE;

    /// Under `mq`, a block that is read replaces the coldest cached block once
    /// it leads it by this many hits.
    read_promote_adjustment: u32 = 4, Number(0..=u32::MAX), LIVE;

    /// The same lead, for a block that is written.
    write_promote_adjustment: u32 = 8, Number(0..=u32::MAX), LIVE;

    /// Past this length a sequential run is cached only in free room, so a
    /// backup does not displace the working set. 0 turns the rule off.
    sequential_threshold: u64 = 0, Size(0..=MOST_BYTES), LIVE;

    /// How far prefetch may run ahead of one reader. 0 means no prefetch of
    /// any kind.
    readahead: u64 = 16 * MIB, Size(0..=MOST_BYTES), LIVE, "16M";

    /// How long attributes, listings and data are used without asking the
    /// origin again, across remounts too. Takes 0 and `forever`.
    ttl: Duration = Duration::from_secs(1), Span::UpToForever, LIVE;

    /// Your promise that only this mount changes the origin, for as long as it
    /// is mounted or has unwritten changes. An entry is then checked once per
    /// mount, and `mode=writeback` also defers creates, renames and removals.
    exclusive: bool = false, Switch, FIXED;

    /// When cached data is compared with its CRC32. `first`: the first time a
    /// mount reads a block from the cache, and before every write-back. A
    /// packed small file is checked at each read.
    verify: Verify = Verify::First, Word, LIVE;

    /// The age at which dirty data is sent, even if its file is still open.
    writeback_delay: Duration = Duration::from_secs(5), Span::FromZero, LIVE;

    /// Once dirty data takes more than this percentage of `size`, it is sent
    /// without waiting for `writeback_delay`.
    dirty_percent: u8 = 20, Percent(Number(0..=100)), LIVE;

    /// A limit on background traffic with the origin, in bytes per second.
    /// 0 means no limit.
    migration_threshold: u64 = 0, Rate(Size(0..=MOST_BYTES)), LIVE;

    /// With `data`, the journal carries every write, and the origin receives
    /// writes in the order they were made.
    journal: JournalMode = JournalMode::Meta, Word, FIXED;

    /// The space set aside for the journal; at least 8M.
    journal_size: Option<u64> = None, Optional(Size(8 * MIB..=MOST_BYTES)), FIXED,
        "chosen from the size of the cache";

    /// Reclaiming starts when the journal is this many percent full, 0 to 90.
    gc_percent: u8 = 70, Percent(Number(0..=90)), LIVE;

    /// Track the temperature of files and of their 1 MiB ranges, for
    /// `fcache heat` and `fcache top`. `nohot_track` turns it off.
    hot_track: bool = true, Switch, LIVE;

    /// How often temperatures are recomputed.
    hot_update_interval: Duration = Duration::from_secs(300), Span::AboveZero, LIVE;

    /// How long a cold file or range stays tracked.
    hot_age_interval: Duration = Duration::from_secs(300), Span::AboveZero, LIVE;

    /// Callers get an error once the origin has been silent for this long. An
    /// origin that still answers a separate probe is slow, not silent.
    origin_timeout: Duration = Duration::from_secs(30), Span::AboveZero, LIVE;

    /// Whether cached entries older than `ttl` are served or refused while
    /// the origin is away. Under `serve`, checking one waits for a silent
    /// origin no longer than two seconds.
    on_outage: Outage = Outage::Serve, Word, LIVE;

    /// Say, for one mount, that the origin of this cache is now at this path
    /// and on this filesystem. Without it, fcache refuses an origin that is
    /// not the one it remembers.
    origin_moved: bool = false, Switch, FIXED;

    /// Let the kernel read wholly cached files from the SSD with no trip
    /// through the daemon, unless they are small enough to be packed. A
    /// read-only handle then sees the version that it opened until it is
    /// closed. Needs root, and `writeback_cache` to be off.
    passthrough: bool = false, Switch, FIXED;

    /// Let the kernel collect small writes in memory; they reach the cache by
    /// the time the file is closed or synced. Needs `exclusive` and
    /// `mode=writeback`.
    writeback_cache: bool = false, Switch, FIXED;

    /// Open the mount to all users, each with the permissions that the origin
    /// reports. `noallow_other` keeps it to the user who mounts.
    allow_other: Option<bool> = None, Optional(Switch), FIXED,
        "on for root, except over a FUSE origin that is closed to others";

    /// Stay attached to the terminal, and log to standard error.
    foreground: bool = false, Switch, FIXED;

    /// Append the log to this file.
    log: Option<PathBuf> = None, Optional(Location("FILE")), FIXED, "syslog";

    /// The least important messages that are logged.
    log_level: LogLevel = LogLevel::Info, Word, LIVE;
}
