//! Tests of the store through its public interface, over real directories.

mod crashes;
mod data;
mod extents;
mod index;
mod journal;
mod replacement;
mod rig;
mod segments;
mod superblock;
mod upgrade;
