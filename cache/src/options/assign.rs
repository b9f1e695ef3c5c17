//! Setting options by name, and the rules that hold between them.

use std::ffi::OsStr;

use super::choices::Mode;
use super::error::OptionError;
use super::hints::{nearest, squeezed};
use super::syntax::Amount;
use super::table::{OptionSpec, Options};

/// `None` if the table has no such option.
pub(super) fn set_in<T: Default>(
    table: &[OptionSpec<T>],
    options: &mut T,
    key: &str,
    value: Option<&OsStr>,
) -> Option<Result<(), OptionError>> {
    let find = |name: &str| table.iter().find(|spec| squeezed(spec.name) == name);
    let name = squeezed(key);
    if let Some(spec) = find(&name) {
        return Some(spec.apply(options, value));
    }
    let negated = name.strip_prefix("no").and_then(find).filter(|spec| spec.is_switch())?;
    Some(match value {
        None => negated.apply(options, Some(OsStr::new("off"))),
        Some(text) => Err(negated.refuse(text, format!("'{key}' takes no value"))),
    })
}

impl Options {
    /// Applies `key=value`, or a bare `key`. An error leaves `self` as it was.
    pub fn set(&mut self, key: &str, value: Option<&OsStr>) -> Result<(), OptionError> {
        // dm-cache calls the cleaner a policy, and its users type it that way.
        if squeezed(key) == "policy" && value.is_some_and(|text| squeezed(text) == "cleaner") {
            self.mode = Mode::Cleaner;
            return Ok(());
        }
        set_in(Self::TABLE, self, key, value).unwrap_or_else(|| {
            Err(OptionError::Unknown {
                name: key.to_owned(),
                nearest: nearest(key, Self::TABLE.iter().map(|spec| spec.name)).unwrap_or_default(),
            })
        })
    }

    /// The value of an option in a form that `set` takes back, or `None` if
    /// there is no such option. A value that is left to a rule reads as empty.
    pub fn get(&self, key: &str) -> Option<String> {
        Self::spec(key).map(|spec| spec.value_in(self))
    }

    /// The declaration of the option with this name.
    pub fn spec(key: &str) -> Option<&'static OptionSpec> {
        Self::TABLE.iter().find(|spec| spec.name == key)
    }

    /// Checks the rules that involve more than one option.
    pub fn validate(&self) -> Result<(), OptionError> {
        let needs = |name, needs| Err(OptionError::Needs { name, needs });
        if self.passthrough && self.writeback_cache {
            return needs("passthrough", "'writeback_cache' to be off");
        }
        if self.writeback_cache && !(self.exclusive && self.mode == Mode::Writeback) {
            return needs("writeback_cache", "'exclusive' and 'mode=writeback'");
        }
        match (self.size, self.block_size) {
            (Some(Amount::Bytes(size)), Some(block_size)) if size < block_size => {
                needs("size", "room for at least one block of 'block_size'")
            }
            _ => Ok(()),
        }
    }

    /// Checks that a mount running with `self` can switch to `new`.
    pub fn check_live_change(&self, new: &Options) -> Result<(), OptionError> {
        let fixed = Self::TABLE.iter().find(|spec| !spec.live && spec.differs(self, new));
        match fixed {
            Some(spec) => Err(OptionError::NotLive { name: spec.name }),
            None => new.validate(),
        }
    }
}
