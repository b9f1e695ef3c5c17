//! Starting, checkpointing and stopping a cache, warming and evicting on request, and looking into
//! one that is not mounted.

mod check;
mod checkpointer;
mod features;
mod flusher;
mod index;
mod offline;
mod open_store;
mod rescue;
mod saved_heat;
mod warm;

pub use self::check::{CheckReport, check};
pub use self::checkpointer::Checkpointer;
pub use self::features::stored_features;
pub use self::index::IndexUpkeep;
pub use self::open_store::{complete_options, fit_to_size, open_store, remembered_origin};
pub use self::rescue::{Rescued, rescue};
pub use self::saved_heat::{SavedHeat, restored_heat};
pub use self::warm::{Warmed, Warmer};
