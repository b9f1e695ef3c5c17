//! The rows of a folder of either format, opened only if they can be believed.

use super::database::{Database, LOG};
use super::format1;
use super::guarded::Sled;
use super::log::{Record, Value};
use std::io;
use std::ops::Bound;
use std::path::Path;

/// A format 1 row of more bytes is taken for a bulky one.
const MOST_SMALL_BYTES: usize = 256;

/// What the rows on the disk must be, to be believed.
#[derive(Clone, Copy)]
pub(crate) enum Expect {
    /// Exactly those of a clean stop; with `None`, none are believed.
    Version(Option<u64>),
    /// No older than the last sync.
    LastSync,
}

/// A key, and its value unless that is damaged.
pub type Row = (sled::IVec, Option<Vec<u8>>);

pub enum Table {
    Current(Database),
    /// With its digest.
    Format1(Sled, u64),
}

pub fn bulky_record(key: &[u8], value: &[u8]) -> io::Result<Record> {
    Record::new(key, Value::Bulky(&lz4_flex::compress_prepend_size(value)))
}

fn value_of(record: Option<Record>) -> Option<Vec<u8>> {
    match record?.contents()?.1 {
        Value::Deleted => None,
        Value::Small(bytes) => Some(bytes.into()),
        Value::Bulky(bytes) => lz4_flex::decompress_size_prepended(bytes).ok(),
    }
}

/// Whether an error speaks of what is on the disk, and not of the disk or of this process.
pub fn is_damage(error: &io::Error) -> bool {
    error.raw_os_error().is_none()
}

impl Table {
    /// Also returns the damage that it had to mend.
    pub fn open(folder: &Path, expect: Expect) -> io::Result<(Self, Option<io::Error>)> {
        let (table, mended) = if !folder.join(LOG).exists() && folder.join("db").exists() {
            let (sled, digest) = format1::open(folder)?;
            (Self::Format1(sled, digest), None)
        } else {
            match Database::open(folder) {
                Err(error) if is_damage(&error) => {
                    (Self::Current(Database::rebuild(folder)?), Some(error))
                }
                opened => (Self::Current(opened?), None),
            }
        };
        match expect {
            Expect::Version(version) if version != Some(table.version()) => {
                Err(io::Error::other("its rows are not those of the last stop"))
            }
            _ => Ok((table, mended)),
        }
    }

    /// Changes with the rows, and is 0 before the first.
    pub fn version(&self) -> u64 {
        match self {
            Self::Current(database) => database.log_bytes(),
            Self::Format1(_, digest) => *digest,
        }
    }

    pub fn current(&self) -> Option<&Database> {
        if let Self::Current(database) = self { Some(database) } else { None }
    }

    pub fn get(&self, key: &[u8]) -> io::Result<Option<Vec<u8>>> {
        match self {
            Self::Current(database) => database.get(key).map(value_of),
            Self::Format1(sled, _) => {
                sled.call(|trees| Ok(trees.rows.get(key)?.map(|value| value.to_vec())))
            }
        }
    }

    /// Up to `most` rows from `start` on whose keys begin with `prefix`.
    pub fn rows(&self, prefix: &[u8], start: Bound<&[u8]>, most: usize) -> io::Result<Vec<Row>> {
        Ok(match self {
            Self::Current(database) => (database.rows(prefix, start, most)?.into_iter())
                .map(|(key, record)| (key, value_of(record)))
                .collect(),
            Self::Format1(sled, _) => (sled.pairs(prefix, start, most)?.into_iter())
                .map(|(key, value)| (key, Some(value.to_vec())))
                .collect(),
        })
    }

    /// Passes on every row, as a record unless it is damaged.
    pub fn each(&self, mut each: impl FnMut(Option<Record>) -> io::Result<()>) -> io::Result<()> {
        const BATCH: usize = 128;
        let mut last: Option<sled::IVec> = None;
        loop {
            let start = last.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
            let batch = match self {
                Self::Current(database) => database.rows(&[], start, BATCH)?,
                Self::Format1(sled, _) => {
                    let convert = |(key, value): (sled::IVec, sled::IVec)| {
                        let record = match value.len() {
                            ..=MOST_SMALL_BYTES => Record::new(&key, Value::Small(&value))?,
                            _ => bulky_record(&key, &value)?,
                        };
                        Ok((key, Some(record)))
                    };
                    let pairs = sled.pairs(&[], start, BATCH)?;
                    pairs.into_iter().map(convert).collect::<io::Result<_>>()?
                }
            };
            let Some((key, _)) = batch.last() else { return Ok(()) };
            last = Some(key.clone());
            batch.into_iter().try_for_each(|(_, record)| each(record))?;
        }
    }
}
