//! What fcache keeps on the SSD.

#![forbid(unsafe_code)]

mod extents;
mod units;

pub use extents::Extents;
pub use units::{FileId, Geometry, PAGE};
