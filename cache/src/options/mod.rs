//! Mount options: their text form, the rules between them, and which may
//! change on a live mount. `table` and `service` declare each one once; parsing, help, the
//! manual and live changes all follow from it.

mod assign;
mod choices;
mod error;
mod hints;
mod rules;
mod service;
mod settings;
mod syntax;
mod table;
#[cfg(test)]
mod tests;

pub use self::error::OptionError;
pub use self::rules::{Matched, PathRules, PinnedBy, RulesError};
pub use self::service::ServiceOptions;
pub use self::settings::Settings;
pub use choices::{JournalMode, Locks, LogLevel, Mode, Outage, Verify};
pub use syntax::Amount;
pub use table::{OptionSpec, Options};
