//! The data cache: which bytes of which files are on the SSD. It knows no names and no origin.
//!
//! Every change to a file's maps goes through [`DataCache::edit`] or [`DataCache::account`], which
//! keep the journal, the sets, the index and the data file in step. Space is freed only after the
//! journal durably says that the bytes in it are no longer needed for write-back.

mod cache;
mod capacity;
mod commit;
mod file;
mod fill;
mod fills;
mod hold;
mod indexed;
mod lend;
mod pack;
mod paging;
mod parking;
mod read;
mod reclaim;
mod row_key;
mod row_value;
mod rows;
mod scan;
mod send;
mod sets;
mod state;
mod unsaved;
mod window;
mod write;

pub use self::cache::DataCache;
pub use self::capacity::{FREE_OVERHEAD, configured_size};
pub use self::file::{CachedFile, EDIT_BYTES};
pub use self::fill::{Fetched, Fill};
pub use self::hold::FileReport;
pub use self::indexed::{Indexed, unindex};
pub use self::lend::Backing;
pub use self::row_value::Contents;
pub use self::rows::Changes;
pub use self::send::Plan;
pub use self::sets::{Demand, Sets, Simulator};
pub use self::unsaved::{Round, Unsaved};
pub use self::write::{DirtyWrite, Written};
