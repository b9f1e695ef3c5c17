//! The figures that a mount reports, each declared once.

use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Serialize, Serializer};

/// The value of one figure.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum Value {
    /// Only grows while the mount lasts.
    Counter(u64),
    Gauge(u64),
    Text(String),
}

#[derive(Clone, Debug)]
pub struct Figure {
    pub key: &'static str,
    pub help: &'static str,
    pub value: Value,
}

/// All figures of a mount at one moment.
#[derive(Clone, Debug)]
pub struct Stats(pub(crate) Vec<Figure>);

impl Stats {
    pub fn iter(&self) -> impl Iterator<Item = Figure> + '_ {
        self.0.iter().cloned()
    }
}

impl Serialize for Stats {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|figure| (figure.key, &figure.value)))
    }
}

/// The estimated hit rates, from the smallest size to the largest.
pub fn estimate_figures(rates: [f64; 4]) -> impl Iterator<Item = Figure> {
    let names = [
        ("estimated_hit_permille_half", "Of 1,000 block reads, the hits at half the size"),
        ("estimated_hit_permille_same", "Of 1,000 block reads, the hits at this size"),
        ("estimated_hit_permille_double", "Of 1,000 block reads, the hits at twice the size"),
        ("estimated_hit_permille_quadruple", "Of 1,000 block reads, the hits at 4 times the size"),
    ];
    names.into_iter().zip(rates).map(|((key, help), rate)| Figure {
        key,
        help,
        value: Value::Gauge((rate * 1000.0).round() as u64),
    })
}

#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

macro_rules! counters {
    ($($key:ident: $help:literal,)*) => {
        #[derive(Default)]
        pub struct Counters {
            $(#[doc = $help] pub $key: Counter,)*
        }

        impl Counters {
            pub fn figures(&self) -> Vec<Figure> {
                let figure = |key, help, counter: &Counter| {
                    Figure { key, help, value: Value::Counter(counter.get()) }
                };
                vec![$(figure(stringify!($key), $help, &self.$key),)*]
            }
        }
    };
}

counters! {
    read_hits: "Reads served wholly from the cache",
    read_misses: "Reads that waited for the origin",
    write_hits: "Writes to a block that was cached",
    write_misses: "Writes to a block that was not cached",
    promotions: "Blocks that entered the cache",
    demotions: "Blocks evicted from the cache",
    origin_read_bytes: "Bytes of file data read from the origin",
    origin_write_bytes: "Bytes of file data written to the origin",
    origin_checks: "Names and directories looked up on the origin",
    crc_errors: "Cached pages that were missing or failed their checksum",
    writeback_errors: "Failed attempts to write back",
    conflicts: "Conflict copies made",
}
