//! The options whose value is one of a few words.

use std::fmt;

use fcache_policy::PolicyKind;

/// A value that is written as one word out of a fixed list.
pub(super) trait Choice: Copy + 'static {
    fn all() -> &'static [Self];
    fn word(self) -> &'static str;
}

macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum $name {
            $($(#[$variant_doc])* $variant,)+
        }

        impl Choice for $name {
            fn all() -> &'static [Self] {
                &[$(Self::$variant),+]
            }

            fn word(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.word())
            }
        }
    };
}

choice! {
    /// Where a write goes before it returns.
    Mode {
        /// To the origin and the cache.
        Writethrough = "writethrough",
        /// To the origin; the cached range is dropped.
        Writearound = "writearound",
        /// To the cache; the origin gets it later.
        Writeback = "writeback",
        /// To the origin, while all dirty data drains and nothing is admitted.
        Cleaner = "cleaner",
    }
}

choice! {
    /// When cached data is compared with its checksums.
    Verify {
        /// On a block's first read after a mount, and before each write-back.
        First = "first",
        /// On every read.
        Always = "always",
        /// Only after an unclean stop.
        Never = "never",
    }
}

choice! {
    /// What the journal carries.
    JournalMode {
        /// Descriptions of dirty data.
        Meta = "meta",
        /// Every written byte too.
        Data = "data",
    }
}

choice! {
    /// What happens to cached entries past their `ttl` while the origin is away.
    Outage {
        /// They are served.
        Serve = "serve",
        /// They give errors.
        Fail = "fail",
    }
}

choice! {
    /// Where `flock` and `fcntl` locks are taken.
    Locks {
        /// In this machine's kernel.
        Local = "local",
        /// On the origin.
        Origin = "origin",
    }
}

choice! {
    /// The least important messages that are logged.
    LogLevel {
        /// Failures.
        Error = "error",
        /// Trouble that fcache works around.
        Warn = "warn",
        /// Mounts, unmounts and changes of state.
        Info = "info",
        /// Decisions of the engine.
        Debug = "debug",
        /// Everything.
        Trace = "trace",
    }
}

impl Choice for PolicyKind {
    fn all() -> &'static [Self] {
        &PolicyKind::ALL
    }

    fn word(self) -> &'static str {
        self.name()
    }
}
