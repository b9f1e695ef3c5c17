//! Which cache a folder holds. Reading that takes no lock, so it works on a mounted one too.

use std::path::{Path, PathBuf};

use fcache_store::{Layout, RealDisk, Store};

use crate::types::Opened;

/// What [`read_label`] found.
#[derive(Debug)]
#[non_exhaustive]
pub struct Label {
    /// Drawn when the cache was formatted. A copy has the same.
    pub id: u64,
    pub origin: PathBuf,
    /// As [`crate::Survey::filesystem`].
    pub origin_filesystem: String,
}

/// `None` if the folder is missing or holds no cache.
pub fn read_label(cache: &Path) -> Opened<Option<Label>> {
    let found = Store::identify(&RealDisk, &Layout { cache: cache.into(), meta: None })?;
    Ok(found.map(|(id, format)| Label {
        id,
        origin: format.origin.path,
        origin_filesystem: format.origin.filesystem,
    }))
}
