//! What the index says of the files of a cache that is not mounted.

use std::ops::ControlFlow;

use fcache_store::{FileId, Index, StoreError};
use rustc_hash::{FxHashMap, FxHashSet};

use super::row_key::{PREFIX, RowKey};
use super::row_value::{Contents, Row, Totals};

fn scan(index: &Index, mut each: impl FnMut(RowKey, Row)) -> Result<(), StoreError> {
    index.scan(&[PREFIX], &[], |key, value| {
        RowKey::parse(key).inspect(|key| each(*key, Row::decode(value)));
        ControlFlow::Continue(())
    })
}

/// The files as of the last checkpoint.
#[derive(Default)]
pub struct Indexed {
    /// The maps of those that have a data file. The dirty ones are a second witness to the journal.
    pub files: FxHashMap<FileId, Contents>,
    pub packed: Vec<FileId>,
    suspects: FxHashSet<FileId>,
    suspect_below: FileId,
}

impl Indexed {
    pub fn read(index: &Index, block_size: u64) -> Self {
        let suspect_below = Totals::read(index).unwrap_or_default().suspect_below;
        let mut all = Self { suspect_below, ..Self::default() };
        // An unreadable index has nothing to add.
        let _ = scan(index, |key, row| {
            all.packed.extend(row.packed.iter().map(|file| key.file_in(file.slot)));
            for file in row.files {
                file.add_to(all.files.entry(file.id).or_default(), block_size);
                all.suspects.extend(file.suspect.then_some(file.id));
            }
        });
        all
    }

    /// Whether a file lived through an unclean stop, so that its rows may list pages that are gone.
    pub fn is_suspect(&self, id: FileId) -> bool {
        id < self.suspect_below || self.suspects.contains(&id)
    }
}

/// Takes files out of the index. The next mount counts the cache's space again.
pub fn unindex(index: &Index, files: &FxHashSet<FileId>) -> Result<(), StoreError> {
    let mut changed = Vec::new();
    scan(index, |key, mut row| {
        let before = row.block_count();
        row.files.retain(|file| !files.contains(&file.id));
        row.packed.retain(|file| !files.contains(&key.file_in(file.slot)));
        changed.extend((row.block_count() < before).then_some((key, row)));
    })?;
    changed.iter().try_for_each(|(key, row)| row.write(index, *key))?;
    Totals { is_swept: false, ..Totals::read(index).unwrap_or_default() }.write(index)?;
    index.sync()
}
