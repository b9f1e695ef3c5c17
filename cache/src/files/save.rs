//! Reading the data of a rejected change.

use std::ops::Range;

use fcache_store::Extents;
use rustix::io::Errno;

use super::retry::Retries;
use crate::types::{Caller, OpId, Opener, Result, Time, pieces, span};

const PIECE_BYTES: u64 = 1 << 20;

/// The file that a rejected change would have left.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Kept {
    pub size: u64,
    pub mtime: Time,
    /// The ranges that are right, if not all are.
    pub valid: Option<Vec<Range<u64>>>,
}

impl Retries {
    /// Passes on the file's bytes with their offsets, leaving out holes. What the cache lacks comes
    /// from the origin, if that still has the version that was written to.
    pub fn read(&self, id: OpId, each: &mut dyn FnMut(u64, &[u8]) -> Result<()>) -> Result<Kept> {
        let rejection = self.pending.find_rejection(id).ok_or(Errno::NOENT)?;
        let kept = rejection.data.as_ref().ok_or(Errno::NODATA)?;
        let (file, size) = (self.data.get(Some(kept.file)).ok_or(Errno::NOENT)?, kept.attr.size);
        let (caller, zeroed) = (Caller::with_credentials(rejection.who.clone()), file.zeroed());
        let (opener, base) =
            (Opener::new(&caller, libc::O_RDONLY), self.find(&caller, &rejection.path).ok());
        let fetch = |run: &Range<u64>| {
            self.fetcher
                .read_version(&caller, &opener, base.as_ref()?, &rejection.stamp?, run)
                .ok()
                .flatten()
        };
        let (mut valid, mut buf) = (Extents::from(0..size), Vec::new());
        for piece in zeroed.gaps(0..size).flat_map(|run| pieces(run, PIECE_BYTES)) {
            buf.resize((piece.end - piece.start) as usize, 0);
            for run in
                self.data.read(&file, piece.start, &mut buf, self.settings.get().verify)?.iter()
            {
                match fetch(&run) {
                    Some(bytes) => buf[span(&run, piece.start)].copy_from_slice(&bytes),
                    None => valid.remove(run),
                }
            }
            if self.data.get(Some(kept.file)).is_none() {
                // It was discarded meanwhile, so what has just been read is not its data.
                return Err(Errno::NOENT.into());
            }
            valid
                .within(piece.clone())
                .try_for_each(|run| each(run.start, &buf[span(&run, piece.start)]))?;
        }
        Ok(Kept {
            size,
            mtime: kept.attr.mtime,
            valid: (!valid.covers(0..size)).then(|| valid.iter().collect()),
        })
    }
}
