//! Where an entry is.

use serde::{Deserialize, Serialize};

/// A logical byte offset in the journal. It only grows.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Position(pub u64);
