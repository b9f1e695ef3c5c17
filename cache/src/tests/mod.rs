//! Tests of the whole engine, with no mount: over a simulated disk and a real origin directory.
//!
//! `FCACHE_MODEL_SEED` is the first seed, `FCACHE_MODEL_SEEDS` how many are run, and
//! `FCACHE_MODEL_ROUNDS` the steps for each. A seed fixes the steps, but not how background
//! threads fall between them.

mod bursts;
mod closes;
mod damage;
mod deleted;
mod doubt;
mod faults;
mod fills;
mod hold;
mod interrupted;
mod kernel;
mod kills;
mod leftovers;
mod links;
mod model;
mod origins;
mod packing;
mod past;
mod plain;
mod quirks;
mod reach;
mod refusal;
mod revocation;
mod rig;
mod room;
mod routes;
mod rules;
mod run;
mod scratch;
mod step;
mod streams;
mod unloading;
mod upgrade;
mod users;

use std::sync::mpsc;
use std::time::Duration;

pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect("a whole number"))
}

/// How long anything may take, which is longer on an emulated processor.
pub fn patience(seconds: u64) -> Duration {
    Duration::from_secs(seconds * setting("FCACHE_TEST_SLOWNESS", 1))
}

/// Runs each seed on a thread of its own, so that a hang is a failure too. `scripts/test-long`
/// reads what this prints.
pub fn for_each_seed(default_count: u64, run: impl Fn(u64) + Clone + Send + 'static) {
    let first = setting("FCACHE_MODEL_SEED", 0);
    let patience = patience(60 + setting("FCACHE_MODEL_ROUNDS", 0) / 10);
    let (count, mut failed) = (setting("FCACHE_MODEL_SEEDS", default_count), Vec::new());
    for seed in first..first + count {
        let ((done, outcome), run) = (mpsc::channel(), run.clone());
        std::thread::spawn(move || {
            run(seed);
            done.send(())
        });
        if let Err(cause) = outcome.recv_timeout(patience) {
            let has_hung = cause == mpsc::RecvTimeoutError::Timeout;
            println!("\nseed {seed} {}", if has_hung { "hung" } else { "failed" });
            failed.push(seed);
        }
    }
    println!("\n{} seeds passed", count - failed.len() as u64);
    assert!(failed.is_empty(), "seeds {failed:?}");
}
