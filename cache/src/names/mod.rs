//! The name cache: nodes, their names, and which of them the journal tracks.
//!
//! A node in memory has its directories in memory, and a tracked node has them tracked, so the
//! journal alone can name all unwritten data. Names change only through a [`Change`], which holds
//! the structure lock. That lock is never held across origin I/O.

mod cache;
mod change;
mod directory;
mod find;
mod freshness;
mod headroom;
mod kernel_cache;
mod linked;
mod load_pins;
mod matching;
mod node;
mod notices;
mod observe;
mod parents;
mod paths;
mod pins;
mod placement;
mod recognise;
mod references;
mod row_key;
mod row_value;
mod rows;
mod unload;
mod unsynced;
mod upkeep;

pub use self::cache::NameCache;
pub use self::change::Change;
pub use self::headroom::Headroom;
pub use self::kernel_cache::Kernel;
pub use self::node::{Inherited, Node, NodeKey, State};
pub use self::observe::Look;
pub use self::paths::Site;
pub use self::pins::PinState;
pub use self::placement::PlacementWork;
pub use self::upkeep::Saved;
