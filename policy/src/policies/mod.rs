//! The trait that every policy implements, and the policies, one file each.
//!
//! A policy orders the blocks of one set by moving them between queues. Sizes, removals, held
//! blocks, unread prefetches and repeats within a tick are dealt with before it is asked.

mod adaptive;
mod build;
mod fifo;
mod heat;
mod lru;
mod mq;
mod policy;
mod s3fifo;

pub(crate) use build::build;
pub(crate) use policy::{Policy, QUEUES};
