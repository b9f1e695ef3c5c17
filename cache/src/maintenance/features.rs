//! What the origin is known to do, kept in the index for a mount that starts while it is away.

use crate::journal::Journal;
use crate::origin::Origin;
use crate::types::{Features, VolumeId};

/// The row holds the bits of [`Features`], as 8 bytes in little-endian order.
const KEY: &[u8] = b"o";

pub fn stored_features(journal: &Journal) -> Features {
    let value = journal.store().index.get(KEY).ok().flatten();
    let bits = value.and_then(|value| value.try_into().ok()).map_or(0, u64::from_le_bytes);
    Features::from_bits_truncate(bits)
}

/// Adds what this mount has learned. The row is only a cache, so a failure is left to the next try.
pub fn store_features(journal: &Journal, origin: &Origin) {
    let (stored, known) = (stored_features(journal), origin.features(VolumeId::ROOT));
    if !stored.contains(known) {
        let _ = journal.store().index.put(KEY, &(stored | known).bits().to_le_bytes());
    }
}
