//! The index of format 1, which is only read. It has no log, and one digest for all its rows.

use super::guarded::{Sled, noted};
use std::fs::File;
use std::io;
use std::path::Path;

/// Names the count of syncs: as a mark, and as a file beside sled's own.
const SYNCS: &str = "syncs";
const DIGESTS: &str = "digests";

fn row_digest(key: &[u8], value: &[u8]) -> u64 {
    let sums = u64::from(crc32fast::hash(key)) << 32 | u64::from(crc32fast::hash(value));
    (sums ^ sums >> 29 | 1).wrapping_mul(sums ^ 0x9e37_79b9_7f4a_7c15)
}

/// Opens the database and reads all of it, so that damage shows now. Also returns its digest.
pub fn open(folder: &Path) -> io::Result<(Sled, u64)> {
    std::thread::scope(|scope| {
        // sled reads in small scattered pieces, which is slow until the file is in memory.
        scope.spawn(|| io::copy(&mut File::open(folder.join("db"))?, &mut io::sink()));
        let sled = Sled::open(folder)?;
        if sled.mark(SYNCS)?.first().copied().unwrap_or(0) < noted(&folder.join(SYNCS)) {
            return Err(io::Error::other("rows that had been synced are gone"));
        }
        let digest = sled.call(|trees| {
            trees.rows.iter().try_fold(0u64, |sum, row| {
                let (key, value) = row?;
                Ok(sum.wrapping_add(row_digest(&key, &value)))
            })
        })?;
        let allowed = sled.mark(DIGESTS)?;
        if allowed.contains(&digest) || (allowed.is_empty() && digest == 0) {
            Ok((sled, digest))
        } else {
            Err(io::Error::other("its rows do not match their digest"))
        }
    })
}
