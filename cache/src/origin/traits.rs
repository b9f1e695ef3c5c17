//! What is known of the origin's kind of filesystem.

/// What the origin's filesystem can be relied on for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traits {
    /// A file keeps its identity across remounts.
    pub stable_identity: bool,
    /// It has every feature, and no server to wait for.
    pub local: bool,
    pub name_max: u32,
    pub read_only: bool,
}
