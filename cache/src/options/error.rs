//! Why options were refused.

use super::hints;

/// Why options were refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum OptionError {
    /// No option has this name. `nearest` is empty if none resembles it.
    #[error("unknown option '{}'; {}", .name.escape_debug(), hints::advice(.name, .nearest))]
    Unknown { name: String, nearest: &'static str },
    /// The value is not one that the option takes.
    #[error("bad value '{}' for option '{name}': {advice}", .value.escape_debug())]
    BadValue { name: &'static str, value: String, advice: String },
    /// The option was given without a value.
    #[error("option '{name}' needs a value, as in {usage}")]
    MissingValue { name: &'static str, usage: String },
    /// The option makes sense only beside another.
    #[error("option '{name}' needs {needs}")]
    Needs { name: &'static str, needs: &'static str },
    /// The option is fixed for the life of a mount.
    #[error(
        "option '{name}' cannot change on a live mount; unmount, then mount with the new value"
    )]
    NotLive { name: &'static str },
}
