//! Settings by path: the file that `rules=` names, and what it says of each path.

mod file;
mod line;
mod matched;
mod set;
#[cfg(test)]
mod tests;

pub use self::file::RulesError;
pub(super) use self::file::RulesFile;
pub use self::matched::{Matched, PinnedBy};
pub use self::set::PathRules;
