//! Tests of the `fcache` binary on real mounts, one module for each topic. They need root and the
//! tools that `scripts/test` installs; docs/internals/testing.md describes the rig and its settings.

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
mod doctor;
mod file_handles;
mod first_read;
mod formats;
mod fstab;
mod hazards;
mod identity;
mod in_place;
mod interrupts;
mod journal_data;
mod limits;
mod locks;
mod metadata;
mod mounting;
mod offline;
mod operations;
mod origin_faults;
mod outside;
mod packing;
mod passthrough;
mod pins;
mod policies;
mod programs;
mod races;
mod reading;
mod rejected;
mod repair;
mod replay;
mod rights;
mod rules;
mod scale;
mod sharing;
mod soak;
mod takeover;
mod takeover_load;
mod unmounted;
mod users;
mod volumes;
mod warming;
mod writeback;
mod writeback_cache;
