//! What fcache keeps on the SSD: superblock, journal, index and data files.
//!
//! The store knows bytes, not their meaning. It says what is durable, what is damaged and how
//! the last run ended; the engine decides what follows. `docs/internals/format.md` has the layouts.

#![forbid(unsafe_code)]

mod ab_record;
mod data;
mod disk;
mod error;
mod extents;
mod filesystem;
mod folder;
mod format;
mod index;
mod journal;
#[cfg(feature = "sim")]
mod sim;
mod store;
mod superblock;
mod units;

pub use data::{DataFiles, MOST_PACKED_BYTES, SegmentUsage, Segments, page_sum};
pub use disk::{Disk, DiskFile, IndexChange, RealDisk, Space, disk_space};
pub use error::{Result, StoreError};
pub use extents::Extents;
pub use folder::Layout;
pub use format::{Format, OriginId};
pub use index::Index;
pub use journal::{Journal, Position, Replayed};
#[cfg(feature = "sim")]
pub use sim::SimDisk;
pub use store::Store;
pub use superblock::Stop;
pub use units::{FileId, Geometry, PAGE};
