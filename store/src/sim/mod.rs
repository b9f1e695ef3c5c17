//! A disk for tests that can be killed, filled, and robbed of what was not synced.
//!
//! It works over real directories, since sled needs them, and never really syncs. One lock is
//! held across each call, so a kill falls between two calls or in the middle of a chosen one.

mod disk;
mod unsynced;

pub use disk::SimDisk;
