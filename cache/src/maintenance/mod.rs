//! Starting, checkpointing and stopping a cache, warming and evicting on request, and looking into
//! one that is not mounted.

mod check;
mod checkpointer;
mod destination;
mod features;
mod flusher;
mod index;
mod label;
mod offline;
mod open_store;
mod rescue;
mod warm;

pub use self::check::{CheckReport, check, check_journal};
pub use self::checkpointer::Checkpointer;
pub use self::features::stored_features;
pub use self::index::IndexUpkeep;
pub use self::label::{Label, read_label};
pub use self::open_store::{complete_options, fit_to_size, open_store, remembered_origin};
pub use self::rescue::{RescueReport, Rescued, rescue, rescue_all};
pub use self::warm::{Warmed, Warmer};
