//! Starting, checkpointing and stopping a cache, warming, pinning and evicting, and looking into
//! one that is not mounted.

mod check;
mod checkpointer;
mod destination;
mod evict;
mod features;
mod flusher;
mod index;
mod label;
mod offline;
mod open_store;
mod pin_refresher;
mod pins;
mod rescue;
mod saved_heat;
mod shortfall;
mod trees;
mod warm;

pub use self::check::{CheckReport, check, check_journal};
pub use self::checkpointer::Checkpointer;
pub use self::evict::Evictor;
pub use self::features::stored_features;
pub use self::index::IndexUpkeep;
pub use self::label::{Label, read_label};
pub use self::open_store::{complete_options, fit_to_size, open_store, remembered_origin};
pub use self::pin_refresher::PinRefresher;
pub use self::pins::{Pin, Pins};
pub use self::rescue::{RescueReport, Rescued, rescue, rescue_all};
pub use self::saved_heat::{SavedHeat, restored_heat};
pub use self::shortfall::Shortfall;
pub use self::trees::Trees;
pub use self::warm::{Purpose, Warmed, Warmer};
