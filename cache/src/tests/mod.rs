//! Tests of the whole engine, with no mount: over a simulated disk and a real origin directory.
//!
//! `FCACHE_MODEL_SEED` is the first seed, `FCACHE_MODEL_SEEDS` how many are run, and
//! `FCACHE_MODEL_ROUNDS` the steps for each. A seed fixes the steps, but not how background
//! threads fall between them.

mod model;
mod past;
mod plain;
mod rig;
mod step;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect("a whole number"))
}

fn seeds(default_count: u64) -> std::ops::Range<u64> {
    let first = setting("FCACHE_MODEL_SEED", 0);
    first..first + setting("FCACHE_MODEL_SEEDS", default_count)
}
