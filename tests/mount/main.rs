//! Tests of the `fcache` binary on real mounts, one module for each topic. They need root and the
//! tools that `scripts/test` installs; docs/testing.md describes the rig and its settings.

#![deny(unsafe_code)]

#[macro_use]
mod rig;
mod workload;

mod admin;
mod conflicts;
mod conformance;
mod crashes;
mod deferred;
mod disk_faults;
mod first_read;
mod formats;
mod fstab;
mod identity;
mod journal_data;
mod limits;
mod metadata;
mod mounting;
mod operations;
mod origin_faults;
mod outside;
mod packing;
mod passthrough;
mod policies;
mod programs;
mod races;
mod reading;
mod rejected;
mod repair;
mod replay;
mod rights;
mod scale;
mod sharing;
mod soak;
mod users;
mod volumes;
mod writeback;
mod writeback_cache;
