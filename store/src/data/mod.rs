//! Data files: one sparse file per cached file, and a CRC32 for each of its pages. Clean small files
//! can be packed into [`Segments`] instead.
//!
//! The sums of the first pages are in a table that a group shares, so a small file costs one
//! inode; the rest are in a side file. A page and its sum are two writes, and the caller keeps
//! readers, writers and removal of the same pages apart.

mod budget;
mod changes;
mod descriptors;
mod files;
mod groups;
mod part;
mod segments;
mod slots;
mod syncs;
mod tally;
mod unwatched;

pub(crate) use files::ID_BATCH;
pub use files::{DataFiles, page_sum};
pub use segments::Segments;
pub use slots::{MOST_PACKED_BYTES, SegmentUsage};
