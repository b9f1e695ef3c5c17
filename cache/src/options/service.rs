//! The options by which a mount runs as a service.

use std::ffi::OsStr;
use std::path::PathBuf;

use super::assign::set_in;
use super::choices::Locks;
use super::error::OptionError;
use super::hints::nearest;
use super::rules::RulesFile;
use super::syntax::{Switch, Syntax, Word};
use super::table::{FIXED, LIVE, OptionSpec, Options, options};

options! {
    /// The options of one mount, besides its [`Options`].
    #[non_exhaustive]
    struct ServiceOptions {}

    /// Start another daemon if this one dies. The new daemon takes over the live mount,
    /// and programs see only a pause. `foreground` must be off.
    respawn: bool = false, Switch, FIXED;

    /// Choose where `flock` and `fcntl` locks are taken. With `local`, they hold on
    /// this machine only. With `origin`, fcache takes them on the origin, so they hold
    /// against other machines. Taking such a lock checks the file on the origin,
    /// whatever `ttl` says. Releasing it first writes the file back. `origin` needs
    /// `passthrough` to be off.
    locks: Locks = Locks::Local, Word, FIXED;

    /// Mount even if the origin is away. fcache serves what the cache holds, and starts
    /// to use the origin when it is back. The first mount of a cache still needs the
    /// origin.
    start_offline: bool = false, Switch, FIXED;

    /// Read settings by path from this file. A rule can give paths their own `mode` or
    /// `ttl`, pin them, or keep them out of the cache. Set the option again to have the
    /// file read again. `rules=` with no file removes the rules.
    rules: Option<PathBuf> = None, RulesFile, LIVE, "none";
}

impl ServiceOptions {
    /// Applies `key=value`, or a bare `key`, to these or to `options`, whichever has that key.
    pub fn set(
        &mut self,
        options: &mut Options,
        key: &str,
        value: Option<&OsStr>,
    ) -> Result<(), OptionError> {
        match set_in(Self::TABLE, self, key, value).unwrap_or_else(|| options.set(key, value)) {
            Err(OptionError::Unknown { name, nearest: other }) => {
                let known = Self::TABLE.iter().map(|spec| spec.name).chain([other]);
                Err(OptionError::Unknown {
                    nearest: nearest(&name, known).unwrap_or_default(),
                    name,
                })
            }
            outcome => outcome,
        }
    }

    /// As [`Options::get`].
    pub fn get(&self, key: &str) -> Option<String> {
        Self::TABLE.iter().find(|spec| spec.name == key).map(|spec| spec.value_in(self))
    }

    /// Checks the rules that involve more than one option, of these and of `options`.
    pub fn validate(&self, options: &Options) -> Result<(), OptionError> {
        let needs = |name, needs| Err(OptionError::Needs { name, needs });
        if self.respawn && options.foreground {
            return needs("respawn", "'foreground' to be off");
        }
        if self.locks == Locks::Origin && options.passthrough {
            return needs("locks=origin", "'passthrough' to be off");
        }
        options.validate()
    }

    /// Checks that a mount running with `self` can switch to `new`.
    pub fn check_live_change(&self, new: &Self) -> Result<(), OptionError> {
        let fixed = Self::TABLE.iter().find(|spec| !spec.live && spec.differs(self, new));
        fixed.map_or(Ok(()), |spec| Err(OptionError::NotLive { name: spec.name }))
    }
}
